"""What every calibration finds, whatever the stages after it need."""

from dataclasses import dataclass, field

from closedloop.core.errors import InputError
from closedloop.core.rest import Rest
from closedloop.stages.quality import dead_channels, noisy_channels


@dataclass
class Calibration:
    """Resting EEG, with its bad channels and its usual size."""

    rest: Rest
    bad: dict[int, str]
    spread_uv: float = 0.0
    """A typical channel's SD."""
    silent: bool = False
    """Every EEG channel is flat."""
    warnings: list[str] = field(default_factory=list)

    @property
    def good(self) -> list[int]:
        return self.rest.stream.good_eeg(self.bad)


def calibrate(rest: Rest, *, known_bad: frozenset[int], required: set[int], may_be_flat: bool) -> Calibration:
    """The protocol names the `required` channels: noise in one is a warning, and the choice stays the operator's."""
    (dead, spread_uv), eeg = dead_channels(rest), rest.stream.of_kind("eeg")
    calibration = Calibration(rest, dict.fromkeys(sorted(known_bad), "left out") | dead, spread_uv)
    if eeg and len(dead) == len(eeg):
        if set(dead.values()) != {"flat"} or not may_be_flat:
            raise InputError(f"every EEG channel of {rest.stream.name!r} is flat or not a number")
        warning = "the EEG is flat in every channel, which only the simulated coil accepts"
        return Calibration(rest, {}, silent=True, warnings=[warning])
    for index, reason in noisy_channels(rest, calibration.good).items():
        if index in required:
            calibration.warnings.append(f"{rest.stream.channels[index]} is noisy, and the protocol depends on it")
        else:
            calibration.bad[index] = reason
    return calibration
