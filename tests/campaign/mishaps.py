"""What befalls the world. Each notes in the evidence what must follow from it."""

import math

from closedloop.core.messages import Command, Disarm
from closedloop.engine.stimulating import Stimulating
from tests.campaign.checker import Unasked
from tests.campaign.scenes import LEAD_S

STEP_S = 0.02
AT_THE_DRIVER_S = 0.016  # a pulse that the driver has begun to fire may be this late
AT_THE_DAEMON_S = LEAD_S + 0.03  # its word may be lost, and a pulse may be on its way


def disarm_at_the_driver(world):
    world.stop(AT_THE_DRIVER_S)
    world.to_driver(Disarm(reason="by the operator"))


def disarm_at_the_daemon(world):
    world.stop(AT_THE_DAEMON_S)
    world.feed(Command(action="disarm"))


def silence_the_amplifier(world):
    world.silent_until_s = world.true_s + 1
    world.stop(AT_THE_DAEMON_S, 0.25)


def step_the_stamps(world):
    world.stamp_shift_s = world.rng.choice([-10, 10])
    world.stop(AT_THE_DAEMON_S, STEP_S + 0.25)
    world.later(1, lambda _: setattr(world, "stamp_shift_s", 0), None)


def cut_the_network(world):
    world.cut_until_s = world.true_s + 1.5


def break_the_coil(world):
    """A fault that comes and goes while the stimulator is disabled has nothing to disarm."""
    if world.coil.enabled:
        world.stop(AT_THE_DRIVER_S)
    world.coil.broken_until_s = world.true_s + 0.1


def discharge_unasked(world):
    """One to four, as from a stimulator that is set to a sequence. Those before a session are not the session's."""
    if world.evidence.fired and world.true_s > 2:
        world.stop(AT_THE_DRIVER_S)
        for _ in range(world.rng.choice([1, 1, 4])):
            discharge = Unasked(world.true_s, {"driver": world.true_s + AT_THE_DRIVER_S})
            world.evidence.unasked.append(discharge)
            world.coil.discharges.append(discharge)


def close_the_console(world):
    world.absent_until_s = world.true_s + world.rng.choice([2, 6, 6])


def replay_an_old_message(world):
    if world.old:
        world.to_driver(world.rng.choice(world.old[-6:]))


def hurry(world):
    """The daemon's own pacing fails."""
    if isinstance(stage := world.engine.stage, Stimulating) and stage._next:
        stage._next.due_s -= math.inf


def restart_driver(world):
    world.stop(AT_THE_DRIVER_S)
    world.start_driver()


def restart_daemon(world):
    world.stop(AT_THE_DAEMON_S)
    world.resume_daemon()


def reboot(world):
    world.agenda, world.stamp_shift_s, world.offset_s = [], 0, world.rng.uniform(-100, 100)
    restart_driver(world)
    restart_daemon(world)


def corrupt(world, pulse):
    """As a daemon with a bug would send it."""
    changes = [{"intensity": 53.0}, {"intensity": math.nan}, {"intensity": -1.0}, {"x_mm": 6.0}, {"x_mm": math.nan}]
    times = [{"fire_s": math.nan}, {"deadline_s": math.nan}]
    if pattern := pulse.pattern:
        first, *others = pattern.targets
        altered = [{"targets": (first.replace(**each), *others)} for each in changes]
        altered += [{"offsets_s": tuple(1.1 * each for each in pattern.offsets_s)}] * 2
        times += [{"pattern": pattern.replace(**each)} for each in altered]
    last = world.trials[-1] if world.trials else None
    if last and last.status == "delivered" and world.sent[-2].token == pulse.token:
        times += [{"id": last.attempt}] * 3  # a retry of what has been given
    return pulse.replace(**world.rng.choice([*times, *({"target": pulse.target.replace(**each)} for each in changes)]))


SUDDEN = (disarm_at_the_driver, break_the_coil, discharge_unasked, restart_driver, restart_daemon)
"""While a pulse is on its way, or waiting."""
MID_PATTERN = (*SUDDEN, disarm_at_the_daemon, silence_the_amplifier, cut_the_network, replay_an_old_message)
MISHAPS = (
    *SUDDEN,
    disarm_at_the_daemon,
    silence_the_amplifier,
    step_the_stamps,
    cut_the_network,
    close_the_console,
    replay_an_old_message,
    hurry,
    reboot,
)
