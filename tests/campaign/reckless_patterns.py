"""A daemon with no guard at all, which asks the driver for patterns: approved ones too often, and altered ones."""

import itertools
import math
import random

from pydantic import ValidationError

from closedloop.core.limits import Limits
from closedloop.core.messages import Arm, Disarm, Heartbeat, Pulse
from closedloop.core.patterns import Pattern
from closedloop.core.target import Target
from closedloop.safety.interlock import Interlock
from tests.campaign.checker import Evidence, Study, violations
from tests.campaign.devices import Coil, Disk, as_asked, as_rules, describe
from tests.campaign.scenes import BURST, DEVICE_TRAIN, HOST_TRAIN, PAIR, THETA, approved, evenly

_THRESHOLD, _LOWER = 40.0, 36.0
_TIGHT = [
    approved(PAIR, (80.0, 120.0), 3.0, 5),
    approved(BURST, 100.0, 0.2, 8),
    approved(THETA, 80.0, 12.0, 3),
    approved(HOST_TRAIN, 120.0),
    approved(DEVICE_TRAIN, 120.0),
    approved((0.0, 0.1), 120.0),
    approved(evenly(14, 25), 120.0),  # which the table allows only up to 110%
]
_ONE_SIDED = approved((0.0, 0.004), 120.0)
_LOOSE = {"max_intensity": 90.0, "max_pulses": 5000, "min_interval_s": 0.03, "x_mm": (-12.0, 12.0)}
_LOOSE |= {"motor_threshold": _THRESHOLD, "train_pause_s": 5.0}
# What the tighter side has besides its list.
_OTHERS = ({}, {"max_pulses": 70}, {"train_pause_s": None}, {"min_interval_s": 1.3}, {"train_pause_s": 8.0})
_WAITS_S = (0.05, 0.101, 0.21, 0.99, 1.01, 1.1, 1.301, 2.9, 3.01, 4.99, 5.001, 8.01, 8.01, 15.0)
_WISHES = (*_TIGHT, _ONE_SIDED, approved(PAIR, 120.0), None, None)
# Half of the episodes keep to a few wishes and waits, to meet one edge often.
_THEMES = (
    ((_TIGHT[1], None), (0.21, 0.99, 1.01, 5.001, 8.01)),
    ((_TIGHT[5],), (1.25, 1.299, 1.301, 8.01)),
    ((_TIGHT[2], _TIGHT[3], None), (5.6, 7.0, 15.0, 15.0)),
)


