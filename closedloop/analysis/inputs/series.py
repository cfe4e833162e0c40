"""Files of region series."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from closedloop.analysis.checks import numbers
from closedloop.analysis.inputs import matrices
from closedloop.analysis.inputs.person import Person, region_stream
from closedloop.analysis.run import Run
from closedloop.core.arrays import Array
from closedloop.core.errors import InputError
from closedloop.core.sizes import check_stream
from closedloop.sources.tables import read_table

SUFFIXES = (*matrices.SUFFIXES, ".csv", ".tsv", ".txt")
_RATES = ("rate_hz", "sfreq", "srate", "fs", "rate")
_TIMES = ("times_s", "times", "time_s", "time", "times_ms", "time_ms", "t")
_SLOWEST_HZ = 25.0  # a time axis that gives less is in milliseconds


def read_series(path: Path, run: Run) -> Person:
    arrays = matrices.read_arrays(path) if path.suffix.lower() in matrices.SUFFIXES else _from_table(path)
    data = matrices.main_array(arrays, run.settings.series.variable, path, "series.variable", ("ts", "data", "series"))
    named = {name.lower(): array for name, array in arrays.items()}
    times = next((named[name].ravel() for name in _TIMES if name in named), np.empty(0))
    labels = matrices.texts_in(arrays, *data.shape)
    trials = _oriented(
        numbers(data, str(path), "regions, times", "trials, regions, times"), len(labels), len(times), path, run
    )
    rate_hz, start_s = _time_axis(path, named, times, run)
    check_stream(path.name, trials.shape[1], rate_hz)
    stream = region_stream(path.name, rate_hz, labels or numbered(trials.shape[1]))
    per_trial = {
        name.removesuffix("s"): array.ravel().astype(str if array.dtype.kind in "US" else float)
        for name, array in named.items()
        if name.removesuffix("s") in ("condition", "response", "sham") and array.size == len(trials)
    }
    return replace(Person.of_array(path.name, trials, stream, start_s, regions=True), columns=per_trial)


def _oriented(data: Array, regions: int, times: int, path: Path, run: Run) -> Array:
    """As `(trials, regions, times)`, by the number of names and of times if those are known, and else 0."""
    orders = [(0, 1), (1, 0)] if data.ndim == 2 else [(0, 1, 2), (0, 2, 1), (2, 0, 1), (1, 0, 2), (2, 1, 0), (1, 2, 0)]
    options = [
        own for own in map(data.transpose, orders) if regions in (0, own.shape[-2]) and times in (0, own.shape[-1])
    ]
    if not options:
        raise InputError(f"{path}: its {times} times fit no axis of its series, whose shape is {data.shape}")
    chosen = options[0]
    if not regions and not times and chosen.shape[-2] > chosen.shape[-1]:
        chosen = options[1]
        run.warn(
            f"{path.name} is read as {chosen.shape[-2]} regions by {chosen.shape[-1]} times; if not so, add `times`"
        )
    return chosen.reshape(-1, *chosen.shape[-2:])


def numbered(count: int) -> list[str]:
    return [str(number) for number in range(1, count + 1)]


def _time_axis(path: Path, named: dict[str, Array], times: Array, run: Run) -> tuple[float, float]:
    settings = run.settings.series
    rate_hz = next((float(named[name].flat[0]) for name in _RATES if name in named), None)
    start_s = next((float(named[name].flat[0]) for name in ("start_s", "tmin") if name in named), None)
    if len(times) > 1 and times[-1] > times[0]:
        per_unit = (len(times) - 1) / float(times[-1] - times[0])
        unit_s = 1e-3 if per_unit < _SLOWEST_HZ else 1.0
        rate_hz, start_s = rate_hz or round(per_unit / unit_s, 3), float(times[0]) * unit_s
    rate_hz, start_s = settings.rate_hz or rate_hz, start_s if settings.start_s is None else settings.start_s
    if rate_hz is None:
        raise InputError(
            f"{path} has no time axis: give --rate, and --start for its first sample's time from the pulse"
        )
    if start_s is None:
        run.warn(f"{path.name}: its first sample is taken to be at the pulse; if it is not, give --start")
    return rate_hz, start_s or 0.0


def _from_table(path: Path) -> dict[str, Array]:
    """A column per region, perhaps beside one of times; or a row per region, perhaps after its name."""
    table = read_table(path)
    if (
        not table.header
        and not table.is_numeric(0)
        and table.rows[0][0].lower() in ("", "region", "name", "label", *_TIMES)
    ):
        values = table.numbers(range(1, len(table.rows[0])))
        return {"times": values[0], "data": values[1:], "labels": np.array(table.column(0)[1:])}
    time, width = table.find(*_TIMES), len(table.rows[0])
    used = [
        at for at in range(width) if at != time and (at or table.is_numeric(0)) and table.header[at : at + 1] != [""]
    ]
    arrays = {"data": table.numbers(used)}
    if time is not None:
        arrays["times"] = table.numbers([time])[:, 0]
    if table.header or not table.is_numeric(0):
        arrays["labels"] = np.array([table.header[at] for at in used] if table.is_numeric(0) else table.column(0))
    return arrays
