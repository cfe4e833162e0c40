"""How often `states`, `effective` and `pathways` find something around fake pulses in real resting EEG."""

import sys
import time
from collections import defaultdict
from pathlib import Path

import common
import mne
import numpy as np
from scipy import signal

from closedloop import analysis
from closedloop.core.channels import standard_name

CHANNELS = [
    "Fp1",
    "Fp2",
    "F7",
    "F3",
    "Fz",
    "F4",
    "F8",
    "T7",
    "C3",
    "Cz",
    "C4",
    "T8",
    "P7",
    "P3",
    "Pz",
    "P4",
    "P8",
    "O1",
    "O2",
]
OLD_NAMES = {"T3": "T7", "T4": "T8", "T5": "P7", "T6": "P8"}
START_S, END_S, INTERVAL_S, MOST_TRIALS = -1.02, 0.5, (1.55, 1.95), 60
LOW_PASS_HZ = 30.0


def read(path: Path) -> tuple[np.ndarray, float]:
    """The channels that all recordings have, in microvolts, without the flat end."""
    raw = mne.io.read_raw_edf(path, verbose="error")
    names = [standard_name(name.removeprefix("EEG ").strip(".")) for name in raw.ch_names]
    names, rate_hz = [OLD_NAMES.get(name, name) for name in names], raw.info["sfreq"]
    return 1e6 * raw.get_data([*map(names.index, CHANNELS)])[:, : -round(2 * rate_hz)], rate_hz


def fake_trials(eeg: np.ndarray, rate_hz: float, rng: np.random.Generator) -> np.ndarray:
    onsets = (rate_hz * (rng.random() + np.cumsum(rng.uniform(*INTERVAL_S, 200)))).astype(int)
    first, stop = round(START_S * rate_hz), round(END_S * rate_hz)
    onsets = onsets[onsets + stop < eeg.shape[1]]
    onsets = onsets[rng.integers(max(1, len(onsets) - MOST_TRIALS)) :][:MOST_TRIALS]
    return np.array([eeg[:, at + first : at + stop] for at in onsets])


def with_tep(trials: np.ndarray, rate_hz: float) -> np.ndarray:
    """The same P20, N40 and N100 under C3 in every trial, so that nothing about them depends on anything."""
    times_s = (round(START_S * rate_hz) + np.arange(trials.shape[-1])) / rate_hz
    peaks = ((10, 0.02, 0.005), (-10, 0.04, 0.007), (-15, 0.1, 0.02))
    wave = sum(size * np.exp(-(((times_s - at_s) / width_s) ** 2) / 2) for size, at_s, width_s in peaks)
    return trials + np.outer([{"C3": 1, "F3": 0.4, "P3": 0.4, "Cz": 0.4}.get(name, 0) for name in CHANNELS], wave)


def states(trials: np.ndarray, rate_hz: float, rng: np.random.Generator, **given: object) -> dict[str, bool]:
    trials = with_tep(trials, rate_hz) if rng.random() < 0.5 else trials
    result = analysis.states(trials, rate_hz, START_S, ica=False, permutations=199, **given)
    return {
        "the phase changes the TEP": result.phase_control.significant,
        "a gate is better than chance": result.gates[0].significant,
        "a link or the network changes the TEP": any(row.significant for row in result.splits if not row.control),
        "a regression is significant": any(row.significant for row in result.regressions),
    }


def effective(trials: np.ndarray, rate_hz: float, rng: np.random.Generator, **given: object) -> dict[str, bool]:
    given |= {"conditions": rng.permutation(len(trials)) % 2, "permutations": 199, "order": 3, "site": "C3"}
    bare, evoked = (analysis.effective(own, rate_hz, START_S, **given) for own in (trials, with_tep(trials, rate_hz)))
    return {
        "TEP peaks": bool(bare.peaks_s),
        "with a TEP: it is found": bool(evoked.peaks_s),
        "with a TEP: the conditions differ": any(row.significant for row in evoked.contrasts),
        "with a TEP: a measure is like it": evoked.significant,
    }


def pathways(trials: np.ndarray, rate_hz: float, rng: np.random.Generator, **given: object) -> dict[str, bool]:
    result = analysis.pathways(trials, rate_hz, START_S, ranks=4, sparsities=0.3, max_states=4, **given)
    return {"modules": bool(result.modules), "a significant pathway": any(link.significant for link in result.links)}


def main() -> None:
    kinds = {kind.__name__: kind for kind in (states, effective, pathways)}
    parser = common.parser(__doc__)
    parser.add_argument("--runs", type=int, default=48, help="of each analysis, raw and again low-passed")
    parser.add_argument("--kinds", nargs="+", choices=kinds, default=list(kinds))
    arguments = parser.parse_args()
    recordings = [read(path) for path in common.resting_recordings()]
    rows: dict[str, dict[str, float]] = defaultdict(lambda: {"raw": 0, "low-passed": 0, "runs": arguments.runs})
    for run in range(arguments.runs):
        raw, rate_hz = recordings[run % len(recordings)]
        low = signal.sosfiltfilt(signal.butter(4, LOW_PASS_HZ, fs=rate_hz, output="sos"), raw)
        for column, (version, eeg) in enumerate({"raw": raw, "low-passed": low}.items()):
            for name in arguments.kinds:
                rng = np.random.default_rng([run, column, list(kinds).index(name)])
                found = kinds[name](fake_trials(eeg, rate_hz, rng), rate_hz, rng, channels=CHANNELS, seed=run)
                for finding, made in found.items():
                    rows[f"{name}: {finding}"][version] += made
        print(f"run {run + 1} of {arguments.runs}, {time.process_time():.0f} s of CPU", file=sys.stderr)
    common.report(rows, arguments.json)


if __name__ == "__main__":
    main()
