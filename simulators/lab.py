"""The virtual lab: the subject in this process, and its coil's driver in another."""

import logging
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path

import zmq
from threadpoolctl import threadpool_limits

from closedloop.core.errors import ClosedLoopError, InputError
from closedloop.core.limits import Limits
from closedloop.core.target import Target
from closedloop.core.validation import validate
from closedloop.protocol.config import Config
from closedloop.protocol.loading import load_table, naming_file
from closedloop.protocol.outline import stated_unit
from closedloop.protocol.resolve import resolve
from closedloop.rig.toml_text import toml_value
from closedloop.service.children import Child
from closedloop.sources.lsl_config import configure
from closedloop.wire.client import Client
from closedloop.wire.codec import decode
from closedloop.wire.sockets import bind
from simulators.amplifier import Amplifier
from simulators.bridged import BridgedAmplifier
from simulators.coil import Firing
from simulators.emulators import make_emulator
from simulators.live_operator import LiveOperator
from simulators.muscles import mep_settings
from simulators.subject import VirtualSubject

log = logging.getLogger("closedloop")
STREAM_NAME = "closedloop-lab"
_GLANCE_S = 0.2
Firings = Callable[[], Iterator[tuple[float, Target]]]


def run_lab(
    config: Config,
    *,
    seed: int,
    background: Path | None,
    device: str | None = None,
    driver_file: Path | None = None,
    bridge: str | None = None,
    stop: threading.Event,
    ready: Callable[[Target], None],
) -> None:
    """`ready` gets the subject's true best target once the stream is up."""
    if driver_file and not device:
        raise InputError("--driver-file needs --device")
    limits = _limits_in(driver_file) if driver_file else _limits(config.safety) | config.safety.for_simulated_coil()
    configure("machine")
    with zmq.Context() as context:
        bind(
            context.socket(zmq.ROUTER), config.driver.endpoint, "driver", config.driver.keys
        ).close()  # fail here, and once
    with ExitStack() as stack:
        stack.enter_context(threadpool_limits(1))
        operator = LiveOperator(stack, config, seed=seed)
        driver, firings = _emulated(stack, config, device, limits) if device else _simulated(stack, config)
        subject = VirtualSubject(config, seed=seed, background=background)
        name = config.eeg.stream or STREAM_NAME
        amplifier = (
            BridgedAmplifier(stack, bridge, subject, name, config) if bridge else Amplifier(subject, name, config)
        )
        log.info(
            "virtual subject on the LSL stream %r, %s driver on %s", name, device or "simulated", config.driver.endpoint
        )
        if any(settings.contraction_uv for settings in mep_settings(config).values()):
            stack.callback((over := threading.Event()).set)
            threading.Thread(target=_follow_stages, args=(subject, config, over), daemon=True).start()
        ready(subject.truth)
        while not stop.is_set():
            amplifier.wait()
            for fired_s, target in firings():
                amplifier.stimulate(fired_s, operator.reaching(target))
            amplifier.push()
            driver.check()


def _follow_stages(subject: VirtualSubject, config: Config, over: threading.Event) -> None:
    """The subject reads the stage off the daemon's status. That is no live console, and keeps no coil armed."""
    client = Client(config.console.endpoint, config.driver.endpoint, keys=config.console.keys)
    while not over.wait(_GLANCE_S):
        with suppress(ClosedLoopError):  # the daemon comes and goes
            subject.begin_stage(client.status().stage_number)


def _simulated(stack: ExitStack, config: Config) -> tuple[Child, Firings]:
    context = stack.enter_context(zmq.Context())
    field = stack.enter_context(bind(context.socket(zmq.PULL), "tcp://127.0.0.1:*", "subject"))
    settings = {f"grid.{name}": step for name, step in config.simulation.grid.items()}

    def firings() -> Iterator[tuple[float, Target]]:
        while field.poll(0):
            firing: Firing = decode(field.recv(), Firing)
            yield firing.fired_s, firing.target

    trains = {f"limits.{key}": value for key, value in config.safety.for_simulated_coil().items()}
    subject = field.getsockopt_string(zmq.LAST_ENDPOINT)
    arguments = _arguments("simulated", config, {**settings, **trains, "subject": subject})
    return stack.enter_context(Child(arguments)), firings


def _emulated(stack: ExitStack, config: Config, kind: str, limits: Mapping[str, object]) -> tuple[Child, Firings]:
    """The real driver, with a budget of its own that ends with the lab."""
    emulator = stack.enter_context(
        make_emulator(kind, config.target.intensity or 50.0, patterns=bool(config.safety.patterns))
    )
    sys.setswitchinterval(2e-4)  # the emulator notes a pulse when its thread next runs
    state = stack.enter_context(tempfile.TemporaryDirectory())
    settings = emulator.driver_settings | {f"limits.{key}": value for key, value in limits.items()}
    if any(each.pattern.nerve_s is not None for stage in resolve(config) for each in stage.variants):
        settings["nerve.port"] = stack.enter_context(make_emulator("ttl")).driver_settings["trigger.port"]
    seen = 0

    def firings() -> Iterator[tuple[float, Target]]:
        nonlocal seen
        while seen < len(emulator.fired):
            seen += 1
            yield emulator.fired[seen - 1]

    arguments = _arguments(kind, config, settings)
    return stack.enter_context(Child(arguments, {"CLOSEDLOOP_STATE": state, "CLOSEDLOOP_EMULATED": "1"})), firings


def _limits(safety: Limits) -> dict[str, object]:
    """What a lab would write for its driver, had it approved this protocol."""
    highest = safety.max_intensity or 100
    limits: dict[str, object] = {"max_intensity": highest, "min_interval_s": safety.min_interval_s}
    limits["max_pulses"] = max(safety.max_pulses, Limits().max_pulses)
    if safety.patterns:
        limits |= safety.model_dump(mode="json", include={"patterns", "train_pause_s"}, exclude_none=True)
        # Nobody has measured this subject. The driver takes on the session's threshold, which is lower.
        limits |= {"motor_threshold": safety.motor_threshold or highest, "max_percent_mt": safety.max_percent_mt}
    return limits


def _limits_in(file: Path) -> dict[str, object]:
    """The rest of a driver's file names real ports, which a rehearsal must not open."""
    table = load_table(file, {}).get("limits")
    if not isinstance(table, dict):
        raise InputError(f"{file} has no [limits] table")
    with naming_file(file, {}):
        # A default that is written out would count as a limit that the lab has set.
        return validate(Limits, table).model_dump(mode="json", exclude_none=True, exclude_unset=True)


def _arguments(kind: str, config: Config, settings: Mapping[str, object]) -> list[str]:
    if kind == "simulated" and (unit := stated_unit(config)):
        settings = {**settings, "intensity_unit": unit}
    options = [f"--set={key}={toml_value(value)}" for key, value in settings.items()]
    return ["driver", kind, "--endpoint", config.driver.endpoint, "--keys", config.driver.keys, *options]
