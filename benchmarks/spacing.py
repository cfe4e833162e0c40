"""The spacing of edges that the `ttl` driver times, read at the other end of a pseudo-terminal.

The peer writes the same bytes, and sleeps until each is due. A gap that was lost because the driver cut a pattern
short counts as a miss. The reader's own waking is part of both figures.
"""

import multiprocessing
import os
import select
import tempfile
import time
import tty
from multiprocessing.connection import Connection

import common
import numpy as np
import zmq
from pylsl import local_clock

from closedloop.core.patterns import Pattern
from closedloop.core.target import Target
from closedloop.rig.probe import Probe
from closedloop.rig.toml_text import toml_value
from closedloop.scheduling import DRIVER, take_priority
from closedloop.service.children import Child
from closedloop.wire.sockets import connect, plain_socket

GAP_S, WIDTH_S, PULSES = 0.01, 0.002, 41
OFFSETS_S = [round(place * GAP_S, 6) for place in range(PULSES)]
PATTERN = Pattern(offsets_s=OFFSETS_S, targets=(Target(intensity=50),) * PULSES)
APPROVAL = {"offsets_s": OFFSETS_S, "max_percent_mt": 100, "min_interval_s": 1.0, "max_count": 10_000}
SETTINGS = {"intensity": 50, "follows_edges": True, "recharge_s": 0, "trigger.width_s": WIDTH_S}
LIMITS = {"max_intensity": 50, "motor_threshold": 50, "min_interval_s": 1.25, "max_pulses": 10**6}


def read_edges(terminal: int, pipe: Connection) -> None:
    """In a process of its own. Each request gets the times of the rising edges since the last."""
    take_priority(DRIVER + 1)
    edges_s: list[float] = []
    while True:
        if terminal in select.select([terminal, pipe], [], [])[0]:
            edges_s += [local_clock()] * os.read(terminal, 4096).count(1)
        elif pipe.recv():
            pipe.send(edges_s)
            edges_s = []
        else:
            return


def by_driver(probe: Probe) -> None:
    while True:
        probe.arm()
        report = probe.outcome(probe.pulse(pattern=PATTERN))
        if not report.late:
            break
    if report.status == "refused":
        raise SystemExit(f"the driver refused the pattern: {report.reason}")
    probe.last_s = local_clock() + (0.0 if report.status == "delivered" else 2.0)


def by_sleep(port: int) -> None:
    start_s = local_clock() + GAP_S
    for offset_s in OFFSETS_S:
        time.sleep(max(0.0, start_s + offset_s - local_clock()))
        os.write(port, b"\x01")
        time.sleep(WIDTH_S)
        os.write(port, b"\x00")


def errors_ms(pipe: Connection) -> list[float]:
    time.sleep(0.02)
    pipe.send(True)
    own = (1e3 * np.abs(np.diff(pipe.recv()) - GAP_S)).tolist()
    return own + [np.inf] * (PULSES - 1 - len(own))


def summary(own: np.ndarray) -> dict[str, float]:
    p50_ms, p99_ms = np.percentile(own, [50, 99], method="higher")
    lost = int(np.isinf(own).sum())
    return {"within_0.2_ms": np.mean(own <= 0.2), "p50_ms": p50_ms, "p99_ms": p99_ms, "lost": lost, "n": len(own)}


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--patterns", type=int, default=25, help=f"each has {PULSES} edges, and takes about 2 s")
    arguments, endpoint = parser.parse_args(), common.free_endpoint()
    terminal, port = os.openpty()
    tty.setraw(port)
    pipe, theirs = multiprocessing.Pipe()
    multiprocessing.get_context("fork").Process(target=read_edges, args=(terminal, theirs), daemon=True).start()
    settings = SETTINGS | {"trigger.port": os.ttyname(port), "limits": LIMITS | {"patterns": [APPROVAL]}}
    options = [f"--set={key}={toml_value(value)}" for key, value in settings.items()]
    errors: dict[str, list[float]] = {"driver": [], "sleep": []}
    with (
        tempfile.TemporaryDirectory() as state,
        Child(["driver", "ttl", "--endpoint", endpoint, *options], {"CLOSEDLOOP_STATE": state}),
        connect(plain_socket(zmq.DEALER), endpoint) as socket,
    ):
        if not socket.poll(30_000, zmq.POLLOUT):
            raise SystemExit("the driver did not start")
        probe = Probe(socket, 50)
        for _ in range(arguments.patterns):
            by_driver(probe)
            errors["driver"] += errors_ms(pipe)
            by_sleep(port)
            errors["sleep"] += errors_ms(pipe)
    pipe.send(False)
    common.report({name: summary(np.array(own)) for name, own in errors.items()}, arguments.json)


if __name__ == "__main__":
    main()
