"""Place, orientation and motor threshold from simulated MEPs. The orientation's error is to the one true maximum."""

import common
import numpy as np

import closedloop


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--searches", type=int, default=100)
    arguments = parser.parse_args()
    quick = {"simulation.channels": ["C3", "Cz"], "simulation.block_s": 0.1, "simulation.rate_hz": 500}
    repeats = closedloop.repeat(closedloop.load_config("mep-hotspot", quick), arguments.searches, seed=1000)
    rows = {name: {key: row[key] for key in ("mean", "median", "p95")} for name, row in repeats.distribution.items()}
    within = [run.errors["error_mm"] <= 3 and run.errors["error_deg"] <= 15 for run in repeats.runs]
    rows["within 3 mm and 15°"] = {"mean": np.mean(within)}
    common.report(rows, arguments.json)


if __name__ == "__main__":
    main()
