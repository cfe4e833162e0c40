"""Time and memory of a search with the matched filter, at 300 and at 3,000 pulses, in 64 channels."""

import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor

import common
import numpy as np
from slow_path import time_slow_path


def run(pulses: int) -> dict[str, float]:
    settings = {"search.min_pulses": pulses, "search.max_pulses": pulses, "safety.max_pulses": pulses}
    settings |= {"simulation.rate_hz": 1000, "simulation.block_s": 0.1, "simulation.blinks_per_min": 0}
    settings |= {"safety.min_interval_s": 1.2, "timing.jitter_s": 0.1}
    start_s = time.process_time()
    times_ms = time_slow_path("tep-orientation", settings, time.process_time)
    return {
        "processor_s": time.process_time() - start_s,
        "peak_mb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
        "last_20_targets_ms": float(np.median(times_ms[-20:])),
        "slowest_target_ms": max(times_ms),
    }


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--pulses", type=int, default=300)
    arguments = parser.parse_args()
    counts = [arguments.pulses, 10 * arguments.pulses]
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        few, many = pool.map(run, counts)
    rows = {
        f"{counts[0]} pulses": few,
        f"{counts[1]} pulses": many,
        "ratio": {key: many[key] / few[key] for key in few},
    }
    common.report(rows, arguments.json)


if __name__ == "__main__":
    main()
