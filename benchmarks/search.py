"""Error and pulses of the orientation search, on real resting EEG with a simulated TEP at SNR 1."""

from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import common
import numpy as np

import closedloop


def search(background: Path, seed: int) -> tuple[float, int, int, bool]:
    channel = "Fz" if background.parent.name == "eegmat" else "FC1"  # a 10-20 cap has no FC1
    config = closedloop.load_config("tep-orientation-tervo", {"simulation.snr": 1.0, "tep.channel": channel})
    result = closedloop.simulate(config, background=background, seed=seed)
    error_deg = abs((result.best.orientation_deg - result.truth.orientation_deg + 90) % 180 - 90)
    return error_deg, result.pulses, result.pulses - result.summary.accepted, result.best.reliable


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--searches", type=int, default=128)
    arguments = parser.parse_args()
    paths = common.resting_recordings()
    seeds = range(arguments.searches)
    with ProcessPoolExecutor() as pool:
        outcomes = np.array(list(pool.map(search, [paths[seed % len(paths)] for seed in seeds], seeds)))
    errors_deg, pulses, rejected, reliable = outcomes.T
    row = {
        "mean_error_deg": errors_deg.mean(),
        "its_se_deg": errors_deg.std() / np.sqrt(len(errors_deg)),
        "median_error_deg": np.median(errors_deg),
        "within_25_deg": np.mean(errors_deg < 25),
        "pulses": pulses.mean(),
        "rejected": rejected.mean(),
        "reliable": reliable.mean(),
    }
    common.report({"published": row}, arguments.json)


if __name__ == "__main__":
    main()
