"""Is this resting EEG usable, and which channels are not?"""

import numpy as np
from scipy import signal

from closedloop.core.arrays import Array
from closedloop.core.errors import InputError
from closedloop.core.rest import Rest

_PLAUSIBLE_UV = (0.02, 2000.0)
_MOST_INVALID = 0.2
_NOISE_BAND_HZ = (20.0, 45.0)
_NOISE_FACTOR, _NOISE_UV = 6.0, 10.0
_SPREAD_FACTOR, _SPREAD_UV = 8.0, 100.0


def _pieces(rest: Rest) -> Array:
    """Quarter seconds, `(pieces, times, channels)`, without those that hold a gap."""
    length = min(len(rest.samples), max(2, round(rest.stream.rate_hz / 4)))
    pieces = rest.samples[: len(rest.samples) // length * length].reshape(-1, length, rest.samples.shape[1])
    whole = ~np.any(np.isnan(pieces).all(axis=2), axis=1)
    return np.nan_to_num(pieces[whole][:: 1 + len(pieces) // 200] if whole.any() else pieces, posinf=0, neginf=0)


def dead_channels(rest: Rest) -> tuple[dict[int, str], float]:
    """EEG channels that are flat or not numbers, and the others' typical SD. Refuses an implausible scale."""
    eeg = rest.stream.of_kind("eeg")
    # Medians over short pieces, which offsets, drift and blinks hardly move.
    spread = np.median(_pieces(rest).std(axis=1, dtype=float), axis=0)
    finite = np.isfinite(rest.samples[:, eeg]).mean(axis=0)
    invalid = dict(zip(eeg, 1 - finite / max(finite.max(initial=0), 1e-9), strict=True))  # gaps hit all alike
    live = [index for index in eeg if spread[index] > 0]
    typical_uv = float(np.median(spread[live])) if live else 0.0
    if live and not _PLAUSIBLE_UV[0] <= typical_uv <= _PLAUSIBLE_UV[1]:
        raise InputError(
            f"the EEG of {rest.stream.name!r} varies by {typical_uv:.3g} µV, which no scalp does; "
            "set eeg.unit to the unit that the amplifier really sends"
        )
    flat = {index: "flat" for index in eeg if spread[index] <= 1e-3 * typical_uv}
    return flat | {index: "not a number" for index in eeg if invalid[index] > _MOST_INVALID}, typical_uv


def noisy_channels(rest: Rest, good: list[int]) -> dict[int, str]:
    """Far noisier than the others above the rhythms, or far larger than any rhythm."""
    if len(good) < 4:
        return {}
    pieces = _pieces(rest)[..., good].astype(float)
    frequency_hz, power = signal.periodogram(pieces, rest.stream.rate_hz, "hann", axis=1)
    band = (frequency_hz >= _NOISE_BAND_HZ[0]) & (frequency_hz <= _NOISE_BAND_HZ[1])
    noise_uv = np.sqrt(np.median(power[:, band].sum(axis=1), axis=0) * frequency_hz[1])
    spread_uv = np.median(pieces.std(axis=1), axis=0)
    noisy = noise_uv > max(_NOISE_UV, _NOISE_FACTOR * np.median(noise_uv))
    noisy |= spread_uv > max(_SPREAD_UV, _SPREAD_FACTOR * np.median(spread_uv))
    return {good[index]: "noisy" for index in np.flatnonzero(noisy)}
