"""How well each electrode sits, judged from a few seconds of its signal against the amplifier's reference."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import signal

from closedloop.core.arrays import Array
from closedloop.core.channels import Stream

Grade = Literal["flat", "poor", "fair", "good", "unknown", "bad"]
WORST_FIRST: tuple[Grade, ...] = ("flat", "poor", "fair", "bad", "unknown", "good")
GRADED_S = 4.0
_RATE_HZ = 250.0
_PIECE_S = 0.5
_PULSE_S = (-0.01, 0.1)
_MAINS_HZ = (50, 60)
_NOISE_HZ = (20.0, 100.0)
# Above the first a channel is fair, and above the second poor.
_LIMITS = {"noise": (10.0, 20.0), "mains": (10.0, 20.0), "offset": (25.0, 50.0)}
_SWING_FACTOR, _SWING_UV = 4.0, (50.0, 200.0)
_FLAT_UV = 0.05


@dataclass(frozen=True)
class ChannelGrade:
    """One EEG channel's grade, and the figures behind it. A figure that cannot be measured is None."""

    label: str
    """The channel's label."""
    grade: Grade
    """How well the electrode sits. It is `bad` if the channel is marked so, whatever its signal."""
    causes: tuple[str, ...] = ()
    """What keeps it from being good, with the worst first: `noise`, `mains`, `offset`, `swings`, or why it is not
    graded."""
    noise_uv: float | None = None
    """The RMS from 20 to 100 Hz, without the mains."""
    mains_uv: float | None = None
    """The amplitude at `mains_hz`."""
    mains_hz: int | None = None
    """This is 50 or 60, whichever stands out more over the cap."""
    offset_mv: float | None = None
    """The channel's DC offset."""

    @property
    def verdict(self) -> str:
        """The grade and its causes as text, such as `poor: noise, mains`."""
        return f"{self.grade}: {', '.join(self.causes)}" if self.causes else self.grade

    @property
    def figures(self) -> tuple[str, ...]:
        """The noise, the mains and the offset as texts, for a table."""
        values = self.noise_uv, self.mains_uv, self.offset_mv
        return tuple("–" if each is None else f"{each:z.{int(abs(each) < 100)}f}" for each in values)


def block_step(stream: Stream) -> int:
    """How many samples are averaged into one, for a rate that is enough to look at."""
    return max(1, int(stream.rate_hz // _RATE_HZ))


def grade_channels(
    stream: Stream, means: Array, pulses_s: Sequence[float] = (), bad: Mapping[str, str] | None = None
) -> list[ChannelGrade]:
    """Of the EEG channels, in order. `means` are µV in blocks of `block_step`; `pulses_s` count from the first.

    Each figure is a median over half seconds, so a blink or a pulse that is not on the record yet does not move it.
    """
    eeg, step, bad = stream.of_kind("eeg"), block_step(stream), bad or {}
    labels, rate_hz = [stream.channels[index] for index in eeg], stream.rate_hz / step
    pieces = _pieces(np.asarray(means, float)[:, eeg], rate_hz, pulses_s)
    if len(pieces) < 3 or not eeg:
        return [
            ChannelGrade(label, "bad", (bad[label],)) if label in bad else ChannelGrade(label, "unknown")
            for label in labels
        ]
    broken = np.asarray(~np.isfinite(means[:, eeg]).all(axis=0))
    pieces[..., broken] = 0.0
    noise_uv, mains_uv, mains_hz = _noise_and_mains(pieces, rate_hz, step)
    offset_mv, size_uv = np.median(pieces.mean(axis=1), axis=0) / 1e3, np.median(pieces.std(axis=1), axis=0)
    swing_uv = np.sqrt(np.maximum(size_uv**2 - noise_uv**2 - mains_uv**2 / 2, 0))
    most_uv = np.clip(_SWING_FACTOR * np.median(swing_uv), *_SWING_UV)
    grades = []
    for row, label in enumerate(labels):
        noise, mains, offset = float(noise_uv[row]), float(mains_uv[row]), float(offset_mv[row])
        grade, causes = _judge({"noise": noise, "mains": mains, "offset": abs(offset)}, swing_uv[row] > most_uv)
        if label in bad:
            grade, causes = "bad", (bad[label],)
        elif size_uv[row] < _FLAT_UV:
            grade, causes = "flat", ("missing samples",) if broken[row] else causes
        figures = () if broken[row] else (noise, mains if mains_hz else None, mains_hz, offset)
        grades.append(ChannelGrade(label, grade, causes, *figures))
    return grades


def _judge(values: dict[str, float], swings: bool) -> tuple[Grade, tuple[str, ...]]:
    levels = {name: sum(value > limit for limit in _LIMITS[name]) for name, value in values.items()}
    levels["swings"] = 2 * int(swings)
    grades: tuple[Grade, ...] = ("good", "fair", "poor")
    causes = sorted((name for name in levels if levels[name]), key=lambda name: -levels[name])
    return grades[max(levels.values())], tuple(causes)


def _pieces(data: Array, rate_hz: float, pulses_s: Sequence[float]) -> Array:
    """`(pieces, times, channels)`: those that hold no pulse. They overlap by half."""
    length = max(4, round(_PIECE_S * rate_hz))
    starts = [
        start
        for start in range(len(data) - length, -1, -(length // 2))
        if not any(start / rate_hz - _PULSE_S[1] < at_s < (start + length) / rate_hz - _PULSE_S[0] for at_s in pulses_s)
    ]
    return np.array([data[start : start + length] for start in starts])


def _noise_and_mains(pieces: Array, rate_hz: float, step: int) -> tuple[Array, Array, int | None]:
    length = pieces.shape[1]
    time_s, window = np.arange(length) / rate_hz, signal.get_window("hann", length)
    tapered = signal.detrend(pieces, axis=1) * window[:, None]

    def kept(hz: Array | int) -> Array:
        """The share of a sine that a block's mean keeps."""
        return np.asarray(np.sinc(hz / rate_hz) / np.sinc(hz / rate_hz / step))

    def amplitude(hz: int) -> Array:
        sums = np.abs(np.exp(2j * np.pi * hz * time_s) @ tapered)
        return np.asarray(np.median(sums, axis=0) * 2 / window.sum() / kept(hz))

    hums = {hz: amplitude(hz) for hz in _MAINS_HZ if hz + 2 < rate_hz / 2}
    # Against its neighbours, since the EEG itself is stronger at 50 Hz than at 60.
    mains_hz = max(hums, key=lambda hz: (2 * hums[hz] - amplitude(hz - 5) - amplitude(hz + 5)).sum(), default=None)
    frequency_hz = np.fft.rfftfreq(length, 1 / rate_hz)
    band = used = (frequency_hz >= _NOISE_HZ[0]) & (frequency_hz <= _NOISE_HZ[1])
    if mains_hz:
        used = band & (np.abs(frequency_hz - mains_hz) > 5) & (np.abs(frequency_hz - 2 * mains_hz) > 5)
    power = np.abs(np.fft.rfft(tapered, axis=1)[:, used] / kept(frequency_hz[used])[:, None]) ** 2
    # The bins that were left out count as the others do.
    variance = power.sum(axis=1) * band.sum() / max(used.sum(), 1) * 2 / length / (window**2).sum()
    noise_uv = np.sqrt(np.median(variance, axis=0))
    return noise_uv, hums[mains_hz] if mains_hz else np.zeros_like(noise_uv), mains_hz
