"""How often `flow` finds something around fake pulses in real resting EEG."""

import sys
from functools import cache

import common
import mne
import numpy as np
from scipy.spatial.distance import cdist

from closedloop import analysis
from closedloop.dsp import head

CHANNELS = ["F3", "F4", "C3", "C4", "P3", "P4", "O1", "O2"]
BANDS_HZ = {"alpha": (8, 12), "beta": (13, 20)}
SPAN_S = (-0.7, 0.7)
RECORDINGS = {"raw": ("S00",), "low-passed": ("Subject",)}
FAMILIES = ("out_degree", "graph", "graph_by_region", "structure_by_region", "site_differences")


@cache
def recordings(kind: str) -> list[tuple[np.ndarray, float]]:
    """In microvolts, without the flat end, each with its rate."""
    found = []
    for path in common.recordings_of(RECORDINGS[kind]):
        raw = mne.io.read_raw_edf(path, verbose="error")
        names = [name.removeprefix("EEG ").strip(".").lower() for name in raw.ch_names]
        data = 1e6 * raw.get_data([names.index(name.lower()) for name in CHANNELS])
        found.append((data[:, : -2 * round(raw.info["sfreq"])], raw.info["sfreq"]))
    return found


def fake_trials(data: np.ndarray, rate_hz: float, count: int, rng: np.random.Generator) -> np.ndarray:
    """At random times, without overlap."""
    length = round(np.ptp(SPAN_S) * rate_hz)
    starts = np.sort(rng.integers(0, data.shape[1] - count * length, count)) + length * np.arange(count)
    return np.array([data[:, start : start + length] for start in starts])


def null_run(kind: str, number: int) -> dict[str, float]:
    """Every third run is of one recording, tested across batches; the others of all, with two random sites."""
    rng, everyone = np.random.default_rng(number), recordings(kind)
    group = bool(number % 3)
    chosen = everyone if group else [everyone[number // 3 % len(everyone)]]
    places_mm = head.cortex_mm(head.directions(CHANNELS))
    scatter = np.triu(rng.standard_normal((len(CHANNELS),) * 2), 1)
    result = analysis.flow(
        [fake_trials(*own, 10 if group else 30, rng) for own in chosen],
        chosen[0][1],
        SPAN_S[0],
        channels=CHANNELS,
        connectome=np.exp(-cdist(places_mm, places_mm) / 30 + 0.5 * (scatter + scatter.T)),  # knows only distance
        sites=rng.permutation(np.resize(["C3", "P3"], len(chosen))).tolist() if group else [],
        bands_hz=BANDS_HZ,
        seed=number,
    )
    found = {name: any(row.significant for row in rows) for name in FAMILIES if (rows := getattr(result, name))}
    return found | {
        "structure_change": any(row.significant for row in result.structure),
        "beyond_distance": any(row.beyond_distance for row in result.structure),
        "above_free_null": any(row.after > row.chance_high for row in result.structure),
        "share_beyond_chance": np.mean([row.share_beyond_chance for row in result.structure]),
        "out_degree_raw_p": np.mean([row.p < 0.05 for row in result.out_degree]),
    }


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--runs", type=int, default=60, help="for each kind of EEG")
    arguments = parser.parse_args()
    rows: dict[str, dict[str, float]] = {}
    for kind in RECORDINGS:
        runs = [null_run(kind, number) for number in range(arguments.runs)]
        for name in dict.fromkeys(name for run in runs for name in run):
            values = [run[name] for run in runs if name in run]
            rows.setdefault(name, {}).update({kind: float(np.mean(values)), f"{kind} runs": len(values)})
        print(f"{kind}: done", file=sys.stderr)
    common.report(rows, arguments.json)


if __name__ == "__main__":
    main()
