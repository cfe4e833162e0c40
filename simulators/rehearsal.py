"""A subject made from a recorded session, to ask what another protocol would have found in that person."""

import logging
from pathlib import Path

import numpy as np

from closedloop.core.arrays import Array
from closedloop.core.channels import standard_name
from closedloop.core.errors import InputError
from closedloop.core.paths import user_path
from closedloop.core.target import PARAMETERS, Target
from closedloop.protocol.config import Config
from closedloop.session.reader import load_session
from closedloop.stages.resolved import ResolvedStage
from simulators.background import Player
from simulators.map_subject import subject_from_table
from simulators.mep import EMG_NOISE_UV, USUAL_LATENCY_S, biphasic
from simulators.muscles import stimulations
from simulators.recorded import fit_mep, fit_tep, ongoing
from simulators.surface import Surface
from simulators.tape import Tape, times_after

log = logging.getLogger("closedloop")
_EVOKED_S = 0.2
_SESSION_FILES = ("session.json", "summary.json", "events.jsonl")


class RecordedSubject:
    """A subject from a session's folder, or from a table that holds a motor map."""

    def __init__(self, config: Config, folder: Path, *, seed: int = 0) -> None:
        path = user_path(folder)
        if not path.exists() and path.suffix.lower() in (".csv", ".tsv", ".txt"):
            raise InputError(f"there is no file {path}")
        if path.is_file() and (path.parent / "session.json").exists() and path.name in _SESSION_FILES:
            raise InputError(f"{path} is part of a session; give its folder, {path.parent}")
        own = subject_from_table(config, path, seed=seed) if path.is_file() else SessionSubject(config, path, seed=seed)
        self.truth, self.channels, self.rate_hz = own.truth, own.channels, own.rate_hz
        self.read, self.stimulate, self.muscles = own.read, own.stimulate, getattr(own, "muscles", ())


class SessionSubject:
    """Answers each pulse as the recorded person did at that target."""

    def __init__(self, config: Config, folder: Path, *, seed: int = 0) -> None:
        session = load_session(folder)
        site = session.header.settings.site
        if standard_name(site) != standard_name(config.site):
            raise InputError(f"the coil was over {site} in {folder}, not {config.site}; set tep.channel or target.site")
        stream, loop = session.header.stream, ongoing(session)
        self._tep, self._mep = fit_tep(session, loop), fit_mep(session)
        surfaces = {"tep": self._tep.surface if self._tep else None, "mep": self._mep}
        self.truth = _truth(config, surfaces, folder)
        self._rng = np.random.default_rng([7927, seed])
        self._kept = [index for index, kind in enumerate(stream.kinds) if kind in ("eeg", "eog")]
        self._evoked = [self._kept.index(index) for index in self._tep.channels] if self._tep else []
        muscle = [config.mep.channel or "EMG"] if self._mep else []
        self.channels, self.rate_hz = (*(stream.channels[index] for index in self._kept), *muscle), loop.rate_hz
        self._player = Player(loop, loop.rate_hz, int(self._rng.integers(loop.data.shape[1])))
        self._tape = Tape(len(self.channels), self._next_piece)

    def read(self, n_samples: int) -> Array:
        return self._tape.read(n_samples)

    def stimulate(self, onset_s: float, target: Target) -> None:
        first, time_s = times_after(onset_s, _EVOKED_S, self.rate_hz)
        evoked = np.zeros((len(time_s), len(self.channels)), np.float32)
        if self._tep:
            evoked[:, self._evoked] = self._tep.evoke(time_s, target, self._rng)
        if self._mep:
            amplitude_uv = np.exp(self._mep(target) + self._mep.own_sd * self._rng.standard_normal())
            evoked[:, -1] = amplitude_uv * biphasic(time_s - USUAL_LATENCY_S)
        self._tape.add(first, evoked)

    def _next_piece(self, start: int) -> Array:
        eeg = self._player.next_piece()[:, self._kept]
        emg = EMG_NOISE_UV * self._rng.standard_normal((len(eeg), len(self.channels) - len(self._kept)))
        return np.concatenate([eeg, emg], axis=1, dtype=np.float32)


def _truth(config: Config, surfaces: dict[str, Surface | None], folder: Path) -> Target | None:
    """The peak of what the protocol searches. A protocol that asks what the session cannot answer is refused."""
    truth = None
    for stage in stimulations(config):
        if not stage.measure or stage.measure[0] not in surfaces or stage.optional:
            continue
        if (surface := surfaces[stage.measure[0]]) is None:
            raise InputError(f"{folder} has too few trials with a {stage.measure[0].upper()} to make a subject from")
        _check_targets(stage, surface, folder)
        if stage.steered:
            truth = _with_threshold(surface, config.mep.present_uv) if stage.measure[0] == "mep" else surface.peak()
    return truth


def _check_targets(stage: ResolvedStage, surface: Surface, folder: Path) -> None:
    steered = stage.steered
    for name in steered:
        if name not in surface.varied:
            cause = f"did not vary {name}" if name in PARAMETERS else "gives a subject that ignores the phase"
            raise InputError(f"{folder} {cause}, so it cannot show what this {stage.where} would find")
    for name, (low, high) in surface.ranges.items() if stage.where in ("fixed", "map", "search") else ():
        anywhere = (
            name in steered
            or (name == "intensity" and stage.target.percent_mt)
            or (name == "orientation_deg" and low < high)
        )
        if not anywhere and not low <= getattr(stage.target.as_target(), name) <= high:
            tried = f"{low:g}" if low == high else f"{low:g} to {high:g}"
            raise InputError(f"{folder} tried only {name} {tried}; set target.{name} accordingly")
    if steered and surface.doubt:
        log.warning("warning: in %s %s, so the 'truth' made from it is a guess", folder, surface.doubt)


def _with_threshold(surface: Surface, present_uv: float) -> Target:
    peak = surface.peak()
    levels = np.linspace(0.3, 1.0, 141) * peak.intensity
    reached = [level for level in levels.tolist() if surface(peak.replace(intensity=level)) >= np.log(present_uv)]
    return peak.replace(intensity=reached[0]) if reached and "intensity" in surface.varied else peak
