"""From an epoch's last sample to the next target: 64 channels at 5 kHz, over a search of 60 pulses.

The peer is the published search as a lab would assemble it: MNE for the epoch, scikit-learn for the posterior, and
the knowledge gradient by its usual stack algorithm.
"""

import time

import common
import mne
import numpy as np
from scipy.stats import norm
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ExpSineSquared

import closedloop
from closedloop.engine.engine import Engine
from closedloop.engine.io import JobDone
from simulators.background import CAP

SIXTY = {"search.min_pulses": 60, "search.max_pulses": 60}
THREE = {"search.parameters": ["x_mm", "y_mm", "orientation_deg"]}


def dense_cap() -> list[str]:
    names = mne.channels.make_standard_montage("colin27_1005").ch_names
    return [*CAP, *[name for name in names if name.endswith("h")][::2][:64]]


def time_slow_path(preset: str, overrides: dict[str, object], clock=time.perf_counter) -> list[float]:
    """From the step that submits the measurement to the step that adopts the next plan."""
    step, began_s, times_ms = Engine.step, [], []

    def timed(engine, now_s, item):
        start_s, waited_for = clock(), engine.stage.waiting_for
        outputs = step(engine, now_s, item)
        if any(getattr(output, "name", "") == "the measurement" for output in outputs):
            began_s.append(start_s)
        if began_s and isinstance(item, JobDone) and waited_for == "the next target":
            times_ms.append(1e3 * (clock() - began_s.pop()))
        return outputs

    Engine.step = timed
    try:
        closedloop.simulate(closedloop.load_config(preset, {"simulation.rate_hz": 5000, **overrides}))
    finally:
        Engine.step = step
    return times_ms


def peer(rng: np.random.Generator) -> float:
    info, data = mne.create_info(64, 5000, "eeg"), rng.normal(size=(1, 64, 6001))
    angles, grid = rng.uniform(0, 360, (30, 1)), np.arange(360.0)[:, None]
    start_s = time.perf_counter()
    epochs = mne.EpochsArray(data, info, tmin=-0.6)
    mne.preprocessing.fix_stim_artifact(epochs, tmin=-0.002, tmax=0.008)
    epochs.filter(1, 45, method="iir", iir_params={"order": 3, "ftype": "butter"})
    epochs.apply_baseline((-0.5, -0.01)).set_eeg_reference()
    model = GaussianProcessRegressor(ExpSineSquared(1, 360), alpha=1.5, optimizer=None).fit(angles, rng.normal(size=30))
    mean, covariance = model.predict(grid, return_cov=True)
    max(gradient(mean, row / np.sqrt(1.5 + row[index])) for index, row in enumerate(covariance))
    return 1e3 * (time.perf_counter() - start_s)


def gradient(intercepts: np.ndarray, slopes: np.ndarray) -> float:
    stack = []
    for slope, intercept in sorted(zip(slopes.tolist(), intercepts.tolist(), strict=True)):
        while stack and (corner := (stack[-1][1] - intercept) / max(slope - stack[-1][0], 1e-300)) <= stack[-1][2]:
            stack.pop()
        stack.append((slope, intercept, corner if stack else -np.inf))
    slope, _, corner = np.array(stack).T
    z = -np.minimum(np.abs(corner[1:]), 30)
    return float(np.diff(slope) @ (z * norm.cdf(z) + norm.pdf(z)))


def main() -> None:
    arguments = common.parser(__doc__).parse_args()
    mne.set_log_level("error")
    rng = np.random.default_rng(0)
    times_ms = {
        "peer": [peer(rng) for _ in range(20)],
        "tep-orientation-tervo": time_slow_path("tep-orientation-tervo", {"search.min_pulses": 60}),
        "tep-orientation": time_slow_path("tep-orientation", SIXTY),
        "three parameters": time_slow_path("tep-orientation", SIXTY | THREE),
        "three parameters, 128 channels": time_slow_path(
            "tep-orientation", SIXTY | THREE | {"simulation.channels": dense_cap()}
        ),
        "mep-hotspot": time_slow_path("mep-hotspot", {**SIXTY, "safety.max_pulses": 60}),
    }
    peer_ms = np.median(times_ms["peer"])
    rows = {
        name: {"median_ms": np.median(own), "worst_ms": max(own), "ratio_to_peer": np.median(own) / peer_ms}
        for name, own in times_ms.items()
    }
    common.report(rows, arguments.json)


if __name__ == "__main__":
    main()
