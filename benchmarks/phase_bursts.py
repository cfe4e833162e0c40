"""Phase error at the first pulse of a 100 Hz triplet, against single pulses, with each pulse's artefacts in the EEG.

The people and the truth are those of phase.py. The subject plays the recording once, and each pulse adds a spike,
the decays, the twitches and a TEP to what the engine sees. The truth is taken from the recording alone.
"""

import tempfile
from pathlib import Path

import common
import numpy as np
from phase import GROUPS, Person, summarise

import closedloop
from closedloop.core.channels import standard_name
from closedloop.dsp import head
from simulators.artefacts import Artefacts
from simulators.raw import RawArtefacts
from simulators.tape import Tape
from simulators.tep import Tep

TARGETS_DEG = (0, 180)
TRIPLET_S = [0, 0.01, 0.02]
TAIL_S = 3.0  # longer than the interval, so that no decay is cut off before the next pulse
APPROVAL = {"offsets_s": TRIPLET_S, "max_percent_mt": 100, "min_interval_s": 2.0, "max_count": 200}
PATTERNS = {
    "single pulses": {},
    "triplets": {"stages.1.pattern.offsets_s": TRIPLET_S, "safety.patterns": [APPROVAL]},
}


class Pulsed:
    """A recording, with what the pulses add to it."""

    def __init__(self, person: Person, config: closedloop.Config) -> None:
        names = [standard_name(name) for name in person.raw.ch_names]
        kept = [index for index, name in enumerate(names) if head.has_position(name)]
        self.channels, self.rate_hz = [names[index] for index in kept], person.rate_hz
        samples = 1e6 * person.raw.get_data(kept).T[: len(person.trace)]
        self._tape = Tape(len(kept), lambda _: samples)  # what follows its end is not scored
        self._settings, self._rng = config.simulation, np.random.default_rng(0)
        parts = self.channels, "C3", self._settings
        self._tep, self._raw = Tep(*parts, self._rng), RawArtefacts(*parts, self._rng)
        self._artefacts = Artefacts(*parts, self._tep.best.orientation_deg, self._rng)

    def read(self, n_samples: int) -> np.ndarray:
        return self._tape.read(n_samples)

    def stimulate(self, onset_s: float, target: closedloop.Target) -> None:
        first = int(np.ceil(onset_s * self.rate_hz))
        time_s = (first + np.arange(round(TAIL_S * self.rate_hz))) / self.rate_hz - onset_s
        tep = self._settings.tep_uv * (self._tep.early(time_s, target.orientation_deg) + self._tep.late(time_s))
        artefacts = self._artefacts.of_pulse(time_s, target, self._rng) + self._raw.of_pulse(time_s, target)
        self._tape.add(first, tep + artefacts)


def errors_of(person: Person, overrides: dict) -> dict[str, list]:
    settings = {"phase.weights": person.weights, "calibration.duration_s": person.calibration_s, **overrides}
    settings |= {"stages.1.measure": [], "safety.motor_threshold": 75, "safety.max_pulses": 600}
    settings |= {"stages.1.pulses": int((person.end_s - person.calibration_s) / 2), "onset.source": "driver"}
    errors = []
    for target_deg in TARGETS_DEG:
        config = closedloop.load_config("mu-phase", settings | {"phase.target_deg": target_deg})
        trials = closedloop.simulate(config, subject=Pulsed(person, config)).trials
        firsts_s = [trial.each_pulse()[0][0] for trial in trials if trial.given and trial.onset < person.end_s]
        errors += list(person.errors_deg(firsts_s, target_deg))
    return {"errors": errors}


def main() -> None:
    arguments = common.parser(__doc__).parse_args()
    results: dict[str, list] = {name: [] for name in PATTERNS}
    for path in common.recordings_of(GROUPS["held out"]):
        with tempfile.TemporaryDirectory() as folder:
            person = Person(path, Path(folder))
        for name, overrides in PATTERNS.items():
            results[name].append(errors_of(person, overrides))
    common.report({name: summarise(each) for name, each in results.items()}, arguments.json)


if __name__ == "__main__":
    main()
