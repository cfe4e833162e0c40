"""Phase error at the pulses that the engine gives when it replays real resting EEG.

The truth is the Hilbert phase after a zero-phase FIR of 1 s, at the whole record's peak ± 2 Hz. Pulses are at least
2 s apart, and each row pools four target phases. eegmat was filtered offline by its authors, so it gets 0.5 µV of
white noise first. The two peers forecast nothing themselves: their phase is turned on by 10 ms at the peak frequency.
"""

import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import common
import mne
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import signal

import closedloop
from closedloop.core.channels import standard_name

GROUPS = {
    "development": ("Subject05", "Subject14", "Subject19", "S001"),
    "held out": ("Subject22", "Subject25", "Subject29", "Subject33", "S002"),
    "no rhythm": ("Subject11", "S003", "S004"),
}
TARGETS_DEG = (0, 90, 180, 270)
LEAD_S = 0.01
# The baselines pulse whenever they can: at the calibration's median amplitude, whatever the artefacts.
AT_MEDIAN = {"phase.patience_s": 0, "phase.running_s": 0, "clean.level_uv": 1e9, "clean.muscle_uv": 1e9}
TUNED = {"phase.window_s": 0.719, "phase.ar_filter_s": 0.192, "phase.ar_edge_s": 0.065, "phase.ar_order_s": 0.025}
ENGINE = {
    "tuned AR": {"phase.method": "ar", **AT_MEDIAN, **TUNED},
    "published AR": {"phase.method": "ar", **AT_MEDIAN},
    "learned, at its median": AT_MEDIAN,
    "mu-phase": {},
}


class Person:
    def __init__(self, path: Path, folder: Path, band_hz: tuple | None = None, weights: dict | None = None) -> None:
        """With no band and no weights, the mu rhythm at C3 is followed."""
        raw = mne.io.read_raw(path, preload=True, verbose="error")
        sparse = path.parent.name == "eegmat"
        if sparse:
            noise = np.random.default_rng(0).normal(0, 0.5e-6, raw.get_data().shape)
            raw = mne.io.RawArray(raw.get_data() + noise, raw.info, verbose="error")
        self.raw, self.path = raw, folder / "rest_raw.fif"
        raw.save(self.path, verbose="error")
        self.weights = weights or {"C3": 1.0} | dict.fromkeys(
            ("F3", "P3", "T7", "Cz") if sparse else ("FC1", "FC5", "CP1", "CP5"), -0.25
        )
        self.calibration_s, self.rate_hz = 60 if sparse else 30, raw.info["sfreq"]
        self.trace = (
            np.array([1e6 * self.weights.get(standard_name(name), 0) for name in raw.ch_names]) @ raw.get_data()
        )
        self.trace = self.trace[: -round(self.rate_hz)]  # every file ends flat
        self.end_s = len(self.trace) / self.rate_hz - 0.5
        frequency_hz, power = signal.welch(self.trace, self.rate_hz, nperseg=2 * self.rate_hz, nfft=10 * self.rate_hz)
        inside = (frequency_hz >= (band_hz or (8, 13))[0]) & (frequency_hz <= (band_hz or (8, 13))[1])
        self.peak_hz = frequency_hz[inside][power[inside].argmax()]
        self.band_hz = band_hz or (self.peak_hz - 2, self.peak_hz + 2)
        taps = signal.firwin(int(self.rate_hz) | 1, self.band_hz, pass_zero=False, fs=self.rate_hz)
        self.truth = np.unwrap(np.angle(signal.hilbert(signal.filtfilt(taps, 1, self.trace))))

    def errors_deg(self, onsets_s, phases_deg) -> np.ndarray:
        true_deg = np.degrees(np.interp(np.multiply(onsets_s, self.rate_hz), np.arange(len(self.truth)), self.truth))
        return (true_deg - phases_deg + 180) % 360 - 180


def through_engine(person: Person, overrides: dict, targets_deg: tuple = TARGETS_DEG) -> dict[str, np.ndarray]:
    settings = {"phase.weights": person.weights, "calibration.duration_s": person.calibration_s, **overrides}
    settings |= {"stages.1.measure": []}
    errors, hindsight, said = [], [], []
    for target_deg in targets_deg:
        config = closedloop.load_config("mu-phase", {**settings, "phase.target_deg": target_deg})
        trials = [
            trial
            for trial in closedloop.replay(person.path, config, watch=said.append).trials
            if trial.onset < person.end_s
        ]
        errors += list(person.errors_deg([trial.onset for trial in trials], target_deg))
        scored = [trial for trial in trials if trial.phase_deg is not None]
        hindsight += list(person.errors_deg([trial.onset for trial in scored], [trial.phase_deg for trial in scored]))
    expected = next(event.text for event in said if "expect" in getattr(event, "text", ""))
    return {
        "errors": errors,
        "hindsight": hindsight,
        "expected": [float(expected.split()[-1].rstrip("°"))] * len(errors),
    }


