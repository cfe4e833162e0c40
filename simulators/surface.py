"""A recorded session's responses, as a function of the target."""

from collections.abc import Sequence

import numpy as np
from scipy.interpolate import RegularGridInterpolator

from closedloop.core.arrays import Array
from closedloop.core.records import Trial
from closedloop.core.target import PARAMETERS, Target
from closedloop.planners.search.belief import Observations, robust_belief
from closedloop.planners.search.estimate import doubt_about
from closedloop.planners.search.kernels import shapes
from closedloop.planners.search.space import Axis, Space


class Surface:
    """The posterior mean of the search's own model, over the parameters that varied."""

    def __init__(self, trials: Sequence[Trial], values: Array, sds: Array | None) -> None:
        """`sds` is what the ongoing EEG added to each value, if that is known."""
        asked = [trial.as_asked() for trial in trials]  # a hand's tremor does not explore a parameter
        given = {name: np.array([getattr(trial, name) for trial in asked]) for name in PARAMETERS}
        self.varied = [name for name in PARAMETERS if np.ptp(given[name])]
        self.ranges = {name: (float(own.min()), float(own.max())) for name, own in given.items()}
        self._base = Target(**{name: float(np.median(own)) for name, own in given.items()})
        axes = tuple(_axis(name, given[name], len(self.varied)) for name in self.varied or ["orientation_deg"])
        self._space = space = Space(axes, self._base, np.empty(0))
        usual = None if sds is None else float(np.median(sds))
        variances = np.ones(len(values)) if sds is None else (sds / np.median(sds)) ** 2
        seen = Observations(space.points(trials), values, variances, np.empty((len(values), 0)), usual)
        belief = robust_belief(shapes(axes), seen)
        self.doubt = doubt_about(belief, {}) if self.varied else ""
        self._mean = belief.draw(100, np.random.default_rng(0)).mean(axis=0).reshape(space.shape)
        self.own_sd = float(np.sqrt(max(belief.noise_sd**2 - (usual or 0.0) ** 2, 0.0)))
        """The variation from trial to trial that is not the ongoing EEG's."""
        wrapped = np.pad(self._mean, [(0, int(axis.periodic)) for axis in axes], mode="wrap")
        self._between = RegularGridInterpolator([np.r_[a.values, [360.0] * a.periodic] for a in axes], wrapped)

    def __call__(self, target: Target) -> float:
        """Beyond the range that was tried, it keeps its value at the edge."""
        values = [getattr(target, axis.name) for axis in self._space.axes]
        inside = [
            value % 360 if axis.periodic else np.clip(value, axis.values[0], axis.values[-1])
            for axis, value in zip(self._space.axes, values, strict=True)
        ]
        return float(self._between([inside])[0])

    def peak(self) -> Target:
        """At the highest intensity, where that varied."""
        return self._space.target(self._space.values(int(self._mean.argmax())))

    def distance(self, a: Target, b: Target) -> float:
        """In ranges of the parameters."""
        return sum(
            float(axis.offsets(np.array(getattr(a, axis.name)), getattr(b, axis.name)) / np.ptp(axis.values)) ** 2
            for axis in self._space.axes
        )


def _axis(name: str, given: Array, axes: int) -> Axis:
    if name == "orientation_deg":
        return Axis(name, np.arange(0, 360, (1.0, 1.0, 2.0, 5.0, 10.0)[axes]))
    return Axis(name, np.linspace(given.min(), given.max(), 25 if axes < 4 else 13))
