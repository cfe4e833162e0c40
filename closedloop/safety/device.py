"""What the driver's interlock needs of a stimulator, and of whatever remembers its pulses."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, Self

from closedloop.core.errors import ClosedLoopError
from closedloop.core.limits import DeviceInfo, Limits
from closedloop.core.model import Model
from closedloop.core.patterns import Pattern
from closedloop.core.target import Target
from closedloop.core.validation import validate

UNASKED_FAULT = "it gave a discharge that nobody asked for"


class RefusedError(ClosedLoopError):
    """A driver raises this when it is certain that nothing fired.

    The pulse is reported as `refused`, and does not count against the budget. The driver also disarms, unless `late`
    is set. If there is any chance that the coil discharged, raise another exception instead.

    Args:
        reason: Why nothing fired. The operator sees it, and it is stored with the trial.
        late: Set this if only the moment was missed, for example because the stimulator was still charging. The
            driver then stays armed, and the session tries again with a new pulse. Once part of a pattern has been
            given, or a nerve stimulated, the driver disarms all the same.
    """

    def __init__(self, reason: str, *, late: bool = False) -> None:
        super().__init__(reason)
        self.late = late
        """Whether only the moment was missed, so that the driver may stay armed."""


class DeviceSettings(Model):
    """The base class of a driver's settings.

    Add a field for each setting, as in any pydantic model. A string on the line after a field describes it. Unknown
    keys are refused, so that a misspelt limit cannot go unnoticed.
    """

    limits: Limits = Limits()
    """The lab's limits for this driver, as a `[limits]` table. Pass them on as `DeviceInfo.limits`."""

    @classmethod
    def read(cls, settings: Mapping[str, Any]) -> Self:
        """Check the dictionary that a `Device` is made with.

        Args:
            settings: The content of the driver's file, with the changes from `--set`.

        Returns:
            An instance of this class.

        Raises:
            InputError: A setting is missing, unknown or wrong. The message names it.
        """
        return validate(cls, settings)


