"""Seconds simulated per second, at 64 channels and 1 kHz, with the building of the subject included."""

import tempfile
import time

import common

import closedloop


def speed(preset: str, written: bool) -> float:
    simulated_s, start_s = 0.0, time.perf_counter()
    for seed in range(3):
        with tempfile.TemporaryDirectory() as folder:
            simulated_s += closedloop.simulate(preset, seed=seed, out=folder if written else None).summary.duration_s
    return simulated_s / (time.perf_counter() - start_s)


def main() -> None:
    arguments = common.parser(__doc__).parse_args()
    closedloop.simulate(closedloop.load_config("tep-orientation-tervo", {"search.max_pulses": 1}))  # imports
    rows = {
        preset: {"times_real_time": speed(preset, False), "with_out": speed(preset, True)}
        for preset in ("tep-orientation-tervo", "tep-orientation")
    }
    common.report(rows, arguments.json)


if __name__ == "__main__":
    main()
