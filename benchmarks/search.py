"""Error and pulses of the orientation search, on real resting EEG with a simulated TEP at SNR 1."""

from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import common
import numpy as np

import closedloop


def settings(background: Path) -> dict[str, object]:
    channel = "Fz" if background.parent.name == "eegmat" else "FC1"  # a 10-20 cap has no FC1
    return {"simulation.snr": 1.0, "tep.channel": channel}


def operators_threshold_uv(background: Path) -> float:
    """75 µV, doubled until a pilot keeps three trials in four, as the paper did for its noisy subject."""
    pilot = {**settings(background), "stages.1": {"kind": "stimulation", "pulses": 30}}
    result = closedloop.simulate(closedloop.load_config("tep-orientation-tervo", pilot), background=background)
    range_uv = np.quantile([trial.values["range_uv"] for trial in result.trials], 0.75)
    return float(75 * 2 ** max(0, np.ceil(np.log2(range_uv / 75))))


def search(background: Path, reject_uv: float, seed: int) -> tuple[float, int, int]:
    config = closedloop.load_config("tep-orientation-tervo", {**settings(background), "tep.reject_uv": reject_uv})
    result = closedloop.simulate(config, background=background, seed=seed)
    error_deg = abs((result.best.orientation_deg - result.truth.orientation_deg + 90) % 180 - 90)
    return error_deg, result.pulses, result.pulses - result.summary.accepted


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--searches", type=int, default=128)
    arguments = parser.parse_args()
    paths = common.resting_recordings()
    with ProcessPoolExecutor() as pool:
        people = list(zip(paths, pool.map(operators_threshold_uv, paths), strict=True))
        cases = [(*people[seed % len(people)], seed) for seed in range(arguments.searches)]
        errors_deg, pulses, rejected = np.array(list(pool.map(search, *zip(*cases, strict=True)))).T
    row = {
        "mean_error_deg": errors_deg.mean(),
        "its_se_deg": errors_deg.std() / np.sqrt(len(errors_deg)),
        "median_error_deg": np.median(errors_deg),
        "pulses": pulses.mean(),
        "rejected": rejected.mean(),
        "raised_thresholds": sum(reject_uv > 75 for _, reject_uv in people),
    }
    common.report({"published": row}, arguments.json)


if __name__ == "__main__":
    main()
