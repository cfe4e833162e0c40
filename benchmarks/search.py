"""Error and pulses of the orientation search, on real resting EEG with a simulated TEP at SNR 1.

Dipole, waveform, latencies and curve are drawn per search, and every row has the same subjects. Every pulse counts,
and so does every estimate, reliable or not. The error is the distance to the nearer maximum. Pulses come 1.2 to 1.3 s
apart, so that a search seldom meets EEG that its calibration has seen: the shortest recordings last a minute.
"""

from concurrent.futures import ProcessPoolExecutor
from functools import cache
from pathlib import Path

import common
import numpy as np

import closedloop

GROUPS = {
    "development": ("Subject05", "Subject11", "Subject14", "Subject19", "S001", "S003"),
    "held-out": ("Subject22", "Subject25", "Subject29", "Subject33", "S002", "S004"),
}
OURS, PUBLISHED = "tep-orientation", "tep-orientation-tervo"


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
TABLES = {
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


def search(case: tuple[str, dict, Path, int]) -> tuple[float, ...]:
    preset, overrides, background, seed = case
    if configure(preset, background, overrides).tep.method == "published":
        subject = tuple(item for item in overrides.items() if item[0].startswith("simulation."))
        overrides = {**overrides, "tep.reject_uv": operators_threshold_uv(background, subject)}
    result = closedloop.simulate(configure(preset, background, overrides), background=background, seed=seed)
    best = result.best
    error_deg = (result.truth.orientation_deg - best.orientation_deg + 90) % 180 - 90
    low_deg, high_deg = best.interval_deg or (0, -1)
    covered = low_deg <= best.orientation_deg + error_deg <= high_deg
    return abs(error_deg), result.pulses, result.pulses - result.summary.accepted, covered, best.reliable


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--searches", type=int, default=104)
    parser.add_argument("--group", choices=list(GROUPS), default="held-out")
    parser.add_argument("--tables", nargs="+", choices=list(TABLES), default=list(TABLES))
    parser.add_argument("--rows", nargs="+", default=[""], help="only those whose name holds one of these")
    arguments, rows = parser.parse_args(), {}
    paths = common.recordings_of(GROUPS[arguments.group])
    with ProcessPoolExecutor() as pool:
        for name, case in (row for table in arguments.tables for row in TABLES[table].items()):
            if any(part in name for part in arguments.rows):
                cases = [(*case, paths[seed % len(paths)], seed) for seed in range(arguments.searches)]
                errors_deg, *others = np.array(list(pool.map(search, cases))).T
                rows[name] = {"error_deg": errors_deg.mean(), "its_se_deg": errors_deg.std() / np.sqrt(len(cases))}
                rows[name] |= zip(("pulses", "rejected", "coverage", "reliable"), np.mean(others, axis=1), strict=True)
    common.report(rows, arguments.json)


if __name__ == "__main__":
    main()
