"""The matched filter as a measure. It keeps the stage's trials, and scores them all again after each."""

from collections.abc import Iterable

import numpy as np

from closedloop.core.arrays import Array
from closedloop.core.channels import Stream
from closedloop.core.errors import InputError
from closedloop.core.records import Values
from closedloop.core.rest import Rest
from closedloop.dsp import head
from closedloop.dsp.filters import block_means
from closedloop.measures.base import Measurement
from closedloop.measures.tep.matched.bins import Bins
from closedloop.measures.tep.matched.filter import Cleaned, MatchedFilter
from closedloop.measures.tep.settings import TepSettings
from closedloop.stages.epoch import Epoch

TOO_NOISY = "times the usual noise"
_FEWEST_CHANNELS = 3
_LOWEST_RATE_HZ = 100.0


class MatchedTep:
    """The size of the early TEP in all channels together."""

    needs: tuple[int, ...] = ()
    filter: MatchedFilter

    def __init__(self, settings: TepSettings, site: str, stream: Stream) -> None:
        if not head.has_position(site):
            setting = "tep.channel" if site == settings.channel else "target.site"
            raise InputError(f"{setting}: the matched filter needs the coil's site as a 10-05 name, not {site!r}")
        if stream.rate_hz < _LOWEST_RATE_HZ:
            raise InputError(f"the matched filter needs {_LOWEST_RATE_HZ:g} Hz; {stream.name!r} has {stream.rate_hz:g}")
        self._settings, self._site, self._stream = settings, site, stream
        self.bins = Bins.of(settings, stream.rate_hz)
        self.window_s = self.bins.window_s
        self.channels = self._placed(frozenset())
        self._rest: Rest | None = None
        self._binned: dict[int, Array] = {}
        self._trials: dict[int, Cleaned] = {}
        self._left_out: frozenset[int] = frozenset()

    def prepare(self, rest: Rest, bad: frozenset[int]) -> None:
        channels = self._placed(bad)
        if rest is self._rest and channels == self.channels:
            return
        step = round(self.bins.step * rest.stream.rate_hz / self._stream.rate_hz)
        resting = block_means(rest.samples[:, channels].astype(float), step)
        labels = [self._stream.channels[index] for index in channels]
        self.filter = MatchedFilter(resting, labels, self._site, self.bins, self._settings)
        self._rest, self.channels = rest, channels
        self._clean_again()

    def leave_out(self, attempts: frozenset[int]) -> dict[int, tuple[float, float]]:
        """Their samples are kept, so that they can be taken back."""
        self._left_out = attempts
        self._clean_again()
        return self._scores()

    def _clean_again(self) -> None:
        kept = [attempt for attempt in self._binned if attempt not in self._left_out]
        self._trials = {attempt: self.filter.clean(self._binned[attempt][self.channels]) for attempt in kept}

    def measure(self, epoch: Epoch, settings: TepSettings) -> Measurement:
        binned = self._bin(epoch)
        missing = np.count_nonzero(~np.isfinite(binned[self.channels]).all(axis=1))
        if 3 * missing > len(self.channels):
            return Measurement(None, f"{missing} channels are flat or invalid")
        trials = self._trials | {epoch.attempt: self.filter.clean(binned[self.channels])}
        scores = self.filter.score(list(trials.values()))
        values: Values = {"tep_uv": float(scores.sizes_uv[-1]), "tep_sd_uv": float(scores.sd_uv[-1])}
        if (factor := scores.sd_uv[-1] / np.median(scores.sd_uv)) > settings.reject_factor:
            return Measurement(None, f"{factor:.0f} {TOO_NOISY}", values)
        self._binned[epoch.attempt], self._trials = binned, trials
        pairs = zip(scores.sizes_uv.tolist(), scores.sd_uv.tolist(), strict=True)
        return Measurement(float(scores.sizes_uv[-1]), "", values, dict(zip(trials, pairs, strict=True)))

    def recall(self, epochs: Iterable[Epoch]) -> dict[int, tuple[float, float]]:
        """Keep trials that were measured before, and score them together once."""
        for epoch in epochs:
            binned = self._binned[epoch.attempt] = self._bin(epoch)
            self._trials[epoch.attempt] = self.filter.clean(binned[self.channels])
        return self._scores()

    def _scores(self) -> dict[int, tuple[float, float]]:
        if not self._trials:
            return {}
        scores = self.filter.score(list(self._trials.values()))
        return dict(zip(self._trials, zip(scores.sizes_uv.tolist(), scores.sd_uv.tolist(), strict=True), strict=True))

    def _bin(self, epoch: Epoch) -> Array:
        binned = self.bins.cut(epoch.data, epoch.zero)
        binned[list(epoch.bad)] = np.nan
        return binned

    def _placed(self, bad: frozenset[int]) -> list[int]:
        stream = self._stream
        placed = [
            index for index in stream.of_kind("eeg") if index not in bad and head.has_position(stream.channels[index])
        ]
        if len(placed) < _FEWEST_CHANNELS:
            raise InputError(
                f"the matched filter needs {_FEWEST_CHANNELS} good EEG channels with 10-05 names; "
                f"{stream.name!r} has {len(placed)}"
            )
        return placed
