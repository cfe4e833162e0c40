"""The four connectivity analyses and their parts, as functions on arrays. The names in `__all__` are public."""

from closedloop.analysis.arrays import effective, flow, pathways, states
from closedloop.analysis.causal_pathways.boundaries import state_boundaries
from closedloop.analysis.causal_pathways.nmf import sparse_nmf
from closedloop.analysis.directed_flow.kalman import swadtf
from closedloop.analysis.effective_connectivity.measures import mvar_measures
from closedloop.analysis.effective_connectivity.mvar import fit_mvar
from closedloop.analysis.phase_slope import multivariate_phase_slope, phase_slope
from closedloop.analysis.state_dependence.locking import iplv

__all__ = [
    "effective",
    "fit_mvar",
    "flow",
    "iplv",
    "multivariate_phase_slope",
    "mvar_measures",
    "pathways",
    "phase_slope",
    "sparse_nmf",
    "state_boundaries",
    "states",
    "swadtf",
]
