"""The five robust regressions of the response, compared by AIC."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from closedloop.analysis.state_dependence.splits import States
from closedloop.analysis.statistics import fdr

_PLAUSIBLE = 4.0
_BISQUARE_EFFICIENCY = 1.2537  # E[ψ'] / E[ψ²] under a normal distribution: it makes a drop in loss a χ²


@dataclass(frozen=True)
class Regression:
    """One robust regression of one person's responses."""

    person: str
    """The name of the person's source."""
    model: str
    """The predictors: `constant`, `link` (the first), `network` (all links), `phase`, or `both` network and phase."""
    aic: float
    """Akaike's information criterion."""
    preferred: bool
    """Whether it has the least AIC of this person's models."""
    plausible: bool
    """Whether its AIC is within 4 of the least."""
    p: float
    """The p-value against the constant model, not corrected."""
    significant: bool = False
    """Whether it is significant after FDR correction over all people and models. In noise, AIC alone often prefers some
    model to the constant."""


def judge(aics: dict[str, float]) -> tuple[str, list[str]]:
    """The preferred model, and those that are plausible."""
    best = min(aics, key=aics.__getitem__)
    return best, [name for name, aic in aics.items() if aic - aics[best] < _PLAUSIBLE]


def regress(people: list[States], alpha: float) -> list[Regression]:
    rows = [row for person in people for row in compare_models(person)]
    adjusted = iter(fdr(np.array([row.p for row in rows if row.model != "constant"])) if rows else ())
    return [replace(row, significant=row.model != "constant" and bool(next(adjusted) < alpha)) for row in rows]


def compare_models(person: States) -> list[Regression]:
    from statsmodels.robust.norms import TukeyBiweight
    from statsmodels.robust.robust_linear_model import RLM

    links, phase, response = (
        person.iplv["mu"],
        np.c_[np.cos(person.phases), np.sin(person.phases)],
        person.responses.modelled,
    )
    predictors = {
        "constant": links[:, :0],
        "link": links[:, :1],
        "network": links,
        "phase": phase,
        "both": np.c_[links, phase],
    }
    norm = TukeyBiweight()
    with warnings.catch_warnings(action="ignore"):  # of a perfect fit to most trials, which the scale below allows for
        fits = {name: RLM(response, np.c_[np.ones(len(own)), own], norm).fit() for name, own in predictors.items()}
    # One scale for all, or their losses could not be compared.
    scale = max(fits["both"].scale, 0.05 * response.std())
    losses = {
        name: 2 * _BISQUARE_EFFICIENCY * (norm.rho(fit.resid / scale) - norm.rho(np.zeros(1))).sum()
        for name, fit in fits.items()
    }
    offset = len(response) * np.log(2 * np.pi * scale**2)
    aics = {name: float(losses[name] + offset + 2 * (1 + own.shape[1])) for name, own in predictors.items()}
    best, plausible = judge(aics)
    return [
        Regression(
            person.name,
            name,
            aics[name],
            name == best,
            name in plausible,
            float(stats.chi2.sf(losses["constant"] - losses[name], own.shape[1])) if own.size else 1.0,
        )
        for name, own in predictors.items()
    ]
