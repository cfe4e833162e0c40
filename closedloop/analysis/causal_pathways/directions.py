"""Which module leads which, over the whole response and in each stage."""

from dataclasses import dataclass

import numpy as np

from closedloop.analysis.phase_slope import TAPERS, bins, phase_slope
from closedloop.analysis.run import Run
from closedloop.analysis.statistics import FEWEST_UNITS, fdr, jackknife_sd, ratio, two_sided
from closedloop.core.arrays import Array

WHOLE = "whole"
_FEWEST_BINS = TAPERS + 1  # or the tapers' bandwidth spans the whole band


@dataclass(frozen=True)
class Link:
    """One module that leads another."""

    stage: str
    """The stretch of time: `whole`, or two neighbouring states, such as `states 1+2`."""
    leader: int
    """The number of the module that leads, from 1."""
    follower: int
    """The number of the module that follows."""
    psi: float
    """The phase slope index."""
    z: float
    """The index divided by its jackknife standard deviation."""
    p_fdr: float
    """The p-value after FDR correction over all links."""
    kept: bool
    """Whether it is among the strongest links, which the graph shows. The setting `pathways.keep` gives their share."""
    significant: bool
    """Whether `p_fdr` is below `alpha`."""


def find_directions(
    weights: Array, left_out: Array, edges: list[int], rate_hz: float, run: Run
) -> tuple[dict[str, Array], list[Link]]:
    """`left_out` are the weights without each unit in turn. A stage is two neighbouring states."""
    band_hz = run.settings.pathways.band_hz
    stages = {WHOLE: slice(None)}
    if len(edges) > 3:
        stages |= {f"states {at + 1}+{at + 2}": slice(edges[at], edges[at + 2]) for at in range(len(edges) - 2)}
    indices, tests = {}, []
    for name, span in stages.items():
        samples = weights[:, span].shape[1]
        if len(bins(samples, rate_hz, band_hz)) < _FEWEST_BINS:
            run.warn(
                f"{name}: {1e3 * samples / rate_hz:.0f} ms are too short for a phase slope up to {band_hz[1]:g} Hz"
            )
            continue
        indices[name], z = phase_slope(weights[:, span], rate_hz, band_hz)
        if len(left_out) >= FEWEST_UNITS:
            z = ratio(
                indices[name],
                jackknife_sd(np.array([phase_slope(own[:, span], rate_hz, band_hz)[0] for own in left_out])),
            )
        tests += _tests(name, indices[name], z, run.settings.pathways.keep)
    freedom = (len(left_out) if len(left_out) >= FEWEST_UNITS else TAPERS) - 1
    adjusted = fdr(two_sided(np.array([test[4] for test in tests]), freedom)).tolist() if tests else []
    return indices, [
        Link(*test[:5], p, test[5], p < run.settings.alpha) for test, p in zip(tests, adjusted, strict=True)
    ]


def _tests(stage: str, index: Array, z: Array, keep: float) -> list[tuple[str, int, int, float, float, bool]]:
    pairs = [
        (one, two) if index[one, two] >= 0 else (two, one)
        for one, two in np.argwhere(np.tri(len(index), k=-1)).tolist()
    ]
    pairs.sort(key=lambda pair: -index[pair])
    kept = max(1, round(keep * 2 * len(pairs)))
    return [
        (stage, one + 1, two + 1, float(index[one, two]), float(z[one, two]), at < kept)
        for at, (one, two) in enumerate(pairs)
    ]
