"""A structural connectome, in the order of the regions."""

from pathlib import Path

import numpy as np
from scipy import stats
from scipy.spatial.distance import cdist

from closedloop.analysis.checks import numbers
from closedloop.analysis.inputs import matrices
from closedloop.analysis.inputs.atlas import Atlas, order_by_name
from closedloop.analysis.inputs.series import numbered
from closedloop.analysis.run import Run
from closedloop.core.arrays import Array
from closedloop.core.errors import InputError
from closedloop.sources.tables import read_table

_NEARNESS = 0.7  # real connectomes give about 0.9, and shuffled ones 0.5
_NEIGHBOURS = 3
_FEWEST_TO_JUDGE = 30


def read_connectome(atlas: Atlas, run: Run) -> Array:
    settings = run.settings.connectome
    path = Path(settings.file)
    if path.suffix.lower() in matrices.SUFFIXES:
        arrays = matrices.read_arrays(path)
        matrix = matrices.main_array(arrays, settings.variable, path, "connectome.variable")
        labels = matrices.texts_in(arrays, len(matrix))
    else:
        matrix, labels = _from_table(path)
    matrix = checked(matrix, len(atlas.labels), str(path))
    order = (
        _by_column(atlas, settings.order)
        if settings.order
        else order_by_name(labels or numbered(len(matrix)), atlas.labels, str(path))
    )
    matrix = matrix[np.ix_(order, order)]
    if (centroids_mm := atlas.centroids_mm) is not None and len(matrix) >= _FEWEST_TO_JUDGE:
        _check_order(matrix, atlas, centroids_mm, run)
    elif not labels or atlas.labels == numbered(len(matrix)):
        run.warn("the connectome's order could not be checked against the regions: it is taken to be theirs")
    return matrix


def checked(values: Array, regions: int, name: str) -> Array:
    matrix = numbers(values, name, "regions, regions").astype(float)
    if matrix.shape != (regions, regions):
        raise InputError(
            f"the connectome {name} is {matrix.shape[0]} by {matrix.shape[1]}, the wrong size for {regions} regions"
        )
    np.fill_diagonal(matrix, 0)
    if (matrix < 0).any() or not np.ptp(matrix[~np.eye(regions, dtype=bool)]):
        raise InputError(f"the connectome {name} has negative weights, or all are the same")
    return matrix if np.tril(matrix).any() and np.triu(matrix).any() else matrix + matrix.T  # MRtrix saves a half


def _from_table(path: Path) -> tuple[Array, list[str]]:
    table = read_table(path)
    width = len(table.rows[0])
    named_rows = not table.is_numeric(0) or (bool(table.header) and width == len(table.rows) + 1)
    matrix = table.numbers(range(named_rows, width))
    if len(matrix) == width + 1 and (np.diff(matrix[0]) == 1).all():  # numbers as names, above
        matrix = matrix[1:]
    if not table.rows[0][0] and len(table.rows) == width:  # numbers as names, above and to the left
        return table.numbers(range(1, width))[1:], []
    across, down = table.header[named_rows:], table.column(0) if not table.is_numeric(0) else []
    if across and down and sorted(across) == sorted(down):
        matrix = matrix[:, [across.index(label) for label in down]]
    np.fill_diagonal(matrix, 0)  # it may be blank
    return matrix, down or across


def _by_column(atlas: Atlas, name: str) -> list[int]:
    if name not in _orders(atlas):
        known = ", ".join(_orders(atlas)) or "none"
        raise InputError(f"connectome.order: the atlas has no column {name!r} that numbers its regions; it has {known}")
    return _orders(atlas)[name]


def _orders(atlas: Atlas) -> dict[str, list[int]]:
    unique = {
        name: values
        for name, values in atlas.columns.items()
        if len(set(values)) == len(values) and not (values % 1).any()
    }
    return {name: np.argsort(np.argsort(values)).tolist() for name, values in unique.items()}


def _check_order(matrix: Array, atlas: Atlas, centroids_mm: Array, run: Run) -> None:
    if not run.settings.connectome.check or _nearness(matrix, centroids_mm) >= _NEARNESS:
        return
    better = [
        name
        for name, order in _orders(atlas).items()
        if _nearness(matrix[np.ix_(order, order)], centroids_mm) >= _NEARNESS
    ]
    advice = f"try --set connectome.order={better[0]}" if better else "see connectome.order and connectome.check"
    raise InputError(
        "the connectome seems to be in another order than the regions, or to hold lengths: near regions are hardly "
        f"better connected than far ones; {advice}"
    )


def _nearness(matrix: Array, centroids_mm: Array) -> float:
    """The rank of the links to a region's nearest neighbours, within its hemisphere, from 0 to 1.

    Most wrong orders still keep the hemispheres apart.
    """
    ranks, left = [], centroids_mm[:, 0] < 0
    for side in (np.flatnonzero(own) for own in (left, ~left) if own.sum() > 2 * _NEIGHBOURS):
        nearest = cdist(centroids_mm[side], centroids_mm[side]).argsort(axis=1)[:, 1 : _NEIGHBOURS + 1]
        weights = (matrix + matrix.T)[np.ix_(side, side)]
        ranks += np.take_along_axis(stats.rankdata(weights, axis=1) / len(side), nearest, axis=1).ravel().tolist()
    return float(np.mean(ranks))
