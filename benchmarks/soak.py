"""Half an hour of `mu-phase` at 64 channels and 5 kHz, with consoles coming and going.

Samples are counted against the sender's own stamps. Latency is from a block's stamp until the engine takes it, less
the lab's own 3 ms of holding. The peer for memory is mne-lsl's reader on the same stream, holding 10 s.
"""

import json
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import common
import numpy as np
import psutil

from closedloop.core.errors import ClosedLoopError
from closedloop.service.children import Child
from closedloop.wire.client import Client

RATE_HZ, PARTS = 5000, 6
PEER = "import sys, mne_lsl.stream as s; _ = s.StreamLSL(10, name='soak').connect(0.1, timeout=60); sys.stdin.read()"


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--seconds", type=float, default=1800)
    arguments = parser.parse_args()
    daemon_at, driver_at = common.free_endpoint(), common.free_endpoint()
    settings = [f"console.endpoint={daemon_at}", f"driver.endpoint={driver_at}", "eeg.stream=soak", "eeg.stale_s=1"]
    settings += [f"simulation.rate_hz={RATE_HZ}", "simulation.block_s=0.004", "eeg.wait_s=60", "driver.wait_s=60"]
    settings += ["safety.max_pulses=10000", "stages.1.pulses=10000", "calibration.duration_s=20"]
    options = ["mu-phase", *(f"--set={setting}" for setting in settings)]
    with tempfile.TemporaryDirectory() as folder:
        with ExitStack() as stack:
            stack.enter_context(Child(["lab", *options]))
            daemon = stack.enter_context(Child(["run", *options, "--out", folder]))
            peer = stack.enter_context(
                subprocess.Popen([sys.executable, "-c", PEER], stdin=subprocess.PIPE, stdout=sys.stderr)
            )
            client, rows = Client(daemon_at, driver_at), {}
            while not keep_armed(client):
                daemon.check()
            for part in range(1, PARTS + 1):
                row = rows[f"part {part}"] = watch(client, (daemon_at, driver_at), arguments.seconds / PARTS)
                own_mb, peer_mb = (psutil.Process(each.pid).memory_info().rss / 1e6 for each in (daemon.process, peer))
                row |= {"resident_mb": own_mb, "ratio_to_peer": own_mb / peer_mb}
        for row, blocks in zip(rows.values(), np.array_split(read_blocks(Path(folder)), PARTS), strict=True):
            at_s, stamps_s, samples = blocks.T
            row["lost_samples"] = round(RATE_HZ * (stamps_s[-1] - stamps_s[0]) - samples[1:].sum())
            row["p50_ms"], row["p99_ms"] = 1e3 * np.percentile(at_s - stamps_s, [50, 99]) - 3
    common.report(rows, arguments.json)


def keep_armed(client: Client) -> bool:
    with suppress(ClosedLoopError):
        client.command("arm")
        return bool(client.command("start"))
    return False


def watch(client: Client, endpoints: tuple[str, str], duration_s: float) -> dict[str, float]:
    """A console in this process stays for 5 s at a time, and another comes as a process and leaves."""
    end_s, disarms, consoles = time.monotonic() + duration_s, 0, 0
    while time.monotonic() < end_s:
        for _ in range(25):
            if not (status := client.status()).armed:
                disarms += keep_armed(client)
            time.sleep(0.2)
        with Child(["console", "status", "--json", "--daemon", endpoints[0], "--driver", endpoints[1]]) as console:
            consoles += console.process.wait() == 0
    return {"pulses": status.pulses, "gaps": status.signal.gaps, "disarms": disarms, "consoles": consoles}


def read_blocks(folder: Path) -> np.ndarray:
    with (folder / "events.jsonl").open(encoding="utf-8") as file:
        blocks = (json.loads(line) for line in file if '"type":"block"' in line)
        return np.array([(block["at_s"], block["stamp_s"], block["samples"]) for block in blocks])


if __name__ == "__main__":
    main()
