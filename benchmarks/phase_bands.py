"""Phase error at theta and at beta, beside an AR forecast that is tuned for each band.

The method is that of phase.py, with fixed bands and two target phases. `--tune` searches the settings of both
forecasts on the development people. It scores them without the engine, at all moments above the median amplitude.
"""

import tempfile
from functools import cache
from pathlib import Path

import common
import numpy as np
from phase import AT_MEDIAN, GROUPS, Person, summarise, through_engine

from closedloop.core.channels import standard_name
from closedloop.core.rest import Rhythm
from closedloop.dsp.filters import block_means
from closedloop.gates.phase.autoregressive import ArForecast
from closedloop.gates.phase.model import fit_phase
from closedloop.gates.phase.settings import PhaseSettings
from closedloop.gates.shared.working import Working, windows

BANDS = {
    "theta": ((4.0, 8.0), {"Fz": 1.0} | dict.fromkeys(("F3", "F4", "Cz"), -1 / 3)),
    "beta": ((14.0, 30.0), None),
}
TARGETS_DEG = (0, 180)
AGE_S, AHEAD_S = 0.01, 0.015
CHOICES = {
    "ar_edge_s": (0.008, 0.016, 0.032, 0.064, 0.1, 0.14),
    "ar_filter_s": (0.032, 0.064, 0.128, 0.192, 0.3, 0.4, 0.6),
    "ar_order_s": (0.012, 0.025, 0.05, 0.1, 0.2),
    "window_s": (0.25, 0.5, 0.75, 1.0, 1.5, 2.0),
}
TUNED = {
    "theta": {"ar_edge_s": 0.1, "ar_filter_s": 0.4, "ar_order_s": 0.025, "window_s": 2.0},
    "beta": {"ar_edge_s": 0.016, "ar_filter_s": 0.128, "ar_order_s": 0.025, "window_s": 0.75},
}


class Development:
    """One person's rest at the gate's working rate."""

    def __init__(self, path: Path, band: str) -> None:
        with tempfile.TemporaryDirectory() as folder:
            person = self._person = Person(path, Path(folder), *BANDS[band])
        self._step = max(1, int(person.rate_hz // 250))
        samples = block_means(1e6 * person.raw.get_data().T[: len(person.trace)], self._step)
        self._samples, self._rate_hz = samples - samples.mean(axis=0), person.rate_hz / self._step
        self._weights = np.array([person.weights.get(standard_name(name), 0.0) for name in person.raw.ch_names])
        self._calibrated = round(person.calibration_s * self._rate_hz)
        self._ends = np.linspace(self._calibrated, len(samples) - self._rate_hz, 400).astype(int)

    def error_deg(self, settings: PhaseSettings) -> float:
        person, ahead = self._person, round(AHEAD_S * self._rate_hz)
        matrix = self._weights[:, None]
        if settings.method == "ar":
            forecast = ArForecast(settings, person.band_hz, self._rate_hz, ahead)
        else:
            rest = Working(self._samples[: self._calibrated], self._rate_hz, np.ones(self._calibrated, bool), 1)
            rhythm = Rhythm(peak_hz=person.peak_hz, snr_db=0, band_hz=person.band_hz, present=True)
            model = fit_phase(rest, self._weights, list(range(len(matrix))), rhythm, settings, AGE_S, 1)
            matrix, forecast = model.matrix, model.forecast
        past = windows(self._samples @ matrix, self._ends, round(settings.window_s * self._rate_hz))
        values = np.array([forecast(window) for window in past])
        onsets_s = ((self._ends - 1 + ahead) * self._step + (self._step - 1) / 2) / person.rate_hz
        errors = person.errors_deg(onsets_s, np.degrees(np.angle(values)))
        return float(np.abs(errors[np.abs(values) > np.median(np.abs(values))]).mean())


def tune(band: str) -> dict[str, dict]:
    people = [Development(path, band) for path in common.recordings_of(GROUPS["development"])]

    @cache
    def error_deg(**settings) -> float:
        try:
            return float(np.mean([person.error_deg(PhaseSettings(**settings)) for person in people]))
        except ValueError:  # the window is too short for the rest
            return np.inf

    best, before = TUNED[band], None
    while best != before:
        before = best
        for name, values in CHOICES.items():
            best = min((best | {name: value} for value in values), key=lambda each: error_deg(method="ar", **each))
    rows = {f"{band}: tuned AR": best | {"error_deg": error_deg(method="ar", **best)}}
    for window_s in (0.25, 0.5, 1.0):
        rows[f"{band}: learned, {window_s:g} s"] = {"window_s": window_s, "error_deg": error_deg(window_s=window_s)}
    return rows


def held_out(band: str) -> dict[str, dict]:
    tuned = {f"phase.{name}": value for name, value in TUNED[band].items()}
    methods = {"tuned AR": {"phase.method": "ar", **AT_MEDIAN, **tuned}, "learned, at its median": AT_MEDIAN}
    results: dict[str, list] = {name: [] for name in methods}
    for path in common.recordings_of(GROUPS["held out"]):
        with tempfile.TemporaryDirectory() as folder:
            person = Person(path, Path(folder), *BANDS[band])
            for name, overrides in methods.items():
                results[name].append(through_engine(person, overrides | {"phase.band_hz": person.band_hz}, TARGETS_DEG))
    rows = {name: summarise(each) for name, each in results.items()}
    peer_deg = rows["tuned AR"]["error_deg"]
    return {f"{band}: {name}": row | {"error_ratio": row["error_deg"] / peer_deg} for name, row in rows.items()}


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--bands", nargs="+", default=list(BANDS), choices=list(BANDS))
    parser.add_argument("--tune", action="store_true")
    arguments = parser.parse_args()
    score = tune if arguments.tune else held_out
    common.report({name: row for band in arguments.bands for name, row in score(band).items()}, arguments.json)


if __name__ == "__main__":
    main()
