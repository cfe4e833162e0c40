"""Everyone's MVAR models at one order, and the mean of their measures."""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from closedloop.analysis.effective_connectivity import maps, mvar
from closedloop.analysis.effective_connectivity.measures import MEASURES, mvar_measures
from closedloop.analysis.effective_connectivity.preprocessing import Prepared
from closedloop.analysis.run import Run
from closedloop.core.arrays import Array

_STRONGEST = 20


@dataclass(frozen=True)
class Fit:
    """How one person's model was fitted."""

    person: str
    """The name of the person's source."""
    trials: int
    """The number of real trials that were used."""
    sham_trials: int
    """The number of sham trials."""
    eye_components: int
    """The number of components that were removed as eye movements."""
    rank: int
    """The number of principal components that the model has."""
    order_by_bic: int
    """The order that BIC would choose for this person alone."""


@dataclass(frozen=True)
class Connection:
    """A directed link between two channels, and its reverse."""

    source: str
    """The channel that sends."""
    target: str
    """The channel that receives."""
    gpdc: float
    """The generalised partial directed coherence, averaged over frequencies, conditions and people."""
    reverse: float
    """The same from `target` to `source`."""


@dataclass(frozen=True)
class Fitted:
    """All people's models together."""

    people: list[Fit]
    order: int
    bic: Array
    measures: dict[str, Array]

    def strongest(self, labels: list[str]) -> list[Connection]:
        gpdc = self.measures["gpdc"].mean(axis=(0, 1))
        links = sorted(np.argwhere(~np.eye(len(gpdc), dtype=bool)).tolist(), key=lambda link: -gpdc[*link])
        return [
            Connection(labels[one], labels[to], float(gpdc[to, one]), float(gpdc[one, to]))
            for to, one in links[:_STRONGEST]
        ]


def fit_people(people: list[Prepared], run: Run) -> Fitted:
    bics = [mvar.information(own.before) for own in run.each("model order", people)]
    bic = np.mean([own[: min(map(len, bics))] for own in bics], axis=0)
    order = run.settings.effective.order or int(bic.argmin()) + 1
    models = [_models(own, order, run) for own in run.each("MVAR", people)]
    total = reduce(np.add, (_measures(own, person.before_hz) for own, person in zip(models, people, strict=True)))
    fits = [
        Fit(own.name, len(own.before), int(own.sham.sum()), own.eye_components, pair[0].rank, int(curve.argmin()) + 1)
        for own, pair, curve in zip(people, models, bics, strict=True)
    ]
    return Fitted(fits, order, bic, dict(zip(MEASURES, total / len(people), strict=True)))


def _models(person: Prepared, order: int, run: Run) -> list[mvar.Mvar]:
    """One for each condition."""
    sides = [person.before[person.conditions[~person.sham] == side] for side in (0, 1)]
    samples = min(map(len, sides)) * (person.before.shape[-1] - order)
    basis = mvar.principal_basis(person.before, samples, order)
    if mvar.samples_for(basis.shape[1] + 1, order) > samples:
        run.warn(
            f"{person.name}: too few trials for all channels; the model is of {basis.shape[1]} principal components"
        )
    models = [mvar.fit_reduced(side, basis, order) for side in sides]
    if any(model.damped for model in models):
        run.warn(f"{person.name}: the MVAR model was unstable, and its roots have been drawn inside the unit circle")
    return models


def _measures(models: list[mvar.Mvar], rate_hz: float) -> Array:
    each = [list(mvar_measures(own.coefficients, own.noise, maps.FREQUENCIES_HZ, rate_hz).values()) for own in models]
    return np.array(each, np.float32).swapaxes(0, 1)
