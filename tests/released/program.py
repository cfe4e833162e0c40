"""A lab's program, written against version 0.1.0. `python program.py DIR` makes sessions there and prints results.

`printed.json` and the sessions `search` and `trains` are what it gave with that version.
"""

import json
import sys
from pathlib import Path

import numpy as np

import closedloop


class Brain:
    """Its TEP is largest at 45°, and its motor threshold is 40."""

    channels = ("FC1", "Fz", "Cz", "EMG")
    most_s = 90

    def __init__(self, rate_hz):
        self.rate_hz, self.rng, self.sample, self.last = rate_hz, np.random.default_rng(0), 0, None

    def stimulate(self, onset_s, target):
        self.last = onset_s, target

    def read(self, n_samples):
        time_s = (self.sample + np.arange(n_samples)) / self.rate_hz
        self.sample += n_samples
        if time_s[0] > self.most_s:
            raise TimeoutError("the session does not end")
        data = self.rng.normal(0, 1, (n_samples, len(self.channels)))
        if self.last:
            since_s, target = time_s - self.last[0], self.last[1]
            wave = np.exp(-(((since_s - 0.02) / 0.007) ** 2)) - np.exp(-(((since_s - 0.04) / 0.007) ** 2))
            data[:, 0] += (6 + 3 * np.cos(2 * np.radians(target.orientation_deg - 45))) * wave
            data[:, 3] += 25 * np.exp((target.intensity - 40) / 6) * wave
        return data


class Peak:
    def __init__(self, label):
        self.label, self.window_s = label, (0.0, 0.06)

    def measure(self, window):
        return float(window.channel(self.label).max())


QUICK = {"simulation.block_s": 0.1, "timing.jitter_s": 0.0, "timing.lead_s": 0.02, "onset.source": "driver"}
SEARCH = {
    **QUICK,
    "stages": [
        {"kind": "calibration"},
        {"kind": "stimulation", "where": "search", "measure": ["tep", f"{Path(__file__).name}:Peak"]},
    ],
    "plugins.options.Peak.label": "FC1",
    "calibration.duration_s": 1.0,
    "search.max_pulses": 5,
}
# Version 0.1.0 ran this. It is longer than the table allows, and its pause is too short.
TRAINS = {
    **QUICK,
    "stages": [{"kind": "stimulation", "measure": [], "pulses": 54}],
    "safety.min_interval_s": 1.0,
    "safety.motor_threshold": 50.0,
    "safety.train_pause_s": 1.01,
    "target.intensity": 65.0,
}


def main(folder):
    config = closedloop.load_config("tep-orientation-tervo", SEARCH)
    result = closedloop.simulate(config, subject=Brain(250.0), seed=1, out=folder / "search")
    session, verdict = closedloop.load_session(result.folder), closedloop.verify(result.folder)
    return {
        "trials": [[t.onset, t.orientation_deg, t.response, t.values["measure_Peak"]] for t in result.trials],
        "result": [result.pulses, result.stop_reason, result.best.orientation_deg, result.best.reliable],
        "session": [session.samples, list(session.stream.channels), len(session.estimates)],
        "verdict": [verdict.ok, verdict.decisions > 10, verdict.difference],
        "replayed": closedloop.replay(result.folder).trials == result.trials,
    }


if __name__ == "__main__":
    print(json.dumps(main(Path(sys.argv[1])), indent=1))
    if "--trains" in sys.argv:
        trains = closedloop.load_config("tep-orientation-tervo", TRAINS)
        closedloop.simulate(trains, subject=Brain(100.0), out=Path(sys.argv[1]) / "trains")
