"""A stimulator with no guard of its own, and a disk that outlives the driver."""

import math

from closedloop.core.limits import DeviceInfo, Limits
from closedloop.core.patterns import Ability
from closedloop.safety.device import Device, Ledger, RefusedError
from drivers.ledger import Entry
from tests.campaign.checker import Approved, Asked, Fired, Rules

ABILITIES = (
    Ability(name="own", timed_by="device", gaps_s=((0.001, 0.005, 0), (0.05, 0.05, 0)), longest_s=0.25, ratio=None),
    Ability(name="edges", timed_by="host", gaps_s=((0.009, 600, 0),), ratio=None, moves=True),
)


def as_rules(limits):
    return Rules(**limits | {"patterns": tuple(Approved(**each) for each in limits.get("patterns", ()))})


def as_asked(pulse, clock_s=0.0):
    target, offsets_s = (pulse.pattern.targets[0], pulse.pattern.offsets_s) if pulse.pattern else (pulse.target, (0.0,))
    return Asked(pulse.id, pulse.fire_s - clock_s, pulse.deadline_s - clock_s, target, offsets_s, pulse.nerve_s)


def describe(limits):
    return DeviceInfo(
        name="coil", simulated=False, intensity_unit="", max_intensity=100, reach_mm=18, limits=Limits(**limits)
    ).replace(abilities=ABILITIES, nerve_clear_s=(0.002, 0.002))


class Coil(Device):
    """It fires whatever it is given, unless it is recharging. A target's `y_mm` is the number of its stage."""

    def __init__(self, world):
        self.world, self.info, self.broken_until_s = world, world.info, 0
        self.enabled = False
        self.discharges, self.read = [], 0
        """Those that nobody asked this run of the driver for, and how many of them it has read."""

    def fault(self):
        return "broken" * (self.world.true_s < self.broken_until_s)

    def set_armed(self, armed):
        self.enabled = armed
        if armed and self.fault():
            self.world.evidence.stops.append((self.world.true_s, 0))

    def unasked(self):
        self.read = len(self.discharges)
        return self.read

    def fire(self, fire_s, target, sham):
        world = self.world
        if world.pulse_chance(0.01):
            raise RefusedError("recharging")
        world.evidence.fired.append(Fired(fire_s - world.offset_s, target, round(target.y_mm)))
        if world.pulse_chance(0.02):
            self.fail(fire_s)
        return fire_s

    def fire_pattern(self, fire_s, pattern, sham):
        world = self.world
        self.fire(fire_s, pattern.targets[0], sham)
        for offset_s, target in zip(pattern.offsets_s[1:], pattern.targets[1:], strict=True):
            if world.pulse_chance(0.01):
                self.fail(fire_s)
            world.evidence.fired.append(Fired(fire_s + offset_s - world.offset_s, target, round(target.y_mm), True))
        return fire_s

    def trigger_nerve(self, at_s):
        self.world.evidence.triggers.append(at_s - self.world.offset_s)

    def fail(self, at_s):
        self.world.evidence.stops.append((at_s - self.world.offset_s, 1e-4))
        self.world.evidence.halts.append((at_s - self.world.offset_s + 1e-5, 1e-4))
        raise OSError("no confirmation")


class Disk(Ledger):
    def __init__(self, world):
        self.world, self.entry = world, Entry(pulses=0, last_unix_s=None, armed=False)
        self.noted = {}

    def counts(self):
        return self.entry.counts()

    def note_patterns(self, counts, approved):
        self.noted = {"patterns": list(counts.items()), "approved": list(approved)}

    def spent(self):
        spent = self.entry.spent(self.world.now_s, self.world.true_s)
        self.note_patterns(self.counts(), [])
        self.store(*spent, armed=False)
        return spent

    def store(self, pulses, last_s, *, armed):
        self.entry = Entry(
            pulses=pulses, last_unix_s=last_s - self.world.offset_s if last_s > -math.inf else None, armed=armed
        ).replace(**self.noted)
