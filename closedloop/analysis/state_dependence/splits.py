"""The response in trials of high and of low connectivity, and in splits that should show nothing."""

from dataclasses import dataclass, replace

import numpy as np

from closedloop.analysis.run import Run
from closedloop.analysis.state_dependence.responses import Responses
from closedloop.analysis.statistics import FEWEST_UNITS, compare, fdr
from closedloop.core.arrays import Array

_FEWEST = 3


def above_median(links: Array) -> Array:
    return np.asarray(links > np.median(links, axis=0))


def network_sides(above: Array) -> tuple[Array, Array]:
    """The trials in which every link is above its median, and those in which none is."""
    return np.asarray(above.all(axis=1)), np.asarray(~above.any(axis=1))


@dataclass(frozen=True)
class States:
    """Of one person's trials that have a response."""

    name: str
    responses: Responses
    iplv: dict[str, Array]
    """By band: `(trials, targets)`."""
    phases: Array
    """In radians."""
    ongoing: Array | None = None
    """What was taken from each TEP as the ongoing rhythm's."""

    def network(self, band: str = "mu") -> tuple[Array, Array]:
        return network_sides(above_median(self.iplv[band]))


@dataclass(frozen=True)
class Split:
    """The responses in two groups of trials."""

    split: str
    """A target's name or `network`, for high against low connectivity. The controls are `halves`, `even-odd`, `network
    in theta` and `network in beta`."""
    control: bool
    """Whether this split should show nothing."""
    first_trials: int
    """The number of trials in the first group, which holds the high, the earlier or the even trials."""
    second_trials: int
    """The number of trials in the second group."""
    first_percent: float
    """How far the first group's mean response lies above the mean of all trials, in % of the mean size."""
    second_percent: float
    """The same for the second group."""
    t: float
    """The t-statistic of the first group against the second. For MEPs it is of their logarithms."""
    p: float
    """The two-sided p-value, not corrected."""
    significant: bool
    """Whether it is significant after FDR correction among the links and the network. A control is judged alone, so
    that it errs towards a warning."""
    first_error_percent: float
    """The standard error of `first_percent`, across people, or across trials with fewer than three people."""
    second_error_percent: float
    """The same for `second_percent`."""


def split_responses(people: list[States], targets: list[str], run: Run) -> list[Split]:
    sides, rows = [_sides(person, targets) for person in people], []
    for name in sides[0]:
        chosen = [(person.responses, own[name]) for person, own in zip(people, sides, strict=True)]
        if not (chosen := [(responses, masks) for responses, masks in chosen if min(map(np.sum, masks)) >= _FEWEST]):
            run.warn(f"too few trials fall on one side of the split {name!r}")
            continue
        t, p = compare([(responses.modelled[one], responses.modelled[two]) for responses, (one, two) in chosen])
        counts = np.sum([[mask.sum() for mask in masks] for _, masks in chosen], axis=0).tolist()
        changes = np.mean(
            [[_percent(responses.values, mask) for mask in masks] for responses, masks in chosen], axis=0
        ).tolist()
        control = name not in (*targets, "network")
        rows.append(
            Split(
                name,
                control,
                counts[0],
                counts[1],
                changes[0],
                changes[1],
                float(t),
                float(p),
                bool(p < run.settings.alpha),
                *(_error([(responses.values, masks[side]) for responses, masks in chosen]) for side in (0, 1)),
            )
        )
    tested = [at for at, row in enumerate(rows) if not row.control]
    for at, adjusted in zip(tested, fdr(np.array([rows[at].p for at in tested])), strict=True):
        rows[at] = replace(rows[at], significant=bool(adjusted < run.settings.alpha))
    if any(row.significant for row in rows if row.split == "halves"):
        run.warn(
            "the response drifts between the halves of the recording, and so may seem to follow any state that drifts"
        )
    return rows


def _sides(person: States, targets: list[str]) -> dict[str, tuple[Array, Array]]:
    above, number = above_median(person.iplv["mu"]), np.arange(len(person.phases))
    sides = {name: (own, ~own) for name, own in zip(targets, above.T, strict=True)} | {"network": person.network()}
    sides |= {
        "halves": (number < len(number) / 2, number >= len(number) / 2),
        "even-odd": (number % 2 == 0, number % 2 == 1),
    }
    return sides | {f"network in {band}": person.network(band) for band in person.iplv if band != "mu"}


def _error(people: list[tuple[Array, Array]]) -> float:
    if len(people) >= FEWEST_UNITS:
        return float(np.std([_percent(*own) for own in people], ddof=1) / np.sqrt(len(people)))
    each = [values[mask].std(ddof=1) / np.sqrt(mask.sum()) / np.abs(values).mean() for values, mask in people]
    return float(100 * np.linalg.norm(each) / len(people))


def _percent(values: Array, chosen: Array) -> float:
    """A TEP may have either sign, so the change is against the mean size."""
    return float(100 * (values[chosen].mean() - values.mean()) / np.abs(values).mean())
