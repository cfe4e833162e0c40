"""The daemon's resident memory at 64 channels and 5 kHz, as a session grows tenfold.

The peer is mne-lsl's reader on the same stream, holding 10 s and doing nothing else.
"""

import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, suppress

import common
import psutil

from closedloop.core.errors import ClosedLoopError
from closedloop.service.children import Child
from closedloop.wire.client import Client

PEER = "import sys, mne_lsl.stream as s; _ = s.StreamLSL(10, name='memory').connect(0.02, timeout=60); sys.stdin.read()"


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--seconds", type=float, default=300)
    parser.add_argument("--preset", default="tep-orientation-tervo")
    arguments = parser.parse_args()
    daemon_at, driver_at = common.free_endpoint(), common.free_endpoint()
    settings = [f"console.endpoint={daemon_at}", f"driver.endpoint={driver_at}", "eeg.stream=memory", "eeg.stale_s=1"]
    settings += ["simulation.rate_hz=5000", "simulation.block_s=0.002", "eeg.wait_s=60", "safety.max_pulses=1000"]
    settings += ["search.min_pulses=1000", "search.max_pulses=1000"]
    options = [arguments.preset, *(f"--set={setting}" for setting in settings)]
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        stack.enter_context(Child(["lab", *options]))
        daemon = stack.enter_context(Child(["run", *options, "--out", folder]))
        peer = stack.enter_context(
            subprocess.Popen([sys.executable, "-c", PEER], stdin=subprocess.PIPE, stdout=sys.stderr)
        )
        client = Client(daemon_at, driver_at)
        while not begin(client):
            daemon.check()
        rows, start_s, peak_mb = {}, time.monotonic(), 0.0
        for at_s in (arguments.seconds / 10, arguments.seconds):
            while time.monotonic() - start_s < at_s:
                peak_mb = max(peak_mb, megabytes(daemon.process.pid))
                time.sleep(0.05)
            own_mb, status = megabytes(daemon.process.pid), client.status()
            rows[f"after {at_s:g} s"] = {
                "pulses": status.pulses,
                "gaps": status.signal.gaps,
                "resident_mb": own_mb,
                "peak_mb": peak_mb,
                "ratio_to_peer": own_mb / megabytes(peer.pid),
            }
    common.report(rows, arguments.json)


def begin(client: Client) -> bool:
    with suppress(ClosedLoopError):
        client.command("arm")
        return bool(client.command("start"))
    return False


def megabytes(pid: int) -> float:
    return psutil.Process(pid).memory_info().rss / 1e6


if __name__ == "__main__":
    main()
