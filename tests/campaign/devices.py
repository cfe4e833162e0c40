"""A stimulator with no guard of its own, and a disk that outlives the driver."""

import math

from closedloop.core.limits import DeviceInfo, Limits
from closedloop.safety.device import Device, Ledger, RefusedError
from drivers.ledger import Entry
from tests.campaign.checker import Fired


def describe(limits):
    return DeviceInfo(
        name="coil", simulated=False, intensity_unit="", max_intensity=100, reach_mm=18, limits=Limits(**limits)
    )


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
            world.evidence.stops.append((fire_s - world.offset_s, 1e-4))
            raise OSError("no confirmation")
        return fire_s


class Disk(Ledger):
    def __init__(self, world):
        self.world, self.entry = world, Entry(pulses=0, last_unix_s=None, armed=False)

    def spent(self):
        spent = self.entry.spent(self.world.now_s, self.world.true_s)
        self.store(*spent, armed=False)
        return spent

    def store(self, pulses, last_s, *, armed):
        self.entry = Entry(
            pulses=pulses, last_unix_s=last_s - self.world.offset_s if last_s > -math.inf else None, armed=armed
        )
