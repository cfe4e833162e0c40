"""From a block's push to LSL until a command reaches the driver's socket: 64 channels, 5 kHz, 1 ms blocks.

`closedloop` is the real daemon with the phase and iPLV gates on, recording, and a console attached. `closedloop_busy`
adds a thread that runs the slow path without rest, and `closedloop_web` the browser console with two pages open in
headless Chromium. `bare` relays each block from pylsl to ZeroMQ, and `mne_lsl` does the same through mne-lsl's reader.
They take turns in rounds, with the same sender and the same receiver. Where real-time priority is allowed, the relays
take the daemon's, and sender and receiver the driver's.

To gather enough commands, the receiver answers most of them as missed, so the daemon tries again on the next cycle.
"""

import itertools
import json
import multiprocessing
import sys
import tempfile
import time
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path

import common
import numpy as np
import pylsl
import zmq

import closedloop
from closedloop.core.errors import ClosedLoopError
from closedloop.core.messages import Pulse, PulseReport, ToDriver
from closedloop.safety.interlock import Interlock
from closedloop.scheduling import DAEMON, DRIVER, take_priority
from closedloop.service.children import Child
from closedloop.wire.client import Client
from closedloop.wire.codec import decode, encode
from closedloop.wire.sockets import start_threads
from simulators.coil import SimulatedCoil
from simulators.subject import VirtualSubject

RATE_HZ, BLOCK, BLOCK_S = 5000, 5, 0.001
NAME = "latency"
SPAWN = multiprocessing.get_context("spawn")


def send(pushed_s, zero_s, stop) -> None:
    """Block `n` is stamped `zero_s + n` ms, and the moment of its push goes into `pushed_s[n]`."""
    subject = VirtualSubject(
        closedloop.load_config("mu-phase", {"simulation.rate_hz": RATE_HZ, "simulation.blinks_per_min": 0})
    )
    blocks = np.ascontiguousarray(subject.read(20 * RATE_HZ)[:, :64]).reshape(-1, BLOCK, 64)
    info = pylsl.StreamInfo(NAME, "EEG", 64, RATE_HZ, "float32", NAME)
    info.set_channel_labels(list(subject.channels[:64]))
    info.set_channel_types("eeg")
    info.set_channel_units("microvolts")
    take_priority(DRIVER, inherited=True)
    outlet = pylsl.StreamOutlet(info)
    start_s = zero_s.value = pylsl.local_clock()
    for number in range(len(pushed_s)):
        time.sleep(max(0, start_s + number * BLOCK_S - pylsl.local_clock()))
        pushed_s[number] = pylsl.local_clock()
        outlet.push_chunk(blocks[number % len(blocks)], start_s + number * BLOCK_S)
        if stop.value:
            return


def relay(kind: str, endpoint: str) -> None:
    take_priority(DAEMON, inherited=True)
    socket = zmq.Context().socket(zmq.DEALER)
    socket.connect(endpoint)
    if kind == "bare":
        inlet = pylsl.StreamInlet(pylsl.resolve_byprop("name", NAME)[0])
        while True:
            _, stamps_s = inlet.pull_chunk(1.0, 1024, min_samples=1, as_numpy=True)
            if len(stamps_s):
                socket.send(stamps_s[-1].tobytes())
    if kind == "awake":
        relay_awake(pylsl.StreamInlet(pylsl.resolve_byprop("name", NAME)[0]), socket)
    from mne_lsl import set_log_level
    from mne_lsl.stream import StreamLSL

    def forward(data, stamps_s, info):
        socket.send(stamps_s[-1].tobytes())
        return data, stamps_s

    set_log_level("ERROR")
    stream = StreamLSL(2, name=NAME).connect(acquisition_delay=0.001, timeout=30)
    stream.add_callback(forward)
    time.sleep(1e6)


def relay_awake(inlet: pylsl.StreamInlet, socket: zmq.Socket) -> None:
    """As the daemon does, it sleeps through most blocks, and waits awake for the few before a command."""
    for number in itertools.count():
        stamps_s, awake = (), number % 40 >= 32
        while not len(stamps_s):
            _, stamps_s = inlet.pull_chunk(0.0 if awake else 1.0, 1024, min_samples=1, as_numpy=True)
        if number % 40 >= 34:
            socket.send(stamps_s[-1].tobytes())


def console(daemon: str) -> None:
    """Keeps the session going, and asks for the status as often as the live view does."""
    client = Client(daemon)
    while True:
        with suppress(ClosedLoopError):
            if not client.status().armed:
                client.command("arm")
                client.command("start")
        time.sleep(0.2)


@contextmanager
def running(target, *arguments):
    process = SPAWN.Process(target=target, args=arguments, daemon=True)
    process.start()
    try:
        yield
    finally:
        process.kill()
        process.join()


@contextmanager
def two_pages(daemon: str, driver: str):
    sys.path.insert(0, str(Path(__file__).parents[1]))
    from tests.browsers import chromium, open_page

    with Child(["web", "--no-browser", "--daemon", daemon, "--driver", driver]) as web, chromium() as browser:
        address = web.first_line()
        pages = [open_page(browser, address) for _ in range(2)]
        yield
        if not all(page.is_visible("#eeg .plot-container") for page in pages):
            raise RuntimeError("a page drew no EEG")


def time_relay(kind: str, socket: zmq.Socket, endpoint: str, seconds: float) -> list[tuple[float, float]]:
    """The stamp of each block that was answered, and when the answer came."""
    arrivals = []
    with running(relay, kind, endpoint):
        while not arrivals or arrivals[-1][1] < arrivals[0][1] + seconds + 1:
            frame = socket.recv_multipart()[1]
            now_s = pylsl.local_clock()
            arrivals.append((np.frombuffer(frame)[0], now_s))
    return [arrival for arrival in arrivals if arrival[1] > arrivals[0][1] + 1]


