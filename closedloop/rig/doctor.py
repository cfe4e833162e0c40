"""The checks that fire nothing."""

import time
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from pylsl import local_clock

from closedloop.core.channels import Stream
from closedloop.core.errors import ClosedLoopError, InputError
from closedloop.core.limits import DeviceInfo
from closedloop.core.messages import Describe, Description
from closedloop.engine.engine import Engine
from closedloop.protocol.checks import check_protocol
from closedloop.protocol.config import Config
from closedloop.protocol.outline import outline
from closedloop.rig.findings import Finding, judged
from closedloop.rig.navigator import check_navigator
from closedloop.rig.pattern_advice import abilities_in_words, patterns_in_words
from closedloop.rig.streams import check_streams
from closedloop.session.earlier import with_earlier
from closedloop.session.resources import named_resources
from closedloop.sources.lsl_config import configure
from closedloop.wire.client import ask
from closedloop.wire.request import may_listen

_WAKINGS = 200


def examine(config: Config, duration_s: float, *, with_protocol: bool) -> Iterator[Finding]:
    configure(config.eeg.scope)
    streams: dict[str, Stream] = {}
    yield from check_streams(config, duration_s, streams)
    yield from check_navigator(config.navigator, duration_s)
    try:
        description = describe_driver(config)
    except ClosedLoopError as error:
        yield judged("driver", True, str(error))
    else:
        yield _judge_driver(description)
        if with_protocol and "eeg" in streams:
            yield _judge_protocol(config, streams, description.device)
    yield _judge_scheduling(config.timing.lead_s)


def describe_driver(config: Config) -> Description:
    description: Description | None = ask(config.driver.endpoint, Describe(), Description, 2.0, config.driver.keys)
    if description is None:
        raise InputError(f"no driver answers at {config.driver.endpoint}; start one with `closedloop driver`")
    return description


def find_device(config: Config) -> DeviceInfo | None:
    """The driver's, if one is running."""
    with suppress(ClosedLoopError):
        return describe_driver(config).device if may_listen(config.driver.endpoint) else None
    return None


def check_test_dose(config: Config, device: DeviceInfo) -> float:
    """`--pulses` fires at the target, whatever the protocol's stages do, and with no protocol at a preset's."""
    if not device.single_pulses:
        raise InputError("--pulses gives single pulses; take the pattern off the stimulator and the driver first")
    if config.target.intensity is None:
        raise InputError("--pulses needs a dose that does not depend on a threshold: add --set target.intensity=NUMBER")
    if device.has_other_unit(config.target.unit):
        raise InputError(
            f"target.intensity is {config.target.intensity:g} {config.target.unit}, but the {device.name} driver's "
            f"unit is {device.intensity_unit}; give a low dose in that unit with --set target.intensity=NUMBER"
        )
    return config.target.intensity


def _judge_driver(description: Description) -> Finding:
    device, limits = description.device, description.device.limits
    text = (
        f"{device.name}; intensity in {device.intensity_unit}; steers {', '.join(device.steers) or 'nothing'}; "
        f"times pulses to within {1e3 * device.timing_s:g} ms; {description.pulses} of {limits.max_pulses} pulses spent"
        f"{abilities_in_words(device)}"
    )
    problems = {
        description.fault: description.fault,
        "it needs limits.max_intensity before it arms": not device.simulated and limits.max_intensity is None,
        "its pulse budget is spent, so restart it with --new-budget": description.pulses >= limits.max_pulses,
        "a daemon is already connected to it": description.held,
    }
    problem = next((problem for problem, holds in problems.items() if holds), "")
    return judged("driver", bool(problem), text, problem)


def _judge_protocol(config: Config, streams: dict[str, Stream], device: DeviceInfo) -> Finding:
    try:
        config = with_earlier(config)
        check_protocol(config)
        Engine(config, streams["eeg"], streams.get("emg"), device, 0, named_resources(config))
    except InputError as error:
        return judged("protocol", True, str(error))
    highest = outline(config).highest_intensity
    dose = f"; its highest dose is {highest:g} {device.intensity_unit}" if highest else ""
    dose += "".join(f"; it gives {words}" for words in patterns_in_words(config, device.intensity_unit))
    return judged("protocol", False, f"{config.name} fits the stream and the driver{dose}")


def _judge_scheduling(lead_s: float) -> Finding:
    """How late a sleeping thread wakes, which is what makes a command miss its time."""
    late_ms = []
    for _ in range(_WAKINGS):
        due_s = local_clock() + 0.005
        time.sleep(0.005)
        late_ms.append(1e3 * (local_clock() - due_s))
    usual_ms, worst_ms = np.percentile(late_ms, [50, 99]).tolist()
    text = f"a sleeping thread usually wakes {usual_ms:.2f} ms late, and 1 time in 100 it is {worst_ms:.2f} ms late"
    advice = "pulses will be missed: close other programs, turn off power saving, or raise timing.lead_s"
    return judged("scheduling", worst_ms > 500 * lead_s, text, advice, warns=True, p50_ms=usual_ms, p99_ms=worst_ms)