class Device(ABC):
    """The base class of a driver, which translates commands for one kind of stimulator.

    Register the subclass as an entry point in the group `closedloop.drivers`. `closedloop driver NAME FILE` then
    calls it with one argument: a dictionary of the settings in `FILE` and in `--set`, which `DeviceSettings` can
    check. The constructor must set `info` and leave the stimulator disabled. It raises `InputError` if a setting is
    wrong or the stimulator is absent.

    Only `fire` is required. The driver process checks the limits, keeps the schedule, watches the daemon's heartbeat
    and counts the pulses, so the subclass does none of that. [Writing a driver](writing-a-driver.md) builds one.

    One thread calls all the methods, and it cannot hear a disarm while it is inside one. Only the constructor,
    `close` and the methods that fire may therefore wait for the stimulator. Only the constructor, the methods that
    fire and `trigger_nerve` may raise an exception: one from any other method ends the driver. Report a problem
    through `fault` instead. All times are in seconds on LSL's clock, `pylsl.local_clock()`.
    """

    info: DeviceInfo
    """What the stimulator can do, and the lab's limits for it. Set it in the constructor, and never change it."""

    @abstractmethod
    def fire(self, fire_s: float, target: Target, sham: bool) -> float:
        """Give one pulse, and return its time.

        It is called only while the driver is armed, the pulse is within the limits, and `fault` and `unready` have
        just returned nothing. The call comes `info.handover_s` before `fire_s`. With the default of 0, fire at once.

        If `info.confirms` is true, wait for the stimulator's word that it has discharged. Otherwise return as soon as
        the trigger is out. Either way, return or raise within 0.3 s, since nothing interrupts a call that blocks.

        Args:
            fire_s: When the pulse is due, in seconds on LSL's clock.
            target: The intensity, in `info.intensity_unit`, and the place and orientation if the device steers them.
            sham: Whether to fire the sham coil. It is always false unless `info.sham_coil` is set.

        Returns:
            When the pulse was given, in seconds on LSL's clock, to within `info.timing_s`. This is not the time at
            which the confirmation came. A value more than 0.5 s from `fire_s` is treated like an exception.

        Raises:
            RefusedError: It is certain that nothing fired.
            Exception: Any other exception means that the outcome is unknown. The pulse is reported as `unconfirmed`,
                counts as given and is never sent again, and the driver disarms.
        """

    def fire_pattern(self, fire_s: float, pattern: Pattern, sham: bool) -> float:
        """Give a whole pattern that the stimulator times by itself.

        It is called in place of `fire` for a pattern that fits an `Ability` with `timed_by="device"`. If
        `info.confirms` is true, wait until every pulse is confirmed. Return within about 0.3 s, since the driver hears
        nothing meanwhile. By default it refuses.

        Args:
            fire_s: When the first pulse is due, in seconds on LSL's clock.
            pattern: Each pulse's offset from the first, in seconds, and its target.
            sham: Whether to fire the sham coil.

        Returns:
            When the first pulse was given, in seconds on LSL's clock.

        Raises:
            RefusedError: It is certain that no pulse at all fired. After any other exception the whole pattern counts
                as given, and the driver disarms.
        """
        raise RefusedError(f"the {self.info.name} driver cannot time a pattern")

    def fire_next(self, fire_s: float, target: Target, sham: bool) -> float:
        """Give the second or a later pulse of a pattern that the host times.

        For an `Ability` with `timed_by="host"`, `fire` gives the first pulse and this method each later one. Each
        call must return before the next is due. `unready` is not asked in between. By default it calls `fire`.

        Args:
            fire_s: When this pulse is due, in seconds on LSL's clock.
            target: This pulse's target.
            sham: Whether to fire the sham coil.

        Returns:
            When this pulse was given, in seconds on LSL's clock.

        Raises:
            Exception: Any exception ends the pattern and disarms. The whole pattern counts as given.
        """
        return self.fire(fire_s, target, sham)

    def trigger_nerve(self, at_s: float) -> None:
        """Send one trigger to a nerve stimulator, at once.

        It is called only if `info.nerve_clear_s` is set. By default it refuses.

        Args:
            at_s: The present time, at which the trigger is due, in seconds on LSL's clock.

        Raises:
            RefusedError: It is certain that no trigger was sent. Any other exception disarms.
        """
        raise RefusedError(f"the {self.info.name} driver has no output for a nerve stimulator")

    def fault(self) -> str:
        """Say what is wrong with the stimulator now.

        While the driver is armed, this is called about every 20 ms and just before each pulse, so answer from what you
        already know. A fault disarms the driver, and the operator cannot arm again while it lasts. Silence from the
        stimulator and a lost port are faults too.

        Returns:
            A few words for the operator, such as `"the coil is too hot"`, or an empty string if all is well.
        """
        return ""

    def unasked(self) -> int:
        """Count the discharges that the stimulator has reported and that the driver did not ask for.

        An example is a pulse from the button on the coil. This is called about every 20 ms, armed or not. When the
        count rises, the driver disarms, takes the discharges from its budget and starts the least interval again.

        Returns:
            The running total since this object was made. It must never fall. The default is always 0.
        """
        return 0

    def set_armed(self, armed: bool) -> None:
        """Begin to enable or disable the stimulator, without waiting for it.

        It is called with true when the operator arms, and with false at every disarm, even if the driver was not
        armed. So the same value may come twice. It is not called at the start. Until the stimulator is enabled,
        `unready` should say so.

        Args:
            armed: Whether the stimulator should be enabled.
        """
        return

    def expect(self, targets: Sequence[Target]) -> None:
        """Take note of targets that the session may ask for, if a new one takes the stimulator long to work out.

        It is called after arming, if `info.prepares` is set. The list is only a hint, so other targets may come too.

        Args:
            targets: Up to 1,000 targets, all within the limits.
        """
        return

    def prepare(self, target: Target) -> None:
        """Begin to set the stimulator to the next pulse's target, without waiting for it.

        It is called only while the driver is armed, and only if `info.prepares` is set. It is called again about every
        0.1 s until `unready` returns nothing, so a second call with the same target must do no harm.

        Args:
            target: The next pulse's target. It is within the limits and on `info.grid`.
        """
        return

    def unready(self, target: Target) -> str:
        """Say what must still happen before the stimulator could fire at a target.

        If `info.prepares` is set, the session holds its pulse back until this returns nothing, and disarms if that
        takes longer than `timing.stall_s`. Every device is also asked just before `fire`. A pulse for which it is not
        ready then is refused, and the driver stays armed.

        Args:
            target: The next pulse's target.

        Returns:
            Words that complete "waiting for", such as `"the capacitor to charge"`, or an empty string if it is ready.
        """
        return ""

    def expect_patterns(self, patterns: Sequence[Pattern]) -> None:
        """Take note of patterns that the session may ask for, as `expect` does for single pulses.

        Args:
            patterns: Up to 1,000 patterns, all approved. The list may be empty.
        """
        return

    def prepare_pattern(self, pattern: Pattern) -> None:
        """Begin to set the stimulator to a pattern, without waiting for it.

        It is called in place of `prepare`. A later `prepare` must bring the stimulator back to single pulses. By
        default it prepares the first pulse's target.

        Args:
            pattern: The next pattern. It is approved, and fits one of `info.abilities`.
        """
        self.prepare(pattern.targets[0])

    def unready_for(self, pattern: Pattern) -> str:
        """Say what must still happen before the stimulator could give a pattern.

        It is called in place of `unready`. By default it asks `unready` about the first pulse's target.

        Args:
            pattern: The next pattern.

        Returns:
            Words that complete "waiting for", or an empty string if it is ready.
        """
        return self.unready(pattern.targets[0])

    def close(self) -> None:
        """Disable the stimulator and release its port.

        It is called once when the driver ends, also after Ctrl-C or an exception. It is not called if the constructor
        failed, or if the process was killed.
        """
        return


class Ledger:
    """The budget and the last pulse's time. This one forgets them, as the simulated coil does."""

    problem = ""
    """Why the last `store` failed."""

    def spent(self) -> tuple[int, float]:
        """The pulses before this run, and when the last may have been."""
        return 0, -math.inf

    def counts(self) -> Mapping[tuple[int, ...], int]:
        """How often each pattern was given before this run, by its key."""
        return {}

    def note_patterns(self, counts: Mapping[tuple[int, ...], int], approved: Sequence[tuple[int, ...]]) -> None:
        """For the next `store`. While armed, any of the approved may be given once more."""

    def store(self, pulses: int, last_s: float, *, armed: bool) -> None:
        """While `armed`, one more pulse may be given before the next call."""
