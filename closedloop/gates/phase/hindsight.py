"""The phase at a pulse, estimated afterwards from both sides of it.

The samples that hold the artefact and the early response never enter: a ridge regression, fitted on rest with
the same stretch cut out, maps the rest of the epoch to the true analytic signal. Each side first loses its own
offset and slope, and the later side also slow exponentials, so a step or a decay does not count.
"""

import cmath
import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag, null_space

from closedloop.core.arrays import Array
from closedloop.dsp.filters import block_means
from closedloop.gates.phase.ridge import fit_ridge
from closedloop.gates.shared.working import Working, windows

HALF_S = 0.5
_DECAYS_S = (0.03, 0.1)
_SHORTEST_SIDE_S = 0.1


@dataclass(frozen=True)
class Hindsight:
    """The fitted filter that gives the phase at a pulse."""

    weights: Array
    """Of the channels."""
    kernel: Array
    step: int
    degrees_per_sample: float

    def phase_deg(self, data: Array, zero: int, fraction: float) -> float | None:
        """At `fraction` of a sample after sample `zero` of `(channels, times)`."""
        used, half = np.flatnonzero(self.weights), len(self.kernel) // 2 * self.step
        samples = data[used, zero - half : zero + half]
        if not np.isfinite(samples).all():
            return None
        value = complex(self.kernel @ block_means((self.weights[used] @ samples)[:, None], self.step)[:, 0])
        # A mean stands for the middle of its samples.
        return (math.degrees(cmath.phase(value)) + (fraction - (self.step - 1) / 2) * self.degrees_per_sample) % 360


def fit_kernel(working: Working, trace: Array, truth: Array, blank_s: tuple[float, float]) -> Array:
    half = working.count(HALF_S)
    ends = working.ends(half, half, every_s=0.02)
    before, after = half - math.ceil(-blank_s[0] * working.rate_hz), half - 1 - math.ceil(blank_s[1] * working.rate_hz)
    after = after if after >= working.count(_SHORTEST_SIDE_S) else 0  # a long pattern leaves only the past
    before_s, after_s = np.arange(before) / working.rate_hz, np.arange(after) / working.rate_hz
    basis = block_diag(
        null_space([before_s**0, before_s]),
        np.zeros((2 * half - before - after, 0)),
        null_space([after_s**0, after_s, *(np.exp(-after_s / each_s) for each_s in _DECAYS_S)])
        if after
        else np.zeros((0, 0)),
    )
    features = windows(trace, ends + half, 2 * half) @ basis
    fit = fit_ridge(features, truth[ends], unit=max(float(features.var()), 1e-12), margin=round(2 * HALF_S / 0.02))
    return np.asarray(basis @ fit.weights)
