"""A daemon with no guard at all, which asks the driver for trains that are too long, too fast and too strong."""

import itertools
import random

from closedloop.core.limits import Limits
from closedloop.core.messages import Arm, Heartbeat, Pulse
from closedloop.core.target import Target
from closedloop.safety.interlock import Interlock
from tests.campaign.checker import LONGEST_S, Evidence, Rules, Study, violations
from tests.campaign.devices import Coil, Disk, describe

CELLS = [(rate_hz, percent) for rate_hz, column in LONGEST_S.items() for percent in column]
_THRESHOLD = 40.0
_FULL = {"motor_threshold": _THRESHOLD, "train_pause_s": 5.0}
# What one side may have in place of the full limits.
_OTHERS = (
    _FULL | {"train_pause_s": 8.0},
    _FULL | {"motor_threshold": 36.0},
    {"motor_threshold": _THRESHOLD},
    {"train_pause_s": 5.0},
)
_INTERVALS_S = (0.035, 0.041, 0.049, 0.051, 0.099, 0.101, 0.199, 0.201, 0.99, 1.003, 1.04, 1.06, 1.19, 1.21)
_BREAKS_S = (1.1, 1.3, 3.0, 4.99, 5.01, 7.99, 8.01)


class Reckless:
    """With a cell of the table it runs that one into its end. Without, it mixes rates, intensities and breaks."""

    offset_s = 0.0

    def __init__(self, seed, cell=None):
        self.rng, self.cell = random.Random(seed), cell
        usual = {"max_intensity": 90.0, "max_pulses": 5000, "min_interval_s": 0.03}
        odd = _FULL if cell else _OTHERS[seed // 2 % len(_OTHERS)]
        odd = odd | {"max_percent_mt": 150.0} if "motor_threshold" in odd else odd
        protocol, driver = [usual | _FULL | {"max_percent_mt": 150.0}, usual | odd][:: 1 if seed % 2 else -1]
        self.info, self.study = describe(driver), Study(Rules(**protocol), Rules(**driver))
        self.beat = Heartbeat(link="reckless", limits=Limits(**protocol), device=self.info)
        self.evidence, self.events, self.ids = Evidence(), 0, itertools.count(1)
        self.true_s = self.now_s = 0.0
        self.coil, self.disk = Coil(self), Disk(self)
        self.driver = Interlock(self.coil, "boot", self.disk)

    def pulse_chance(self, _):
        return False

    def run(self):
        for wait_s, percent in self.through_a_cell(*self.cell) if self.cell else self.at_random():
            self.ask(wait_s, Target(intensity=_THRESHOLD * percent / 100, y_mm=1))
        self.evidence.recorded = {command[0] for command in self.evidence.commands}
        return violations(self.evidence, self.study)

    def through_a_cell(self, rate_hz, percent):
        interval_s, percent = 1.003 / rate_hz, percent - self.rng.choice([0, 9.9])
        return [(interval_s, percent)] * round(LONGEST_S[rate_hz][-(-percent // 10) * 10] * rate_hz + 4)

    def at_random(self):
        for _ in range(8):
            interval_s, percent = self.rng.choice(_INTERVALS_S), self.rng.choice([90, 101, 110, 111, 121, 130, 131])
            yield self.rng.choice([interval_s, *_BREAKS_S]), percent
            yield from [(interval_s, percent)] * self.rng.choice([1, 3, 12, 55])

    def ask(self, wait_s, target):
        """A refusal disarms, and the operator arms again at once."""
        self.true_s = self.now_s = fire_s = self.true_s + wait_s
        self.tell(self.beat)
        if not self.driver.armed:
            self.evidence.arms.append((fire_s, False))
            self.tell(Arm(token=self.driver.state.token, deadline_s=fire_s))
        pulse = Pulse(id=next(self.ids), token=self.driver.state.token, fire_s=fire_s, deadline_s=fire_s, target=target)
        self.evidence.commands.append((pulse.id, fire_s, fire_s, target))
        self.tell(pulse)
        self.driver.fire(lambda at_s: at_s)

    def tell(self, message):
        self.events += 1
        self.driver.handle(message, self.now_s)
