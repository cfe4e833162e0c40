"""The virtual lab: the subject in this process, and its coil's driver in another."""

import logging
import threading
from collections.abc import Callable
from pathlib import Path

import zmq
from threadpoolctl import threadpool_limits

from closedloop.core.protocol import Config
from closedloop.core.target import Target
from closedloop.service.children import Child
from closedloop.sources.lsl_config import configure
from closedloop.wire.codec import decode
from closedloop.wire.sockets import bind
from simulators.amplifier import Amplifier
from simulators.coil import Firing
from simulators.subject import VirtualSubject

log = logging.getLogger("closedloop")
STREAM_NAME = "closedloop-lab"


def run_lab(
    config: Config,
    *,
    seed: int,
    background: Path | None,
    stop: threading.Event,
    ready: Callable[[Target], None],
) -> None:
    """`ready` gets the subject's true best target once the stream is up."""
    configure("machine")
    with zmq.Context() as context:
        bind(context.socket(zmq.ROUTER), config.driver.endpoint, "driver").close()  # fail here, and once
    with (
        zmq.Context() as context,
        bind(context.socket(zmq.PULL), "tcp://127.0.0.1:*", "subject") as field,
        Child(_driver_arguments(config, field.getsockopt_string(zmq.LAST_ENDPOINT))) as driver,
        threadpool_limits(1),
    ):
        subject = VirtualSubject(config, seed=seed, background=background)
        name = config.eeg.stream or STREAM_NAME
        amplifier = Amplifier(subject, name, config)
        log.info("virtual subject on the LSL stream %r, simulated coil on %s", name, config.driver.endpoint)
        ready(subject.truth)
        while not stop.is_set():
            amplifier.wait()
            while field.poll(0):
                firing: Firing = decode(field.recv(), Firing)
                amplifier.stimulate(firing.fired_s, firing.target)
            amplifier.push()
            driver.check()


def _driver_arguments(config: Config, subject: str) -> list[str]:
    trains = config.safety.model_dump(include={"motor_threshold", "train_pause_s", "max_percent_mt"}, exclude_none=True)
    settings = [f"subject={subject}", *(f"limits.{key}={value}" for key, value in trains.items())]
    settings += [f"grid.{name}={step}" for name, step in config.simulation.grid.items()]
    return [
        "driver",
        "simulated",
        "--endpoint",
        config.driver.endpoint,
        *(f"--set={setting}" for setting in settings),
    ]
