"""The two search presets with a coil moved by the virtual operator, against the multi-locus coil on the same subjects.

Every pulse and every estimate counts, reliable or not. The turning is the sum of the absolute turns between consecutive
pulses. "On the grid" is the estimate as a later stage takes it, which differs only with no navigator. The TEP is
simulated on real resting EEG at SNR 1. Of `mep-hotspot` only the search runs, on the virtual muscle. A ratio is one
of means, and its standard error comes from the pairs.
"""

import sys
from pathlib import Path

import common
import numpy as np

import closedloop
from closedloop.core.limits import DeviceInfo
from closedloop.core.target import wrap_deg
from closedloop.engine.placing import as_steered
from closedloop.offline.scoring import misses
from simulators.coil import SimulatedCoil

QUICK = {"simulation.block_s": 0.1, "simulation.rate_hz": 500}
PEOPLE = ("Subject22", "Subject25", "Subject29", "Subject33")  # their recordings outlast a search by hand
SEARCH = [{"kind": "stimulation", "where": "search", "measure": ["mep"]}]
PRESETS = {
    "tep-orientation": {"simulation.block_s": 0.1, "simulation.snr": 1.0, "tep.channel": "Fz"},
    "mep-hotspot": QUICK | {"simulation.channels": ["C3", "Cz"], "stages": SEARCH},
}
COILS = {
    "multi-locus": {},
    "navigator": {"coil.steering": "hand"},
    "no navigator": {"coil.steering": "hand", "navigator.kind": "none"},
}


def search(config: closedloop.Config, device: DeviceInfo, seed: int, background: Path | None) -> dict[str, float]:
    result = closedloop.simulate(config, seed=seed, background=background)
    rounded = result.summary.replace(best=result.best.replace(**dict(device.on_grid(result.best))))
    on_grid = {f"{name} on the grid": error for name, error in misses(rounded, result.truth, config.search).items()}
    turns_deg = wrap_deg(np.diff([trial.orientation_deg for trial in result.trials if trial.given]))
    return {
        **misses(result.summary, result.truth, config.search),
        **on_grid,
        "pulses": result.pulses,
        "turning_deg": np.abs(turns_deg).sum(),
        "duration_s": result.summary.duration_s,
        "reliable": result.best.reliable,
    }


def ratio(own: np.ndarray, base: np.ndarray) -> tuple[float, float]:
    value = own.mean() / base.mean()
    return value, (own - value * base).std(ddof=1) / np.sqrt(len(own)) / base.mean()


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--searches", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--presets", nargs="+", choices=list(PRESETS), default=list(PRESETS))
    arguments, rows = parser.parse_args(), {}
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.searches)
    for preset in arguments.presets:
        columns, people = {}, common.recordings_of(PEOPLE) if preset == "tep-orientation" else [None]
        for coil, settings in COILS.items():
            config = closedloop.load_config(preset, PRESETS[preset] | settings)
            device = as_steered(SimulatedCoil({}).info, config.coil, navigated=coil != "no navigator")
            runs = [search(config, device, seed, people[seed % len(people)]) for seed in seeds]
            own = columns[coil] = {name: np.array([run[name] for run in runs], float) for name in runs[0]}
            rows[f"{preset}, {coil}"] = {name: values.mean() for name, values in own.items()}
            print(preset, coil, *(f"{values.mean():.3g}" for values in own.values()), file=sys.stderr)
            if settings:
                ratios = {name: ratio(own[name], columns["multi-locus"][name]) for name in own if name != "reliable"}
                rows[f"{preset}, {coil}: ratio"] = {name: each[0] for name, each in ratios.items()}
                rows[f"{preset}, {coil}: its SE"] = {name: each[1] for name, each in ratios.items()}
    common.report(rows, arguments.json)


if __name__ == "__main__":
    main()
