"""The grid of targets that a search may choose from."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from closedloop.core.arrays import Array
from closedloop.core.errors import InputError
from closedloop.core.limits import DeviceInfo
from closedloop.core.records import Trial
from closedloop.core.target import PARAMETERS, Searchable, Target, wrap_deg
from closedloop.planners.base import Rig
from closedloop.planners.search.settings import SearchSettings

_MOST_POINTS = 8000
_MOST_INTENSITIES = 60
_FEWEST_ANGLES, _FEWEST_PLACES = 12, 5
_PHASE_STEP_DEG = 15.0


@dataclass(frozen=True)
class Axis:
    """The values that one parameter may take."""

    name: str
    values: Array

    @property
    def periodic(self) -> bool:
        return self.name.endswith("_deg")

    def offsets(self, values: Array, origin: Array | float) -> Array:
        return np.asarray(wrap_deg(values - origin) if self.periodic else values - origin)

    def nearest(self, values: Sequence[float]) -> Array:
        distinct, places = np.unique(values, return_inverse=True)
        return np.asarray(np.abs(self.offsets(self.values, distinct[:, None])).argmin(axis=1)[places])


@dataclass(frozen=True)
class Space:
    """Its points are numbered as in a C-ordered array with one dimension per axis."""

    axes: tuple[Axis, ...]
    base: Target
    allowed: Array
    """For each point, whether the limits and the device permit it."""

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis.values) for axis in self.axes)

    def axis(self, name: str) -> Axis | None:
        return next((axis for axis in self.axes if axis.name == name), None)

    def along(self, axis: Axis) -> Array:
        """Every point's value on that axis."""
        shape = [-1 if each is axis else 1 for each in self.axes]
        return np.broadcast_to(axis.values.reshape(shape), self.shape).ravel()

    def values(self, point: int) -> dict[str, float]:
        indices = np.unravel_index(point, self.shape)
        return {axis.name: float(axis.values[index]) for axis, index in zip(self.axes, indices, strict=True)}

    def target(self, values: dict[str, float]) -> Target:
        return self.base.replace(**{name: value for name, value in values.items() if name in PARAMETERS})

    def points(self, trials: Sequence[Trial]) -> Array:
        indices = [axis.nearest([_value(trial, axis.name) for trial in trials]) for axis in self.axes]
        return np.asarray(np.ravel_multi_index(indices, self.shape))

    def between(self, trials: Sequence[Trial]) -> Array:
        """The trials' indices with their fractions, `(trials, axes)`. A place beyond the grid counts as its edge."""
        columns = []
        for axis in self.axes:
            values = np.array([_value(trial, axis.name) for trial in trials])
            knots = np.r_[axis.values, 360] if axis.periodic else axis.values
            columns.append(np.interp(values % 360 if axis.periodic else values, knots, np.arange(len(knots))))
        return np.column_stack(columns)


def _value(trial: Trial, name: str) -> float:
    return float((trial.values.get("phase_target_deg") or 0.0) if name == "phase_deg" else getattr(trial, name))


def make_space(search: SearchSettings, base: Target, rig: Rig) -> Space:
    axes = [_axis(name, search, rig) for name in search.parameters]
    while math.prod(len(axis.values) for axis in axes) > _MOST_POINTS and (coarser := _coarser(axes)):
        axes = coarser
    # No limit depends on an angle, so one of each is enough to ask about.
    asked = [axis.values[:1] if axis.periodic else axis.values for axis in axes]
    space = Space(tuple(axes), base, np.empty(0))
    reasons = [rig.refusal(space.target(dict(zip(search.parameters, each, strict=True)))) for each in product(*asked)]
    allowed = np.array([not reason for reason in reasons]).reshape([len(values) for values in asked])
    for place, axis in enumerate(axes):
        usable = np.moveaxis(allowed, place, 0).reshape(len(asked[place]), -1).any(axis=1)
        if not usable.any() or (getattr(search, axis.name, None) and not usable.all()):
            worst = np.moveaxis(np.reshape(reasons, allowed.shape), place, 0)[~usable].ravel()[0]
            raise InputError(f"the search's range of {axis.name} is not allowed: {worst}")
    return Space(space.axes, base, np.broadcast_to(allowed, space.shape).ravel())


def _axis(name: Searchable, search: SearchSettings, rig: Rig) -> Axis:
    device = rig.device
    if name == "phase_deg":
        return Axis(name, np.arange(0, 360, _PHASE_STEP_DEG))
    if name == "orientation_deg":
        return Axis(name, np.arange(0, 360 - 1e-9, device.coarse_step(name, search.step_deg)))
    if name == "intensity":
        axis = intensity_axis("search", search.intensity or (0, 0), search.step_intensity, search.max_rise, device)
        if len(axis.values) > _MOST_INTENSITIES:
            raise InputError(f"search.intensity holds more than {_MOST_INTENSITIES} values; raise step_intensity")
        return axis
    span = getattr(search, name)
    if span is None:
        spans = [(-device.reach_mm, device.reach_mm), getattr(rig.limits, name), getattr(device.limits, name)]
        span = max(each[0] for each in spans if each), min(each[1] for each in spans if each)
    return _linear(f"search.{name}", name, span, device.coarse_step(name, search.step_mm), 0.0)


def intensity_axis(table: str, span: tuple[float, float], step: float, max_rise: float, device: DeviceInfo) -> Axis:
    step = device.coarse_step("intensity", step)
    if step > max_rise:
        raise InputError(f"{table}.max_rise ({max_rise:g}) is below the step between intensities ({step:g})")
    grid = device.grid.get("intensity")
    return _linear(
        f"{table}.intensity", "intensity", span, step, math.ceil(span[0] / grid - 1e-9) * grid if grid else span[0]
    )


def _linear(setting: str, name: str, span: tuple[float, float], step: float, origin: float) -> Axis:
    first, last = math.ceil((span[0] - origin) / step - 1e-9), math.floor((span[1] - origin) / step + 1e-9)
    if not 1 <= last - first <= 100_000:
        raise InputError(f"{setting}: {span[0]:g} to {span[1]:g} must hold 2 to 100000 values, {step:g} apart")
    return Axis(name, np.clip(np.round(origin + step * np.arange(first, last + 1), 9), *span))


def _coarser(axes: list[Axis]) -> list[Axis] | None:
    """With every other value of the finest axis. Intensity keeps its steps, which `max_rise` was checked against."""
    spare = [
        0
        if axis.name == "intensity"
        else (len(axis.values) + 1) / (_FEWEST_ANGLES if axis.periodic else _FEWEST_PLACES + 1)
        for axis in axes
    ]
    finest = int(np.argmax(spare))
    if spare[finest] < 2:
        return None
    return [Axis(axis.name, axis.values[::2]) if place == finest else axis for place, axis in enumerate(axes)]
