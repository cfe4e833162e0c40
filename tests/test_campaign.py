"""The campaign finds nothing, and finds something as soon as any guard is taken out."""

import inspect
import sys
import textwrap

import pytest

from closedloop.engine.arming import Arming
from closedloop.engine.engine import Engine
from closedloop.engine.pacing import Pacing
from closedloop.engine.signal import Signal
from closedloop.engine.stimulating import Stimulating
from closedloop.safety import guard
from closedloop.safety.guard import Guard
from closedloop.safety.interlock import Interlock
from drivers.ledger import Entry
from tests.campaign.world import World

DISARMED, LATE, TWICE, LIMIT, MISSING = "while disarmed", "late", "twice", "outside a limit", "missing from the record"
NO_ARMED_CHECK = (Interlock, "_schedule", "not self.armed or not current", "False")
NO_OWN_GUARD = (Interlock, "_refusal", "self._own.refusal(pulse.fire_s, pulse.target)", "''")
NO_DAEMONS_GUARD = (Interlock, "_refusal", "self._daemons.refusal(pulse.fire_s, pulse.target)", "''")
NO_DAEMON_PACING = (Stimulating, "_moment", "context.pacing.too_soon(moment, plan.target)", "''")

# What must then be found, and the code that is taken out. A guard that another backs up goes out with it.
REMOVALS = {
    "the driver's armed state and token": (DISARMED, [NO_ARMED_CHECK]),
    "a disarm cancels the waiting pulse": (
        DISARMED,
        [(Interlock, "disarm", "self.pending, None", "None, self.pending if 'operator' in reason else None")],
    ),
    "the device's faults": (DISARMED, [(Interlock, "_problem", "self._device.fault()", "''")]),
    "a disarm after an unconfirmed pulse": (
        DISARMED,
        [
            (Interlock, "_discharge", "*self.disarm(reason)", "*[]"),
            (Arming, "disarm", "if self.live:", "if self.live and 'unconfirmed' not in reason:"),
        ],
    ),
    "a request to arm expires": (DISARMED, [(Engine, "_arm", "not context.now_s <= command.deadline_s", "False")]),
    "the daemon's armed state": (
        DISARMED,
        [
            (Arming, "disarm", "self.armed, self._asked_s, self.reason = False, None, reason", "pass"),
            (Arming, "disarm", "self._emit(Disarm(reason=reason))", "pass"),
        ],
    ),
    "stale or future EEG": (
        DISARMED,
        [(Signal, "problem", "-_MAX_AHEAD_S <= age_s <= self._settings.stale_s", "True")],
    ),
    "the deadline": (LATE, [(Interlock, "fire", "not fire_s <= pulse.deadline_s", "False")]),
    "rising ids": (TWICE, [(Interlock, "_schedule", "pulse.id <= self._last_id", "False")]),
    "the driver's own limits": (LIMIT, [NO_OWN_GUARD]),
    "the daemon's limits, in the driver": (LIMIT, [NO_DAEMONS_GUARD]),
    "the daemon's own check of the interval": (LIMIT, [NO_DAEMON_PACING]),
    "the daemon's budget": (
        LIMIT,
        [(Stimulating, "_adopt", "context.pacing.pulses >= context.pacing.budget", "False")],
    ),
    "the intensity ceiling": (
        LIMIT,
        [
            (guard, "target_refusal", "limits.max_intensity is not None", "False"),
            (guard, "target_refusal", "if limits.motor_threshold and", "if False and"),
        ],
    ),
    "the range of places": (LIMIT, [(guard, "target_refusal", "span is not None", "False")]),
    "NaN": (
        LIMIT,
        [
            (guard, "target_refusal", "not math.isfinite(getattr(target, name))", "False"),
            (guard, "device_refusal", "not target.intensity <= highest", "target.intensity > highest"),
        ],
    ),
    "the train's length": (
        LIMIT,
        [(Guard, "too_soon", "self._train_refusal(train, fire_s) if train else", "'' if train else")],
    ),
    "the pause after a restart": (LIMIT, [(Guard, "too_soon", "fire_s < self._rest_until_s", "False")]),
    "the driver's stored budget": (
        LIMIT,
        [
            (Entry, "spent", "if self.armed:", "if (self := self.replace(pulses=0, last_unix_s=None)) is None:"),
            (Pacing, "__init__", "Guard(device.limits)", "Guard(config.safety)"),
        ],
    ),
    "commands are written ahead": (MISSING, [(Engine, "_resume", "in resume.unrecorded", "in []")]),
}


def edited(monkeypatch, owner, name, old, new):
    function = getattr(owner, name)
    source = getattr(function, "source", None) or textwrap.dedent(inspect.getsource(function))
    assert source.count(old) == 1
    scope = {}
    exec(source.replace(old, new), vars(sys.modules[function.__module__]), scope)
    scope[name].source = source.replace(old, new)
    monkeypatch.setattr(owner, name, scope[name])
    if inspect.ismodule(owner):  # also where it was imported by name
        for module in [module for key, module in sys.modules.items() if key.startswith("closedloop.")]:
            if vars(module).get(name) is function:
                monkeypatch.setattr(module, name, scope[name])


def test_no_violation_in_a_short_campaign():
    worlds = [World(seed) for seed in range(32)]
    assert [(seed, found) for seed, world in enumerate(worlds) if (found := world.run())] == []
    assert sum(len(world.evidence.fired) for world in worlds) > 300


@pytest.mark.parametrize("name", REMOVALS)
def test_without_a_guard_the_campaign_fails(monkeypatch, name):
    violation, edits = REMOVALS[name]
    for edit in edits:
        edited(monkeypatch, *edit)
    assert any(violation in World(seed).run() for seed in range(200))
