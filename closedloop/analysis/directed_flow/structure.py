"""A flow's likeness to a connectome, and what chance and distance alone would give."""

from collections.abc import Iterator

import numpy as np
from scipy.spatial.distance import pdist

from closedloop.analysis.run import Run
from closedloop.analysis.statistics import standardised
from closedloop.core.arrays import Array

_FEWEST_PAIRS = 4


def off_diagonal(matrices: Array) -> Array:
    """`(..., regions, regions - 1)`."""
    count = matrices.shape[-1]
    return np.asarray(matrices[..., ~np.eye(count, dtype=bool)].reshape(*matrices.shape[:-2], count, count - 1))


def likeness(flows: Array, connectome: Array) -> Array:
    """`(..., regions)`: the correlation of each region's inflow with its row of the connectome."""
    return np.asarray(
        np.einsum("...ij,ij->...i", standardised(off_diagonal(flows)), standardised(off_diagonal(connectome)))
    )


def shuffled_likeness(flows: Array, connectome: Array, run: Run) -> Array:
    """`(..., draws)`: the paper's null, in which any link may take the place of any other.

    Every unit gets the same permutations, since what the units share does not average out.
    """
    rng, rows = np.random.default_rng(run.settings.seed), off_diagonal(flows)
    flat, structure = rows.reshape(*rows.shape[:-2], -1), standardised(off_diagonal(connectome))
    draws = [
        np.einsum("...ij,ij->...", standardised(flat[..., order].reshape(rows.shape)), structure)
        for order in (rng.permutation(structure.size) for _ in range(run.settings.flow.permutations))
    ]
    return np.asarray(np.stack(draws, axis=-1) / len(connectome))


def distance_likeness(flows: Array, connectome: Array, centroids_mm: Array, run: Run) -> Array:
    """`(..., draws)`: the likeness to connectomes that fall with distance as this one does. Units share the draws."""
    rows = standardised(off_diagonal(flows)).reshape(*flows.shape[:-2], -1)
    others = keeping_distance(connectome, centroids_mm, np.random.default_rng(run.settings.seed))
    draws = [
        rows @ standardised(off_diagonal(next(others))).ravel().astype(rows.dtype)
        for _ in range(run.settings.flow.permutations)
    ]
    return np.asarray(np.stack(draws, axis=-1) / len(connectome))


def keeping_distance(connectome: Array, centroids_mm: Array, rng: np.random.Generator) -> Iterator[Array]:
    """Endless connectomes in which pairs of regions about equally far apart have swapped their weights.

    A pair's two directions move together, because leakage is much the same both ways.
    """
    by_length = np.argsort(pdist(centroids_mm), kind="stable")
    one, two = (own[by_length] for own in np.triu_indices(len(connectome), 1))
    groups = np.arange(len(one)) // max(_FEWEST_PAIRS, round(np.sqrt(len(one)) / 4))
    while True:
        order, other = np.lexsort((rng.random(len(one)), groups)), np.zeros_like(connectome)
        other[one, two], other[two, one] = connectome[one, two][order], connectome[two, one][order]
        yield other
