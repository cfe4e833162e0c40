"""The built-in virtual subject: background, rhythm, evoked responses and artefacts, summed."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from closedloop.core.arrays import Array
from closedloop.core.channels import standard_name
from closedloop.core.errors import InputError
from closedloop.core.target import Target
from closedloop.dsp import head
from closedloop.protocol.config import Config
from simulators.artefacts import Artefacts
from simulators.background import CAP, Player, recorded_loop, synthetic_loop
from simulators.conditioning import Conditioning
from simulators.mep import MILD, RECORDED, Mep, biphasic
from simulators.muscles import contraction_uv, mep_settings, muscle_labels
from simulators.network import Network
from simulators.raw import RawArtefacts
from simulators.snr import background_scale
from simulators.tape import Tape
from simulators.tep import DURATION_S, Tep, recruitment

_AMPLIFIER_NOISE_UV = 0.5
_EMG_NOISE_UV = 2.0
_TRIGGER_S = 0.005
_PHASE_DRIVE, _COUPLING_DRIVE = 0.04, 0.08
_CONTRACTION_DRIVE = 0.35
_OTHER_THRESHOLD = 1.08  # of each further muscle, over the one before it
_OWN_STREAM = 7919  # keeps the subject's randomness apart from the engine's, which has the same seed


class VirtualSubject:
    """A simulated person whose best target and threshold are known."""

    def __init__(
        self, config: Config, *, seed: int = 0, background: str | Path | None = None, tep: type[Tep] = Tep
    ) -> None:
        settings = self._settings = config.simulation
        streams = np.random.default_rng([_OWN_STREAM, seed]).spawn(6)
        person, self._ongoing, self._evoked, motor, self._hand, leads = streams
        wanted = [standard_name(label) for label in settings.channels]
        if not head.has_position(config.site):
            setting = "target.site" if config.target.site else "tep.channel"
            raise InputError(f"{setting}: {config.site!r} is not a 10-05 electrode, so the coil cannot be placed")
        loop = (
            recorded_loop(Path(background), wanted, config.eeg)
            if background
            else synthetic_loop(wanted or CAP, person.spawn(1)[0])
        )
        self.rate_hz = settings.rate_hz
        self._stages = mep_settings(config)
        self.muscles = muscle_labels(list(self._stages.values()))
        self.channels = (*loop.channels, self.muscles[0], "Trigger", *self.muscles[1:])
        self._columns = [self.channels.index(label) for label in self.muscles]
        self._contraction: tuple[int, tuple[float, float]] | None = None
        """Which muscle, and its window."""
        self._tep = tep(loop.channels, config.site, settings, person)
        self._artefacts = Artefacts(loop.channels, config.site, settings, self._tep.best.orientation_deg, person)
        self._raw = RawArtefacts(loop.channels, config.site, settings, leads) if settings.artefacts != "mild" else None
        muscle = RECORDED if settings.artefacts == "recorded" else MILD
        self.network, self.mep = Network(loop.channels, settings, motor), Mep(self._tep.best, motor, muscle)
        self.truth = self._tep.best.replace(intensity=self.mep.threshold)
        mu = (0.0 if background else 1.0) if settings.mu is None else settings.mu
        self._mu_uv = mu * float(np.median((loop.data - loop.data.mean(axis=0)).std(axis=1)))
        rhythm = self._mu_uv * self.network.eeg(np.arange(loop.data.shape[1]) / loop.rate_hz).T if mu else 0.0
        self._scale = background_scale(replace(loop, data=loop.data + rhythm), self._tep, settings, person)
        self._player = Player(loop, self.rate_hz, int(person.integers(loop.data.shape[1])))
        self._tape = Tape(len(self.channels), self._next_piece)
        self._announced_s, self._pulsed = 0.0, False
        self._conditioning = Conditioning()
        self._trigger: tuple[int, Array] = 0, np.empty(0)
        """The last pulse's first sample, and a view of its trigger on the tape."""

    def read(self, n_samples: int) -> Array:
        samples = self._tape.read(n_samples)
        if contraction := self._contraction:
            time_s = (self._tape.position - n_samples + np.arange(n_samples)) / self.rate_hz
            samples[:, self._columns[contraction[0]]] += contraction_uv(contraction[1], time_s, self._hand)
        return samples

    def begin_stage(self, number: int) -> None:
        """It contracts the steering muscle if the stage asks for that, and else relaxes."""
        settings = self._stages.get(number)
        if settings and settings.contraction_uv:
            labels = [label.upper() for label in self.muscles]
            which = labels.index(settings.channel.upper()) if settings.channel.upper() in labels else 0
            self._contraction = which, settings.contraction_uv
        else:
            self._contraction = None

    def markers(self) -> list[tuple[float, str]]:
        start_s, self._announced_s = self._announced_s, self._tape.position / self.rate_hz
        return [(cue_s, "cue") for cue_s in self.network.cues_s(start_s, self._announced_s)]

    def stimulate(self, onset_s: float, target: Target) -> None:
        first, self._pulsed = round(onset_s * self.rate_hz), True
        time_s = (first + np.arange(round(DURATION_S * self.rate_hz))) / self.rate_hz - onset_s
        early, late = self._settings.tep_uv * (1 + self._settings.variability * self._evoked.standard_normal(2))
        eeg = early * self._tep.gain(target) * self._tep.early(time_s, target.orientation_deg)
        eeg += late * recruitment(target.intensity) * self._tep.late(time_s)
        eeg += self._settings.steady_uv * recruitment(target.intensity) * self._tep.steady(time_s)
        eeg += self._artefacts.of_pulse(time_s, target, self._evoked)
        emg, *others = (self._emg(which, onset_s, time_s, target) for which in range(len(self.muscles)))
        since_marker_s = time_s - time_s[0]
        if self._raw:
            eeg += self._raw.of_pulse(time_s, target)
            since_marker_s -= self._raw.marker_lag_s()
        trigger = (since_marker_s >= 0) & (since_marker_s < _TRIGGER_S)
        added = np.column_stack([eeg, emg, trigger, *others]).astype(np.float32)
        self._tape.add(first, added)
        self._end_trigger(first + int(trigger.argmax()))
        self._trigger = first, added[:, eeg.shape[1] + 1]
        self._conditioning.record(onset_s, self.mep.strength(target), self._trough(onset_s))

    def _end_trigger(self, rise: int) -> None:
        """The last pulse's falls a sample before the next one rises, if that leaves it a sample of its own."""
        first, trigger = self._trigger
        if trigger.any():
            trigger[max(rise - first - (rise - first - trigger.argmax() > 1), 0) :] = 0

    def _emg(self, which: int, onset_s: float, time_s: Array, target: Target) -> Array:
        active = bool((contraction := self._contraction) and contraction[0] == which)
        excitability = self._excitability(onset_s) + _CONTRACTION_DRIVE * active
        excitability += self._conditioning.excitability(onset_s)
        felt = target.replace(intensity=target.intensity / _OTHER_THRESHOLD**which)
        size_uv = self.mep.amplitude_uv(felt, excitability, self._hand if which else self._evoked)
        return size_uv * biphasic(time_s - self.mep.latency_s)

    def _excitability(self, onset_s: float) -> float:
        """Highest at the trough, and when the network is coupled."""
        if not self._mu_uv:
            return 0.0
        return _PHASE_DRIVE * self._trough(onset_s) + _COUPLING_DRIVE * (self.network.iplv(onset_s) - 0.5)

    def _trough(self, onset_s: float) -> float:
        return float(-np.cos(np.radians(self.network.phase_deg(onset_s)))) if self._mu_uv else 0.0

    def _next_piece(self, start: int) -> Array:
        eeg = self._player.next_piece()
        time_s = (start + np.arange(len(eeg))) / self.rate_hz
        if self._mu_uv:
            eeg = eeg + self._mu_uv * self.network.eeg(time_s)
        piece = self._ongoing.standard_normal((len(eeg), eeg.shape[1] + 2), np.float32)
        piece *= [*[_AMPLIFIER_NOISE_UV] * eeg.shape[1], _EMG_NOISE_UV, 0.0]
        piece[:, :-2] += self._scale * eeg + self._artefacts.mains(time_s)
        if self._raw:
            piece[:, :-2] += self._raw.ongoing(time_s)
        if self._settings.loose_uv and self._pulsed:  # the coil's weight loosens them
            piece[:, :-2] += self._artefacts.loose(time_s, self._ongoing)
        if self._ongoing.random() < self._settings.blinks_per_min / 60 * len(eeg) / self.rate_hz:
            first = start + int(self._ongoing.integers(len(eeg)))
            self._tape.add(first, self._artefacts.blink(self.rate_hz, self._ongoing))
        others = _EMG_NOISE_UV * self._hand.standard_normal((len(eeg), len(self.muscles) - 1), np.float32)
        return np.hstack([piece, others]) if others.size else piece
