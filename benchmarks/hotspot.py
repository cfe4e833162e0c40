"""The hot spot on recorded motor maps; and place, orientation and motor threshold on the virtual muscle.

Every pulse and every estimate counts, reliable or not. The orientation's error is to the one true maximum.
"""

import tempfile

import common
import numpy as np

import closedloop
from closedloop.core.records import Estimate
from closedloop.offline.scoring import misses
from closedloop.session import journal
from simulators.map_subject import MapSubject
from simulators.motor_map import MotorMap
from tests.recorded_maps import recorded_maps

QUICK = {"simulation.channels": ["C3", "Cz"], "simulation.block_s": 0.1, "simulation.rate_hz": 500}
# A recorded MEP does not depend on the interval, and a short one takes less time to simulate.
PLACE = QUICK | {"safety.min_interval_s": 1.3, "timing.jitter_s": 0, "search.parameters": ["x_mm", "y_mm"]}
PLACE |= {"stages": [{"kind": "stimulation", "where": "search", "measure": ["mep"]}]}
DEVELOPED_ON = ("3", "5", "AS")
WRONG_MM = 8.0
BEYOND_MM = (26.0, 32.0)  # from the coil's centre; it reaches 18 mm along each axis
GROUPS = ("recorded", "empty", "beyond", "mild", "hard")


class Placeless(MotorMap):
    """Each pulse draws from all the MEPs, wherever it falls."""

    def nearest_uv(self, x_mm: float, y_mm: float) -> np.ndarray:
        return self.amplitudes_uv


def search(
    config: closedloop.Config, recorded: MotorMap, seed: int, instead: MotorMap | None = None
) -> dict[str, float]:
    """`instead` answers the pulses just as it lies, and the errors then mean nothing."""
    subject = MapSubject(config, recorded, seed=seed)
    subject.map = instead or subject.map
    with tempfile.TemporaryDirectory() as folder:
        result, truth = closedloop.simulate(config, subject=subject, seed=seed, out=folder), subject.truth
        events = [entry for _, entry in journal.entries(result.folder / "events.jsonl")]
    early = [event.best for event in events if isinstance(event, Estimate) and event.pulses <= 30][-1]
    at_30, error = (np.hypot(best.x_mm - truth.x_mm, best.y_mm - truth.y_mm) for best in (early, result.best))
    covered = [low <= getattr(truth, name) <= high for name, (low, high) in result.best.intervals.items()]
    return {
        "mm at 30 pulses": at_30,
        "mm": error,
        "pulses": result.pulses,
        "reliable": result.best.reliable,
        "coverage": np.mean(covered),
        f"reliable and over {WRONG_MM:g} mm off": result.best.reliable and error > WRONG_MM,
    }


def means(runs: list[dict[str, float]]) -> dict[str, float]:
    return {"searches": len(runs)} | {name: float(np.mean([run[name] for run in runs])) for name in runs[0]}


def recorded_rows(config: closedloop.Config, each: int) -> dict[str, dict[str, float]]:
    runs = {"other people": [], "people developed on": []}
    for number, ((person, _), recorded) in enumerate(recorded_maps(common.DATA).items()):
        name = "people developed on" if person in DEVELOPED_ON else "other people"
        runs[name] += [search(config, recorded, 1000 + 100 * number + seed) for seed in range(each)]
    return {name: means(own) for name, own in (runs | {"all": [run for own in runs.values() for run in own]}).items()}


def claims(config: closedloop.Config, maps: list[MotorMap]) -> dict[str, float]:
    row = means([search(config, own, seed, instead=own) for seed, own in enumerate(maps)])
    return {key: row[key] for key in ("searches", "pulses", "reliable")}


def empty_rows(config: closedloop.Config, each: int) -> dict[str, dict[str, float]]:
    rng, maps = np.random.default_rng(1000), each * list(recorded_maps(common.DATA).values())
    centred = [own.placed(np.zeros(2), 0.0) for own in maps]
    kinds = {
        "any of the map's MEPs at any place": [Placeless(own.places_mm, own.amplitudes_uv) for own in maps],
        "the same everywhere": [Placeless(own.places_mm, 300 * rng.lognormal(size=len(own.places_mm))) for own in maps],
        "a dead lead": [Placeless(own.places_mm, 0 * own.amplitudes_uv) for own in maps[:3]],
        # This keeps chance lumps, which are real to a search that draws the same ten MEPs again.
        "shuffled once over places": [MotorMap(own.places_mm, rng.permutation(own.amplitudes_uv)) for own in centred],
    }
    return {name: claims(config, own) for name, own in kinds.items()}


def beyond_rows(config: closedloop.Config, each: int) -> dict[str, dict[str, float]]:
    rng, maps = np.random.default_rng(1000), []
    for own in each * list(recorded_maps(common.DATA).values()):
        side_rad, turn_rad = rng.uniform(0, 2 * np.pi, 2)
        maps.append(own.placed(rng.uniform(*BEYOND_MM) * np.array([np.cos(side_rad), np.sin(side_rad)]), turn_rad))
    return {"a hot spot out of reach": claims(config, maps)}


def virtual_row(settings: dict[str, object], searches: int) -> dict[str, float]:
    config, runs = closedloop.load_config("mep-hotspot", QUICK | settings), []
    for seed in range(1000, 1000 + searches):
        result = closedloop.simulate(config, seed=seed)
        errors = misses(result.summary, result.truth, config.search)
        runs.append(
            {
                "mm": errors["error_mm"],
                "pulses": result.summary.stages[0].pulses,
                "reliable": result.best.reliable,
                "degrees": errors["error_deg"],
                "within 3 mm and 15°": errors["error_mm"] <= 3 and errors["error_deg"] <= 15,
                "with the staircase": result.pulses,
                "thresholds found": "threshold_error_percent" in errors,
                "threshold, %": errors.get("threshold_error_percent", 0.0),
            }
        )
    row = means(runs)
    return row | {"threshold, %": row["threshold, %"] / row["thresholds found"] if row["thresholds found"] else np.nan}


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--searches", type=int, default=100, help="on each virtual muscle")
    parser.add_argument("--each", type=int, default=6, help="searches on each recorded map")
    parser.add_argument("--only", nargs="+", choices=GROUPS, default=GROUPS)
    parser.add_argument("--process", action="store_true", help="use the Gaussian process instead")
    arguments = parser.parse_args()
    model, rows = {"search.hot_spot": not arguments.process}, {}
    for group, make in ("recorded", recorded_rows), ("empty", empty_rows), ("beyond", beyond_rows):
        if group in arguments.only:
            rows |= make(closedloop.load_config("mep-hotspot", PLACE | model), arguments.each)
    for group, artefacts in ("mild", "mild"), ("hard", "recorded"):
        if group in arguments.only:
            settings = model | {"simulation.artefacts": artefacts}
            rows[f"virtual muscle, {artefacts}"] = virtual_row(settings, arguments.searches)
    common.report(rows, arguments.json)


if __name__ == "__main__":
    main()
