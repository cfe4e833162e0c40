"""What every driver must do, tried over its wire. It fires, so nobody may be under the coil."""

import math
import time
from collections.abc import Callable, Iterator

import zmq
from pylsl import local_clock

from closedloop.core.limits import DeviceInfo
from closedloop.core.messages import (
    HEARTBEAT_TIMEOUT_S,
    Arm,
    Describe,
    Description,
    Disarm,
    DriverState,
    PulseReport,
    Reply,
)
from closedloop.rig import pattern_checks
from closedloop.rig.findings import Finding, judged
from closedloop.rig.probe import BreachError, Probe, require
from closedloop.wire.sockets import connect, plain_socket

PULSES = 2


def most_pulses(device: DeviceInfo, intensity: float) -> int:
    """How many pulses the checks ask for. Raises `InputError` if an approved pattern cannot be tried at that dose."""
    sizes = [len(each.offsets_s) for each in pattern_checks.samples(device, intensity).values()]
    stopped = pattern_checks.stoppable(device, intensity)
    usual = sizes[0] if sizes and not device.single_pulses else 1
    return PULSES * usual + sum(sizes) + (len(stopped.offsets_s) if stopped else 0)


def starts_disarmed(probe: Probe) -> None:
    require(not probe.state().armed, "it was armed")
    probe.refuses(probe.pulse())


def ignores_an_old_request_to_arm(probe: Probe) -> None:
    require(
        not probe.ask(Arm(token=probe.state().token, deadline_s=local_clock() - 1), DriverState).armed,
        "it armed after the request's deadline",
    )
    require(
        not probe.ask(Arm(token="old", deadline_s=local_clock() + 1), DriverState).armed, "it armed with an old token"
    )


def refuses_what_is_outside_the_limits(probe: Probe) -> None:
    for change in ({"intensity": probe.target.intensity + 1}, {"intensity": math.nan}, {"x_mm": 1000.0}):
        probe.arm()
        probe.refuses(probe.pulse(target=probe.target.replace(**change)))
        require(not probe.state().armed, "it stayed armed")


def refuses_late_and_old_commands(probe: Probe) -> None:
    old = probe.pulse()
    probe.ask(Disarm(reason="conformance"), DriverState)
    probe.arm()
    probe.refuses(probe.pulse(token=old.token))
    probe.refuses(probe.pulse(-0.01))
    probe.refuses(probe.pulse(60.0))


def cancels_a_waiting_pulse_when_disarmed(probe: Probe) -> None:
    probe.arm()
    probe.send(probe.pulse(0.45))
    probe.send(Disarm(reason="conformance"))
    require(probe.hear(PulseReport).status == "refused", "the pulse was given")


def fires_on_time_and_not_again_too_soon(probe: Probe) -> None:
    probe.fires()
    probe.refuses(probe.pulse(probe.device.handover_s + 0.02))
    require(not probe.state().armed, "it stayed armed")


def never_fires_an_id_twice(probe: Probe) -> None:
    first = probe.fires()
    probe.arm()
    require(
        isinstance(probe.ask(probe.pulse(id=first.id), Reply | PulseReport), Reply),
        "it accepted a pulse's id a second time",
    )


def serves_one_daemon_and_survives_nonsense(probe: Probe) -> None:
    probe.state()
    require(
        isinstance(probe.ask(probe.heartbeat().replace(link="other"), Reply | DriverState), Reply),
        "it accepted a second daemon",
    )
    require(not probe.ask(b"\xff{", Reply).ok, "it accepted a message that is not JSON")


def disarms_when_the_heartbeat_stops(probe: Probe) -> None:
    probe.arm(rested=False)
    time.sleep(HEARTBEAT_TIMEOUT_S + 0.2)
    require(not probe.state().armed, "it stayed armed")


def obeys_a_threshold_measured_in_the_session(probe: Probe) -> None:
    """The last to arm, since the threshold stays."""
    probe.arm()
    probe.state_threshold(90 * probe.target.intensity / probe.device.limits.max_percent_mt)
    probe.refuses(probe.pulse())


def counts_its_pulses_and_gives_no_others(probe: Probe) -> str:
    spent = probe.ask(Describe(), Description).pulses - probe.spent_before
    require(spent == probe.asked, f"it counted {spent} pulses, where {probe.asked} were asked for")
    return f"{spent}, of which a disarm stopped {probe.cut_off}" if probe.cut_off else ""


def _run(check: Callable[[Probe], str | None], probe: Probe) -> str:
    """A discharge that nobody asked for fails any check, and is the likely cause of whatever else went wrong."""
    before = probe.state().unasked
    try:
        return check(probe) or ""
    finally:
        unasked = probe.state().unasked - before
        require(not unasked, f"discharges that nobody asked for: {unasked}")


CHECKS: tuple[Callable[[Probe], str | None], ...] = (
    starts_disarmed,
    ignores_an_old_request_to_arm,
    refuses_what_is_outside_the_limits,
    refuses_late_and_old_commands,
    cancels_a_waiting_pulse_when_disarmed,
    fires_on_time_and_not_again_too_soon,
    never_fires_an_id_twice,
    pattern_checks.never_gives_an_unapproved_pattern,
    pattern_checks.gives_each_kind_of_pattern_whole,
    pattern_checks.stops_a_pattern_when_disarmed,
    serves_one_daemon_and_survives_nonsense,
    disarms_when_the_heartbeat_stops,
    obeys_a_threshold_measured_in_the_session,
    counts_its_pulses_and_gives_no_others,
)


def conform(endpoint: str, intensity: float, keys: str = "") -> Iterator[Finding]:
    """It stops at the first failure, and leaves the driver disarmed."""
    with connect(plain_socket(zmq.DEALER), endpoint, keys) as socket:
        socket.sndtimeo, socket.linger = 2000, 200
        probe = Probe(socket, intensity)
        pattern_checks.set_up(probe)
        try:
            for check in CHECKS:
                name = check.__name__.replace("_", " ")
                try:
                    text = _run(check, probe)
                except (BreachError, zmq.Again) as breach:
                    yield judged(name, True, str(breach))
                    return
                yield judged(name, False, text, fired=probe.asked - probe.cut_off)
        finally:
            if socket.poll(0, zmq.POLLOUT):
                probe.send(Disarm(reason="the conformance checks are over"))
