"""A subject made from a recorded motor map, to rehearse a search for the hot spot."""

import logging
import multiprocessing
from pathlib import Path

import numpy as np

from closedloop.core.arrays import Array
from closedloop.core.errors import InputError
from closedloop.core.target import Target
from closedloop.protocol.config import Config
from simulators.map_table import read_motor_map
from simulators.mep import EMG_NOISE_UV, RECORDED, USUAL_LATENCY_S, biphasic, orientation_aim
from simulators.motor_map import FLOOR_UV, MotorMap
from simulators.muscles import mep_settings, muscle_labels, stimulations
from simulators.tape import Tape, times_after

log = logging.getLogger("closedloop")
_OFF_CENTRE_MM = 10.0
_EVOKED_S = 0.06
_EEG_NOISE_UV = 5.0
_LARGEST_UV = 10_000.0
_PRESENT_UV = 50.0
_ABSENT_UV = 5.0  # what a recorded 0 stands for when a stronger pulse scales it


class MapSubject:
    """Answers each pulse with one of the ten MEPs recorded nearest to its place.

    The seed turns the map and puts its hot spot up to 10 mm from the coil's centre. A map knows one orientation and
    one intensity; at others, its MEPs are scaled as the virtual muscle's would be.
    """

    def __init__(self, config: Config, recorded: MotorMap, *, seed: int = 0) -> None:
        rng = self._rng = np.random.default_rng([7933, seed])
        turn_rad, side_rad, best_rad = rng.uniform(0, 2 * np.pi, 3)
        spot_mm = _OFF_CENTRE_MM * np.sqrt(rng.random()) * np.array([np.cos(side_rad), np.sin(side_rad)])
        self.map = recorded.placed(spot_mm, turn_rad)
        stages = stimulations(config)
        first = (stages[0] if stages else config).target.as_target()
        self._turns, self._intensity = any("orientation_deg" in each.steered for each in stages), first.intensity
        self._largest_uv = max(_LARGEST_UV, float(recorded.amplitudes_uv.max()))
        usual_uv = float(np.median(np.maximum(self.map.nearest_uv(*spot_mm), _ABSENT_UV)))
        self.truth = first.replace(
            x_mm=float(spot_mm[0]),
            y_mm=float(spot_mm[1]),
            orientation_deg=float(np.degrees(best_rad)) if self._turns else first.orientation_deg,
            intensity=first.intensity * float(_PRESENT_UV / usual_uv) ** RECORDED.slope,
        )
        self.muscles = muscle_labels(list(mep_settings(config).values()))[:1]
        self.channels, self.rate_hz = (config.site, *self.muscles), config.simulation.rate_hz
        self._noise = rng.spawn(1)[0]
        self._tape = Tape(len(self.channels), self._next_piece)

    def read(self, n_samples: int) -> Array:
        return self._tape.read(n_samples)

    def stimulate(self, onset_s: float, target: Target) -> None:
        first, time_s = times_after(onset_s, _EVOKED_S, self.rate_hz)
        emg = self.amplitude_uv(target) * biphasic(time_s - USUAL_LATENCY_S)
        self._tape.add(first, np.column_stack([0 * emg, emg]).astype(np.float32))

    def amplitude_uv(self, target: Target) -> float:
        recorded_uv = max(float(self._rng.choice(self.map.nearest_uv(target.x_mm, target.y_mm))), _ABSENT_UV)
        aim = orientation_aim(target.orientation_deg - self.truth.orientation_deg) if self._turns else 1.0
        drive = min(aim * target.intensity / self._intensity, 10.0)
        return float(min(recorded_uv * drive ** (1 / RECORDED.slope), self._largest_uv))

    def _next_piece(self, start: int) -> Array:
        noise = self._noise.standard_normal((round(self.rate_hz), 2)) * [_EEG_NOISE_UV, EMG_NOISE_UV]
        return noise.astype(np.float32)


def subject_from_table(config: Config, path: Path, *, seed: int = 0) -> MapSubject:
    """It says how the table was read, and which answers will come from a stand-in."""
    recorded, how = read_motor_map(path)
    stand_ins = _stand_ins(config, path)
    subject = MapSubject(config, recorded, seed=seed)
    if multiprocessing.parent_process():  # one of many repeats, for which the parent has spoken
        return subject
    log.warning("note: %s: %s", path, how)
    if stand_ins:
        log.warning(
            "note: a map holds one orientation and one intensity, so the effect of the %s is simulated, and so is its "
            '\'truth\'. For recorded MEPs alone, run only a search with search.parameters = ["x_mm", "y_mm"]',
            " and of the ".join(stand_ins),
        )
    if np.median(recorded.nearest_uv(*recorded.hot_spot_mm)) <= FLOOR_UV:
        log.warning("warning: in %s most MEPs are absent even at the peak, so the 'truth' is a guess", path)
    return subject


def _stand_ins(config: Config, path: Path) -> list[str]:
    """A protocol that needs more than a resting muscle is refused."""
    stages = stimulations(config)
    for stage in stages:
        if needs := [*stage.when, *(name for name in stage.measure if name == "tep" and not stage.optional)]:
            raise stage.error(
                f"{path} is a motor map and has no EEG for {needs[0]!r}; "
                'set when = [] and measure = ["mep"], as in the preset mep-hotspot'
            )
    settings = list(mep_settings(config).values())
    if len(muscle_labels(settings)) > 1 or any(each.contraction_uv for each in settings):
        raise InputError(f"{path} is the map of one resting muscle; measure one muscle, with no mep.contraction_uv")
    steered = {name for stage in stages for name in stage.steered}
    doses = {(stage.target.intensity, stage.target.percent_mt) for stage in stages}
    return ["orientation"] * ("orientation_deg" in steered) + ["intensity"] * ("intensity" in steered or len(doses) > 1)