def through_peer(person: Person, name: str) -> dict[str, np.ndarray]:
    """The same rule on a peer's estimates, made every 4 ms or every sample."""
    rate_hz, length = person.rate_hz, round(0.5 * person.rate_hz)
    step = max(1, round(0.004 * rate_hz))
    windows = sliding_window_view(person.trace, length)[::step]
    windows = windows - windows.mean(axis=1, keepdims=True)
    values = PEERS[name](windows, person)
    onsets_s = (length - 1 + step * np.arange(len(values))) / rate_hz + LEAD_S
    phases_deg = np.degrees(np.angle(values)) + 360 * person.peak_hz * LEAD_S
    strong = np.abs(values) > np.median(np.abs(values[onsets_s < person.calibration_s]))
    errors = []
    for target_deg in TARGETS_DEG:
        waits_s, due_s = (target_deg - phases_deg) % 360 / (360 * person.peak_hz), person.calibration_s
        for onset_s in (onsets_s + waits_s)[strong & (waits_s <= step / rate_hz)]:
            if due_s <= onset_s < person.end_s:
                errors.append(person.errors_deg(onset_s, target_deg))
                due_s = onset_s + 2
    return {"errors": errors}


def endpoint_corrected(windows: np.ndarray, person: Person) -> np.ndarray:
    """The analytic spectrum times a causal band-pass's response, here of the first order."""
    length = windows.shape[1]
    frequency_hz = np.fft.fftfreq(length, 1 / person.rate_hz)
    band = signal.butter(1, person.band_hz, "bandpass", fs=person.rate_hz)
    response = signal.freqz(*band, frequency_hz, fs=person.rate_hz)[1]
    return np.fft.ifft(np.fft.fft(windows) * 2 * (frequency_hz > 0) * response)[:, -1]


def meegkit(windows: np.ndarray, person: Person) -> np.ndarray:
    from meegkit.phase import ECHT

    # It is linear, so its response to each impulse gives it for every window.
    transform = ECHT(*person.band_hz, person.rate_hz)
    return windows @ np.array([transform.fit_transform(impulse)[-1, 0] for impulse in np.eye(windows.shape[1])])


PEERS = {"ecHT": endpoint_corrected, "meegkit ECHT": meegkit}


def score(path: Path, names: list[str]) -> dict[str, dict]:
    with tempfile.TemporaryDirectory() as folder:
        person = Person(path, Path(folder))
        return {
            name: through_engine(person, ENGINE[name]) if name in ENGINE else through_peer(person, name)
            for name in names
        }


def summarise(results: list[dict]) -> dict[str, float]:
    pooled = {key: np.concatenate([result[key] for result in results]) for key in results[0]}
    row = {
        "error_deg": np.abs(pooled["errors"]).mean(),
        "bias_deg": np.degrees(np.angle(np.exp(1j * np.radians(pooled["errors"])).mean())),
        "pulses": len(pooled["errors"]),
    }
    if "expected" in pooled:
        row |= {"expected_deg": pooled["expected"].mean(), "hindsight_error_deg": np.abs(pooled["hindsight"]).mean()}
    return row


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--groups", nargs="+", default=list(GROUPS), choices=list(GROUPS))
    parser.add_argument("--methods", nargs="+", default=[*ENGINE, *PEERS], choices=[*ENGINE, *PEERS])
    arguments = parser.parse_args()
    names, rows = list(dict.fromkeys(["tuned AR", *arguments.methods])), {}
    with ProcessPoolExecutor() as pool:
        for group in arguments.groups:
            paths = [path for path in common.resting_recordings() if path.name.startswith(GROUPS[group])]
            people = list(pool.map(score, paths, [names] * len(paths)))
            scores = {name: summarise([person[name] for person in people]) for name in names}
            for name, row in scores.items():
                ratios = {
                    f"{key.removesuffix('_deg')}_ratio": row[key] / scores["tuned AR"][key]
                    for key in ("error_deg", "pulses")
                }
                rows[f"{group}: {name}"] = row | ratios
    common.report(rows, arguments.json)


if __name__ == "__main__":
    main()
