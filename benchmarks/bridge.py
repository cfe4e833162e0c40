"""From a NeurOne packet's arrival until its samples leave an LSL inlet: 64 channels, 5 kHz, 1 ms packets.

`bridge` is the real command. `bare` unpacks each packet and pushes it, with no check, count, trigger or clock. Both run
for the whole time and get their packets half a millisecond apart, so they meet the same load. A packet arrives when
it is sent, since that is over loopback. bridge_phase.py measures the whole loop.
"""

import multiprocessing
import socket
import struct
import time
from contextlib import ExitStack

import common
import numpy as np
import pylsl

from closedloop.scheduling import DAEMON, DRIVER, take_priority
from closedloop.service.children import Child
from simulators.emulators.amplifiers import NeurOneEmulator

RATE_HZ, BLOCK, CHANNELS, WARM_UP = 5000, 5, 64, 1000
NUMBERS = 2**20  # the first channel holds the packet's number, which wraps here
SPAWN = multiprocessing.get_context("spawn")


def bare(port) -> None:
    udp = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    udp.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2**20)
    udp.bind(("127.0.0.1", 0))
    take_priority(DAEMON, inherited=True)
    outlet = pylsl.StreamOutlet(pylsl.StreamInfo("bare", "EEG", CHANNELS, RATE_HZ, "float32", "bare"), max_buffered=30)
    port.value = udp.getsockname()[1]
    while True:
        counts = np.ndarray((BLOCK, CHANNELS), ">i4", udp.recv(2048) + b"\0", 28, (3 * CHANNELS, 3)) >> 8
        outlet.push_chunk(counts.astype(np.float32) * np.float32(0.001))


def receive(name: str, left_s, samples, ready) -> None:
    """The moment at which packet `n`'s last sample left the inlet goes into `left_s[n]`."""
    take_priority(DRIVER, inherited=True)
    inlet = pylsl.StreamInlet(pylsl.resolve_byprop("name", name)[0], max_buflen=30)
    inlet.open_stream()
    ready.set()
    number = 0
    while True:
        values, _ = inlet.pull_chunk(1.0, 256, min_samples=1, as_numpy=True)
        now_s = pylsl.local_clock()
        for value in values[:, 0].tolist() if len(values) else ():
            number += (round(1e3 * value) - number) % NUMBERS
            left_s[number] = now_s
        samples.value += len(values)


def send(udp: socket.socket, ports: list[int], packets: int) -> np.ndarray:
    made = []
    samples_uv = np.random.default_rng(0).normal(0, 20, (BLOCK, CHANNELS))
    NeurOneEmulator(made.append, RATE_HZ, range(1, CHANNELS + 1)).push(samples_uv)
    packet, sent_s, zero_s = bytearray(made[0]), np.zeros((len(ports), packets)), pylsl.local_clock()
    take_priority(DRIVER)
    for number in range(packets):
        struct.pack_into(">IHHQQ", packet, 4, number, CHANNELS, BLOCK, number * BLOCK, number * 1000)
        for start in range(28, len(packet), 3 * CHANNELS):
            packet[start : start + 3] = (number % NUMBERS).to_bytes(3)
        # Each goes first in turn.
        for turn, which in enumerate((0, 1) if number // 1000 % 2 else (1, 0)):
            time.sleep(max(0, zero_s + (number + turn / 2) / 1000 - pylsl.local_clock()))
            sent_s[which, number] = pylsl.local_clock()
            udp.sendto(packet, ("127.0.0.1", ports[which]))
    return sent_s


def start(stack: ExitStack, target, *arguments) -> None:
    process = SPAWN.Process(target=target, args=arguments, daemon=True)
    process.start()
    stack.callback(process.join)
    stack.callback(process.kill)


def measure(seconds: float) -> dict[str, dict[str, float]]:
    names, packets = ("bare", "bridge"), WARM_UP + round(1000 * seconds)
    heard = [(SPAWN.RawArray("d", packets), SPAWN.RawValue("q"), SPAWN.Event()) for _ in names]
    with ExitStack() as stack:
        start(stack, bare, bare_port := SPAWN.RawValue("i"))
        bridge = stack.enter_context(Child(["bridge", "neurone", "--port=0", "--name=bridge"]))
        port = int(bridge.first_line().rpartition(":")[2])
        udp = stack.enter_context(socket.socket(socket.AF_INET, socket.SOCK_DGRAM))
        udp.bind(("127.0.0.1", 0))
        NeurOneEmulator(lambda data: udp.sendto(data, ("127.0.0.1", port)), RATE_HZ, range(1, CHANNELS + 1)).start()
        for name, own in zip(names, heard, strict=True):
            start(stack, receive, name, *own)
        if not all(ready.wait(60) for _, _, ready in heard):
            raise SystemExit("a relay's stream did not appear")
        sent_s = send(udp, [bare_port.value, port], packets)
        time.sleep(1)
    rows = {}
    for name, own_s, (left_s, samples, _) in zip(names, sent_s, heard, strict=True):
        delays_ms = 1e3 * (np.array(left_s) - own_s)[WARM_UP:]
        p50_ms, p99_ms = np.percentile(delays_ms[delays_ms > 0], [50, 99])
        rows[name] = {
            "p50_ms": p50_ms,
            "p99_ms": p99_ms,
            "p50_ratio": p50_ms / rows.get("bare", {}).get("p50_ms", p50_ms),
        }
        rows[name] |= {"samples": packets * BLOCK, "lost": packets * BLOCK - samples.value}
    return rows


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--seconds", type=float, default=600)
    arguments = parser.parse_args()
    common.report(measure(arguments.seconds), arguments.json)


if __name__ == "__main__":
    main()