def time_daemon(name: str, socket: zmq.Socket, endpoint: str, seconds: float) -> list[tuple[float, float]]:
    daemon_at = common.free_endpoint()
    gates = [
        "phase",
        "iplv",
        *[f"{Path(__file__).with_name('busy_gate.py').as_posix()}:SlowPath"] * name.endswith("busy"),
    ]
    settings = {"console.endpoint": daemon_at, "driver.endpoint": endpoint, "eeg.stream": NAME, "stages.1.when": gates}
    settings |= {"calibration.duration_s": 5, "safety.min_interval_s": 1.1, "phase.amplitude_quantile": 0}
    settings |= {"iplv.state": "any", "iplv.floor": 0, "plugins.max_age_s": 10, "plugins.timeout_s": 10}
    pages = two_pages(daemon_at, endpoint) if name.endswith("web") else nullcontext()
    with tempfile.TemporaryDirectory() as folder:
        options = ["--out", folder, *(f"--set={key}={json.dumps(value)}" for key, value in settings.items())]
        with Child(["run", "motor-network", *options]) as daemon, running(console, daemon_at), pages:
            arrived_s = act_as_driver(socket, seconds, daemon)
        arrivals, stamp_s = [], 0.0
        for entry in map(json.loads, (Path(folder) / "events.jsonl").read_text("utf-8").splitlines()):
            stamp_s = entry["stamp_s"] if entry["type"] == "block" else stamp_s
            if entry["type"] == "pulse" and entry["id"] in arrived_s:
                arrivals.append((stamp_s, arrived_s[entry["id"]]))
    return arrivals


def act_as_driver(socket: zmq.Socket, seconds: float, daemon: Child) -> dict[int, float]:
    gate, arrived_s, inbox = Interlock(SimulatedCoil({}), "benchmark"), {}, None
    while not arrived_s or pylsl.local_clock() < min(arrived_s.values()) + seconds:
        if not arrived_s and not socket.poll(1000):
            daemon.check()
            continue
        sender, frame = socket.recv_multipart()
        now_s = pylsl.local_clock()
        message = decode(frame, ToDriver)
        if isinstance(message, Pulse):
            arrived_s[message.id] = now_s
            time.sleep(max(0, message.deadline_s - now_s))  # a driver cannot know sooner that it has missed
            missed = PulseReport(id=message.id, status="refused", late=True)
            answers = [
                missed if message.id % 19 else PulseReport(id=message.id, status="delivered", fired_s=message.fire_s)
            ]
        else:
            inbox = sender if message.type in ("describe", "heartbeat") else inbox
            answers = gate.handle(message, now_s)
        for answer in answers:
            socket.send_multipart([inbox, encode(answer)])
    return arrived_s


def measure(name: str, seconds: float) -> list[tuple[float, float]]:
    endpoint = common.free_endpoint()
    with zmq.Context() as context:
        start_threads(context, DRIVER)
        take_priority(DRIVER)
        return measure_on(name, context, endpoint, seconds)


def measure_on(name: str, context: zmq.Context, endpoint: str, seconds: float) -> list[tuple[float, float]]:
    with context.socket(zmq.ROUTER) as socket:
        socket.linger, socket.rcvtimeo = 0, 60_000
        socket.bind(endpoint)
        if name.startswith("closedloop"):
            return time_daemon(name, socket, endpoint, seconds)
        return time_relay(name, socket, endpoint, seconds / 5)


def main() -> None:
    names = ["bare", "awake", "closedloop", "mne_lsl", "closedloop_busy", "closedloop_web"]
    parser = common.parser(__doc__)
    parser.add_argument("--seconds", type=float, default=30, help="of commands from the daemon, per round")
    parser.add_argument("--rounds", type=int, default=2)
    parser.add_argument("--only", nargs="+", choices=names[1:], default=names[1:])
    arguments = parser.parse_args()
    pushed_s = SPAWN.RawArray("d", round(arguments.rounds * (4 * arguments.seconds + 260) / BLOCK_S))
    zero_s, stop = SPAWN.RawValue("d"), SPAWN.RawValue("b")
    latencies_ms = {name: [] for name in ["bare", *arguments.only]}
    with running(send, pushed_s, zero_s, stop):
        for _ in range(arguments.rounds):
            for name, own in latencies_ms.items():
                for stamp_s, arrived_s in measure(name, arguments.seconds):
                    # The first sample of a block is stamped 0.8 ms before its last.
                    own.append(1e3 * (arrived_s - pushed_s[int((stamp_s - zero_s.value) / BLOCK_S + 0.9)]))
    bare_ms = np.percentile(latencies_ms["bare"], [50, 99])
    rows = {}
    for name, own in latencies_ms.items():
        p50_ms, p99_ms = np.percentile(own, [50, 99])
        rows[name] = {
            "p50_ms": p50_ms,
            "p99_ms": p99_ms,
            "p50_ratio": p50_ms / bare_ms[0],
            "p99_ratio": p99_ms / bare_ms[1],
        }
        if "awake" in latencies_ms:
            awake_ms = np.percentile(latencies_ms["awake"], [50, 99])
            rows[name] |= {"p50_to_awake": p50_ms / awake_ms[0], "p99_to_awake": p99_ms / awake_ms[1]}
        rows[name]["commands"] = len(own)
    common.report(rows, arguments.json)


if __name__ == "__main__":
    main()
