"""A MagVenture's twin, dual and burst modes: which unit has them, and their bytes."""

import struct
from dataclasses import dataclass
from typing import Literal, Self

from closedloop.core.patterns import Ability, Pattern
from drivers.forms import ANY_RATIO, LONGEST_S, OTHER, SINGLE, Form, Powers, gap_tenths_ms

PairMode = Literal["dual", "twin"]
STANDARD, TWIN, DUAL = 0, 2, 3  # modes
MONOPHASIC, BIPHASIC, BURST = 0, 1, 3  # waveforms
LONGEST_BURST = 5
_WITH_PAIRS, _WITH_BURSTS = (2, 3), (1, 3)  # of the models 0 R30, 1 X100, and 2 and 3 the same with MagOption
_RATIO_STEP, _HIGHEST_RATIO = 5, 500  # B/A, in %
# In 0.1 ms. The unit tells an interval by its place in one of these.
_BURST_GAPS = (*range(1000, 200, -10), *range(200, 100, -5), *range(100, 4, -1))
_PAIR_GAPS = (*range(30000, 10000, -1000), *range(10000, 5000, -500), *range(5000, 1000, -100), *_BURST_GAPS[:-5])


@dataclass(frozen=True)
class Panel:
    """The unit's answer when it is asked for its mode."""

    model: int
    mode: int
    direction: int
    waveform: int
    burst_pulses: int
    gap_place: int
    ratio_percent: int

    @classmethod
    def parse(cls, payload: bytes) -> Self:
        model, mode, direction, waveform, fewer, place, ratio_place = struct.unpack_from("<5BHB", payload, 2)
        ratio_percent = _HIGHEST_RATIO - _RATIO_STEP * ratio_place
        return cls(model, mode, direction, waveform, LONGEST_BURST - fewer, place, ratio_percent)

    @property
    def form(self) -> Form:
        place, bursts = self.gap_place, self.waveform == BURST
        if self.mode == STANDARD and not bursts:
            return SINGLE
        if self.mode == STANDARD and place < len(_BURST_GAPS):
            return Form("burst", self.burst_pulses, _BURST_GAPS[place])
        if bursts or self.mode not in (TWIN, DUAL) or place >= len(_PAIR_GAPS):
            return OTHER
        if self.mode == TWIN:
            return Form("twin", 2, _PAIR_GAPS[place], self.ratio_percent)
        return Form("dual", 2, _PAIR_GAPS[place])

    def abilities(self, pairs: PairMode) -> tuple[Ability, ...]:
        """A burst is biphasic, so a threshold that was found with another waveform would not hold for it."""
        slower = ((0.01, 0.02, 0.0005), (0.02, 0.1, 0.001))
        pair = Ability(
            name=pairs,
            timed_by="device",
            pulses=(2, 2),
            gaps_s=((0.002 if self.waveform == MONOPHASIC else 0.001, 0.01, 0.0001), *slower, (0.1, LONGEST_S, 0.01)),
            longest_s=LONGEST_S,
            ratio=(0.2, 5.0) if pairs == "twin" else ANY_RATIO,
        )
        burst = Ability(
            name="burst",
            timed_by="device",
            pulses=(2, LONGEST_BURST),
            gaps_s=((0.0005, 0.01, 0.0001), *slower),
            longest_s=LONGEST_S,
            even=True,
        )
        return (pair,) * (self.model in _WITH_PAIRS) + (burst,) * (self.model in _WITH_BURSTS and self.is_biphasic)

    @property
    def is_biphasic(self) -> bool:
        return self.waveform in (BIPHASIC, BURST)

    def request(self, form: Form) -> bytes:
        """What follows `09 01` to set that form. The current's direction and the pulse's shape stay as they are."""
        mode = {"twin": TWIN, "dual": DUAL}.get(form.mode, STANDARD)
        waveform = BURST if form.mode == "burst" else BIPHASIC if self.is_biphasic else self.waveform
        # Values that do not act in this form must still be in range.
        fewer, gap, ratio = LONGEST_BURST - max(2, form.pulses), form.gap_tenths_ms or 100, form.second or 100
        return struct.pack(">5B2H", self.model, mode, self.direction, waveform, fewer, gap, ratio)


def setup_for(pattern: Pattern, ability: Ability) -> tuple[Form, Powers]:
    """Twin's ratio is rounded down, so that its second pulse is never stronger than commanded."""
    first, second = (round(each.intensity) for each in pattern.targets[:2])
    gap = gap_tenths_ms(pattern)
    if ability.name == "dual":
        return Form("dual", 2, gap), (first, second)
    if ability.name == "twin":
        return Form("twin", 2, gap, 100 * second // (_RATIO_STEP * max(1, first)) * _RATIO_STEP), (first,)
    return Form("burst", len(pattern.offsets_s), gap), (first,)
