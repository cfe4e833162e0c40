"""Error and pulses of the orientation search, on real resting EEG with a simulated TEP at SNR 1.

Dipole, waveform, latencies and curve are drawn per search, and the rows of a table have the same subjects. Every
pulse counts, and so does every estimate, reliable or not. The error is the distance to the nearer maximum. Pulses come
1.2 to 1.3 s apart, so that a search seldom meets EEG that its calibration has seen: the shortest recordings last a
minute. The table `hard` takes the people with 64 channels, a TEP from `foreign.py`, and the artefacts of raw trials.
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from pathlib import Path

import common
import numpy as np
from foreign import ForeignTep, RecordedTep, TwoSources

import closedloop
from simulators.subject import VirtualSubject
from simulators.tep import Tep

GROUPS = {
    "development": ("Subject05", "Subject11", "Subject14", "Subject19", "S001", "S003"),
    "held-out": ("Subject22", "Subject25", "Subject29", "Subject33", "S002", "S004"),
}
OURS, PUBLISHED = "tep-orientation", "tep-orientation-tervo"
COLUMNS = ("pulses", "rejected", "coverage", "reliable", "reliable_and_25_off")


def after(pulses: int) -> dict[str, object]:
    return {"search.min_pulses": pulses, "search.max_pulses": pulses, "search.count": "pulses"}


MUSCLE = {"simulation.muscle_uv": 100, "simulation.muscle_s": 0.015, "simulation.muscle_turn_deg": 50}
DECAY = {"simulation.decay_uv": 40}
POPS = {"simulation.loose_uv": 40}
HURT = {
    "SNR 0.5": {"simulation.snr": 0.5},
    "dipole 25 mm off": {"simulation.dipole_offset_mm": 25},
    "latencies 8 ms late": {"simulation.latency_shift_s": 0.008},
    "latencies 8 ms early": {"simulation.latency_shift_s": -0.008},
    "neural variation": {"simulation.variability": 0.55, "simulation.snr": 0.85},
    "muscle": MUSCLE,
    "decay": DECAY,
    "steady part": {"simulation.steady_uv": 12},
}
PARTS = {
    "published measure": {"tep.method": "published"},
    "published search": {"search.method": "published"},
    "no learning": {"tep.learn": False},
    "no harmonic": {"search.harmonic": False},
    "Gaussian likelihood": {"search.robust": False},
    "muscle, not removed": {**MUSCLE, "tep.remove": ["sound", "decay"]},
    "decay, not removed": {**DECAY, "tep.remove": ["sound", "muscle"]},
    "loose electrodes": POPS,
    "loose electrodes, no SOUND": {**POPS, "tep.remove": ["decay", "muscle"]},
}
# At 4.2 µV and SNR 1, the background gives P20-N40 the SD of the raw trials, 2.7 µV.
HARD = {"simulation.artefacts": "recorded", "simulation.tep_uv": 4.2, "simulation.variability": 0.2}
WEAK = HARD | {"simulation.tep_uv": 2.5, "simulation.snr": 0.6}
TABLES = {
    "hard": {
        "hard": (OURS, HARD, ForeignTep),
        "hard, weak": (OURS, WEAK, ForeignTep),
        "hard, recorded waveform": (OURS, HARD, RecordedTep),
        "hard, turning": (OURS, HARD | {"simulation.turning": 1.0}, ForeignTep),
        "hard, tangential": (OURS, HARD | {"simulation.tilt_deg": 90}, ForeignTep),
        "hard, two sources": (OURS, HARD, TwoSources),
        "hard, flat curve": (OURS, HARD | {"simulation.tuning": 0}, ForeignTep),
        "hard, no response": (OURS, HARD | {"simulation.tep_uv": 0, "simulation.snr": 2.0}, ForeignTep),
    },
    "main": {
        "published": (PUBLISHED, {}),
        "published, 14 pulses": (PUBLISHED, after(14)),
        "ours": (OURS, {}),
        "ours, 14 pulses": (OURS, after(14)),
        "ours, flat curve": (OURS, {"simulation.tuning": 0}),
        "ours, no response": (OURS, {"simulation.tep_uv": 0}),
    },
    "parts": {name: (OURS, after(14) | settings) for name, settings in PARTS.items()},
    "hurt": {
        f"{name}: {which}": (preset, after(14) | settings)
        for name, settings in HURT.items()
        for which, preset in (("published", PUBLISHED), ("ours", OURS))
    },
}


def configure(preset: str, background: Path, overrides: dict[str, object]) -> closedloop.Config:
    channel = "Fz" if background.parent.name == "eegmat" else "FC1"  # a 10-20 cap has no FC1
    pace = {"safety.min_interval_s": 1.2, "timing.jitter_s": 0.1, "simulation.block_s": 0.1}
    return closedloop.load_config(preset, {"simulation.snr": 1.0, "tep.channel": channel, **pace, **overrides})


@cache
def operators_threshold_uv(background: Path, subject: tuple) -> float:
    """75 µV, doubled until a pilot keeps three trials in four, as the paper did for its noisy subject."""
    pilot = configure(PUBLISHED, background, {**dict(subject), "stages.1": {"kind": "stimulation", "pulses": 30}})
    trials = closedloop.simulate(pilot, background=background).trials
    range_uv = np.quantile([trial.values["range_uv"] for trial in trials], 0.75)
    return float(75 * 2 ** max(0, np.ceil(np.log2(range_uv / 75))))


def search(background: Path, seed: int, preset: str, overrides: dict, tep: type[Tep] = Tep) -> tuple[float, ...]:
    if configure(preset, background, overrides).tep.method == "published":
        own = tuple(item for item in overrides.items() if item[0].startswith("simulation."))
        overrides = {**overrides, "tep.reject_uv": operators_threshold_uv(background, own)}
    config = configure(preset, background, overrides)
    subject = VirtualSubject(config, seed=seed, background=background, tep=tep)
    result = closedloop.simulate(config, subject=subject, seed=seed)
    best = result.best
    error_deg = (subject.truth.orientation_deg - best.orientation_deg + 90) % 180 - 90
    low_deg, high_deg = best.interval_deg or (0, -1)
    covered = low_deg <= best.orientation_deg + error_deg <= high_deg
    rejected, wrong = result.pulses - result.summary.accepted, best.reliable and abs(error_deg) > 25
    return abs(error_deg), result.pulses, rejected, covered, best.reliable, wrong


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--searches", type=int, default=104)
    parser.add_argument("--group", choices=list(GROUPS), default="held-out")
    parser.add_argument("--tables", nargs="+", choices=list(TABLES), default=list(TABLES))
    parser.add_argument("--rows", nargs="+", default=[""], help="only those whose name holds one of these")
    parser.add_argument("--workers", type=int)
    arguments, rows = parser.parse_args(), {}
    everyone = common.recordings_of(GROUPS[arguments.group])
    with ProcessPoolExecutor(arguments.workers) as pool:
        for table, name, case in ((own, *row) for own in arguments.tables for row in TABLES[own].items()):
            if any(part in name for part in arguments.rows):
                paths = [path for path in everyone if table != "hard" or path.parent.name == "eegmmidb"]
                runs = [
                    pool.submit(search, paths[seed % len(paths)], seed, *case) for seed in range(arguments.searches)
                ]
                errors_deg, *others = np.array([run.result() for run in runs]).T
                rows[name] = {"error_deg": errors_deg.mean(), "its_se_deg": errors_deg.std() / np.sqrt(len(runs))}
                rows[name] |= zip(COLUMNS, np.mean(others, axis=1), strict=True)
                print(name, *(f"{value:.3g}" for value in rows[name].values()), file=sys.stderr)
    common.report(rows, arguments.json)


if __name__ == "__main__":
    main()
