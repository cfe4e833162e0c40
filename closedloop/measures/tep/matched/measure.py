"""The matched filter as a measure. It learns from a stage's first trials, and scores them again as it does."""

from collections.abc import Iterable

import numpy as np

from closedloop.core.arrays import Array
from closedloop.core.channels import Stream
from closedloop.core.errors import InputError
from closedloop.core.records import Values
from closedloop.core.rest import Rest
from closedloop.core.target import Target
from closedloop.dsp import head
from closedloop.dsp.filters import block_means
from closedloop.measures.base import Measurement
from closedloop.measures.tep.matched.bins import Bins
from closedloop.measures.tep.matched.filter import Cleaned, MatchedFilter
from closedloop.measures.tep.matched.scoring import Scoring
from closedloop.measures.tep.settings import TepSettings
from closedloop.stages.epoch import Epoch
from closedloop.stages.scores import Scores

TOO_NOISY = "times the usual noise"
_FEWEST_CHANNELS = 3
_LOWEST_RATE_HZ = 100.0
_ALWAYS_FITTED, _REFIT_EVERY, _MOST_FITTED = 40, 10, 120


def _fitted(count: int) -> int:
    """How many of that many trials the template comes from. By 120 it has settled, and the cost stops growing."""
    return count if count <= _ALWAYS_FITTED else min(_MOST_FITTED, count - count % _REFIT_EVERY)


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
        self._binned: dict[int, tuple[Array, Target]] = {}
        self._left_out: frozenset[int] = frozenset()
        self._count = 0
        """Of the trials that are not left out."""
        self._first: dict[int, Cleaned] = {}
        """Those of them that a fit may use."""
        self._scoring: Scoring | None = None
        self._unsaid: Scores = {}
        """Scores that a new filter has changed, and that come out with the next trial's."""

    def prepare(self, rest: Rest, bad: frozenset[int]) -> None:
        channels = self._placed(bad)
        if rest is self._rest and channels == self.channels:
            return
        step = round(self.bins.step * rest.stream.rate_hz / self._stream.rate_hz)
        resting = block_means(rest.samples[:, channels].astype(float), step)
        labels = [self._stream.channels[index] for index in channels]
        self.filter = MatchedFilter(resting, labels, self._site, self.bins, self._settings)
        self._rest, self.channels = rest, channels
        self._unsaid = self._score_all()

    def leave_out(self, attempts: frozenset[int]) -> Scores:
        """Their samples are kept, so that they can be taken back."""
        self._left_out = attempts
        return self._score_all()

    def measure(self, epoch: Epoch, settings: TepSettings) -> Measurement:
        binned = self._bin(epoch)
        missing = np.count_nonzero(~np.isfinite(binned[self.channels]).all(axis=1))
        if 3 * missing > len(self.channels):
            return Measurement(None, f"{missing} channels are flat or invalid")
        trial, count = self._clean(binned, epoch.target), self._count + 1
        if self._scoring and _fitted(count) < count:
            scoring, scores = self._scoring, {epoch.attempt: self._scoring.later(trial)}
        else:
            scoring = Scoring(self.filter, [*self._first.values(), trial])
            scores = dict(zip([*self._first, epoch.attempt], scoring.scores, strict=True))
        score = scores[epoch.attempt]
        values: Values = {"tep_uv": score.response, "tep_sd_uv": score.sd}
        if (factor := score.sd / np.median([each.sd for each in scoring.scores])) > settings.reject_factor:
            return Measurement(None, f"{factor:.0f} {TOO_NOISY}", values)
        self._binned[epoch.attempt], self._count, self._scoring = (binned, epoch.target), count, scoring
        if count < _MOST_FITTED:
            self._first[epoch.attempt] = trial
        scores, self._unsaid = self._unsaid | scores, {}
        return Measurement(score.response, "", values, scores)

    def recall(self, epochs: Iterable[Epoch]) -> Scores:
        """Keep trials that were measured before, and score them together once."""
        self._binned |= {epoch.attempt: (self._bin(epoch), epoch.target) for epoch in epochs}
        return self._score_all()

    def _score_all(self) -> Scores:
        kept = [attempt for attempt in self._binned if attempt not in self._left_out]
        self._first = {attempt: self._clean(*self._binned[attempt]) for attempt in kept[:_MOST_FITTED]}
        self._count, self._scoring, self._unsaid, fitted = len(kept), None, {}, _fitted(len(kept))
        if not kept:
            return {}
        scoring = self._scoring = Scoring(self.filter, list(self._first.values())[:fitted])
        later = [scoring.later(self._clean(*self._binned[attempt])) for attempt in kept[fitted:]]
        return dict(zip(kept, [*scoring.scores, *later], strict=True))

    def _clean(self, binned: Array, target: Target) -> Cleaned:
        return self.filter.clean(binned[self.channels].astype(float), target)

    def _bin(self, epoch: Epoch) -> Array:
        """Without its offset, so that single precision is enough."""
        binned = self.bins.cut(epoch.data, epoch.zero)
        binned[list(epoch.bad)] = np.nan
        with np.errstate(invalid="ignore", over="ignore"):
            return np.asarray(binned - binned[:, :1], np.float32)

    def _placed(self, bad: frozenset[int]) -> list[int]:
        stream = self._stream
        placed = [index for index in stream.good_eeg(bad) if head.has_position(stream.channels[index])]
        if len(placed) < _FEWEST_CHANNELS:
            raise InputError(
                f"the matched filter needs {_FEWEST_CHANNELS} good EEG channels with 10-05 names; "
                f"{stream.name!r} has {len(placed)}"
            )
        return placed
