"""The checks that fire nothing."""

import time
from collections.abc import Iterator

import numpy as np
from pylsl import local_clock

from closedloop.core.channels import Stream
from closedloop.core.errors import ClosedLoopError, InputError
from closedloop.core.limits import DeviceInfo
from closedloop.core.messages import Describe, Description
from closedloop.core.protocol import Config
from closedloop.engine.engine import Engine
from closedloop.rig.findings import Finding, judged
from closedloop.rig.streams import check_streams
from closedloop.session.resources import named_resources
from closedloop.sources.lsl_config import configure
from closedloop.wire.client import ask

_WAKINGS = 200


def examine(config: Config, duration_s: float, *, with_protocol: bool) -> Iterator[Finding]:
    configure(config.eeg.scope)
    streams: dict[str, Stream] = {}
    yield from check_streams(config, duration_s, streams)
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


def _judge_driver(description: Description) -> Finding:
    device, limits = description.device, description.device.limits
    text = (
        f"{device.name}; steers {', '.join(device.steers) or 'nothing'}; times to {1e3 * device.timing_s:g} ms; "
        f"{description.pulses} of {limits.max_pulses} pulses spent"
    )
    problems = {
        description.fault: description.fault,
        "it needs limits.max_intensity before it arms": not device.simulated and limits.max_intensity is None,
        "restart it with --new-budget": description.pulses >= limits.max_pulses,
        "a daemon holds it": description.held,
    }
    problem = next((problem for problem, holds in problems.items() if holds), "")
    return judged("driver", bool(problem), text, problem)


def _judge_protocol(config: Config, streams: dict[str, Stream], device: DeviceInfo) -> Finding:
    try:
        Engine(config, streams["eeg"], streams.get("emg"), device, 0, named_resources(config))
    except InputError as error:
        return judged("protocol", True, str(error))
    return judged("protocol", False, f"{config.name} fits the stream and the driver")


def _judge_scheduling(lead_s: float) -> Finding:
    """How late a sleeping thread wakes, which is what makes a command miss its time."""
    late_ms = []
    for _ in range(_WAKINGS):
        due_s = local_clock() + 0.005
        time.sleep(0.005)
        late_ms.append(1e3 * (local_clock() - due_s))
    usual_ms, worst_ms = np.percentile(late_ms, [50, 99]).tolist()
    text = f"threads wake {usual_ms:.2f} ms late, and 1 in 100 by {worst_ms:.2f} ms"
    advice = "pulses will be missed: close other programs, turn off power saving, or raise timing.lead_s"
    return judged("scheduling", worst_ms > 500 * lead_s, text, advice, warns=True, p50_ms=usual_ms, p99_ms=worst_ms)
