"""Files of region series."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from closedloop.analysis.checks import as_trials
from closedloop.analysis.inputs import matrices
from closedloop.analysis.inputs.person import Person, region_stream
from closedloop.analysis.run import Run
from closedloop.core.arrays import Array
from closedloop.core.errors import InputError
from closedloop.core.sizes import check_stream
from closedloop.sources.tables import read_table

SUFFIXES = (*matrices.SUFFIXES, ".csv", ".tsv", ".txt")
_RATES = ("rate_hz", "sfreq", "srate", "fs", "rate")
_TIMES = ("times_s", "times", "time_s", "time", "times_ms", "time_ms")
_SLOWEST_HZ = 25.0  # a time axis that gives less is in milliseconds


def read_series(path: Path, run: Run) -> Person:
    arrays = matrices.read_arrays(path) if path.suffix.lower() in matrices.SUFFIXES else _from_table(path)
    data = matrices.main_array(arrays, run.settings.series.variable, path, "series.variable", ("ts", "data", "series"))
    named = {name.lower(): array for name, array in arrays.items()}
    times = next((named[name].ravel() for name in _TIMES if name in named), np.empty(0))
    trials = as_trials(data, str(path))
    labels = matrices.texts_in(arrays, *trials.shape[1:])
    rows, columns = trials.shape[1:]
    if rows != columns and (
        len(labels) == columns or len(times) == rows or (not labels and not len(times) and rows > columns)
    ):
        trials = trials.swapaxes(1, 2)
    rate_hz, start_s = _time_axis(path, named, times, run)
    check_stream(path.name, trials.shape[1], rate_hz)
    stream = region_stream(path.name, rate_hz, labels or numbered(trials.shape[1]))
    per_trial = {
        name.removesuffix("s"): array.astype(str if array.dtype.kind in "US" else float)
        for name, array in named.items()
        if name.removesuffix("s") in ("condition", "response", "sham") and array.shape == (len(trials),)
    }
    return replace(Person.of_array(path.name, trials, stream, start_s, regions=True), columns=per_trial)


def numbered(count: int) -> list[str]:
    return [str(number) for number in range(1, count + 1)]


def _time_axis(path: Path, named: dict[str, Array], times: Array, run: Run) -> tuple[float, float]:
    settings = run.settings.series
    rate_hz = next((float(named[name].item()) for name in _RATES if name in named), None)
    start_s = next((float(named[name].item()) for name in ("start_s", "tmin") if name in named), None)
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