class RecklessPatterns:
    """Its commands go through JSON, as on the wire. The operator arms again at once after each refusal."""

    offset_s = 0.0

    def __init__(self, seed):
        self.rng, self.driver_is_tighter = random.Random(seed), seed % 2 == 0
        loose = _LOOSE | {"patterns": [approved(each["offsets_s"]) for each in [*_TIGHT, _ONE_SIDED]]}
        tight = _LOOSE | {"patterns": _TIGHT, "x_mm": (-5.0, 5.0)} | _OTHERS[seed // 2 % len(_OTHERS)]
        if seed % 14 == 13:
            tight["motor_threshold"] = None
        driver, protocol = (tight, loose) if self.driver_is_tighter else (loose, tight)
        self.info, self.study = describe(driver), Study(as_rules(protocol), as_rules(driver), {1: _LOWER})
        self.beat = Heartbeat(link="reckless", limits=Limits(**protocol), device=self.info)
        self.evidence, self.events, self.ids, self.malformed = Evidence(), 0, itertools.count(1), 0
        self.true_s, self.stage, self.silent = 0.0, 1, False
        self.wishes, self.waits_s = _THEMES[seed // 4 % 3] if seed // 2 % 2 else (_WISHES, _WAITS_S)
        self.coil, self.disk = Coil(self), Disk(self)
        self.driver = Interlock(self.coil, "boot", self.disk)

    @property
    def now_s(self):
        return self.true_s

    def pulse_chance(self, probability):
        return self.rng.random() < probability / 5

    def run(self):
        for number in range(30):
            wish, wait_s = self.rng.choice(self.wishes), self.rng.choice(self.waits_s)
            share = self.rng.choice([0.85, 0.85, 0.99, 1, 1.02])
            for again in range(self.rng.choice([1, 2, 5])):
                self.wait(wait_s if again else self.rng.choice(self.waits_s))
                self.ask(wish, share, lower=number >= 20 and self.stage == 1)
        self.evidence.recorded = {command.id for command in self.evidence.commands}
        return violations(self.evidence, self.study)

    def wait(self, wait_s):
        until_s = self.true_s + wait_s
        while self.true_s < until_s:
            self.tell(self.beat)
            self.true_s = min(until_s, self.true_s + 0.99)

    def command(self, wish, share):
        offsets_s, percents = (wish["offsets_s"], wish["max_percent_mt"]) if wish else ((0.0,), 110.0)
        percents = percents if isinstance(percents, tuple) else (percents,) * len(offsets_s)
        targets = tuple(Target(intensity=_THRESHOLD * share * each / 100, y_mm=self.stage) for each in percents)
        pattern = Pattern(offsets_s=offsets_s, targets=targets) if wish else None
        times = {"fire_s": self.true_s, "deadline_s": self.true_s + 0.02}
        pulse = Pulse(id=next(self.ids), token=self.driver.state.token, target=targets[-1], **times)
        pulse = pulse.replace(nerve_s=self.rng.choice([None] * 12 + [offsets_s[-1] + 0.02, math.nan, 5.0]))
        if pattern and self.rng.random() < 0.3:
            pattern = pattern.replace(**self.rng.choice(list(_alterations(pattern, self.rng))))
            pulse = pulse.replace(target=pulse.target.replace(intensity=self.rng.choice([1, pulse.target.intensity])))
        return pulse.replace(pattern=pattern)

    def ask(self, wish, share, lower):
        self.tell(self.beat)
        if not self.driver.armed:
            self.evidence.arms.append((self.true_s, False))
            self.tell(Arm(token=self.driver.state.token, deadline_s=self.true_s))
        while_waiting = lower and self.rng.random() < 0.5
        self.stage += while_waiting
        try:
            pulse = Pulse.model_validate_json(self.command(wish, share).model_dump_json())
        except ValidationError:
            self.malformed += 1
        else:
            self.evidence.commands.append(as_asked(pulse))
            self.tell(pulse)
        if while_waiting:
            self.lower_the_threshold()
        self.take_steps(lower and not while_waiting)

    def take_steps(self, lower):
        while self.driver.pending:
            chance = 0.4 / len(pattern.offsets_s) if (pattern := self.driver.pending.pattern) else 0.1
            stall_s = self.rng.choice([0.0005, 0.004, 0.009, 0.015, 0.03]) * (self.rng.random() < chance)
            self.true_s = max(self.true_s, self.driver.due_s) + stall_s
            self.driver.watch(self.true_s)
            self.driver.fire(lambda _: self.true_s)
            if self.driver.pending and self.evidence.fired and (lower or self.rng.random() < 0.02):
                self.true_s += 1e-4
                self.evidence.halts.append((self.true_s, 0))
                restarts = [self.restart] * 2 * self.driver_is_tighter  # which forgets what the daemon has spent
                (self.lower_the_threshold if lower else self.rng.choice([self.disarm, *restarts]))()
            if not self.silent:
                self.tell(self.beat)
                self.silent = self.rng.random() < 0.02
                if self.silent:
                    self.evidence.halts.append((self.true_s + 1, 1e-6))
        if self.silent:  # it stays so until the driver has noticed
            self.true_s, self.silent = self.true_s + 1.01, False
        self.true_s = max([self.true_s, *(each.time_s for each in self.evidence.fired[-1:])])

    def lower_the_threshold(self):
        self.stage, self.beat = 2, self.beat.replace(limits=self.beat.limits.replace(motor_threshold=_LOWER))
        self.tell(self.beat)

    def disarm(self):
        self.tell(Disarm(reason="by the operator"))

    def restart(self):
        self.driver = Interlock(self.coil, f"boot{next(self.ids)}", self.disk)

    def tell(self, message):
        self.events += 1
        self.driver.handle(message, self.true_s)


def _alterations(pattern, rng):
    offsets_s, targets, place = pattern.offsets_s, pattern.targets, rng.randrange(len(pattern.targets) - 1)
    for change in ({"intensity": 51.0}, {"intensity": math.nan}, {"intensity": -1.0}, {"x_mm": 6.0}):
        yield {"targets": (*targets[:place], targets[place].replace(**change), *targets[place + 1 :])}
    for last_s in (offsets_s[-1] + 0.0005, offsets_s[-2], math.nan):
        yield {"offsets_s": (*offsets_s[:-1], last_s)}
    yield {"offsets_s": (*offsets_s, offsets_s[-1] + offsets_s[1]), "targets": (*targets, targets[-1])}
    yield {"offsets_s": offsets_s[:-1], "targets": targets[:-1]}
    yield {"targets": targets[:-1]}
    yield {"test": len(targets)}
    # The same to the microsecond, but every other gap is a little shorter.
    yield from [{"offsets_s": tuple(each - 3e-7 * (at % 2) for at, each in enumerate(offsets_s))}] * 3
