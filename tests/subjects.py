"""A brain model that shares no code with the built-in one, and a rig that tests drive by hand."""

import numpy as np

import closedloop
from closedloop.core.channels import Stream
from closedloop.core.messages import Command
from closedloop.core.records import Event
from closedloop.engine.io import Block, Tick
from closedloop.offline.virtual import VirtualRig


class Planted:
    """White noise, and in FC1 a P20-N40 that peaks at `best_deg`."""

    def __init__(self, best_deg=70.0, noise_uv=2.0, size_uv=10.0, rate_hz=1000.0, extra=(), lag_s=0.0, artefact_uv=0.0):
        self.channels = ["FC1", "Fz", "Cz", "C3", "C4", "Pz", "O1", "O2", *extra]
        self.rate_hz, self.best_deg, self.noise_uv, self.size_uv = rate_hz, best_deg, noise_uv, size_uv
        self.lag_s, self.artefact_uv = lag_s, artefact_uv
        self.rng = np.random.default_rng(1)
        self.position = 0
        self.pulses = []

    def stimulate(self, onset_s, target):
        assert round(onset_s * self.rate_hz) >= self.position
        self.pulses.append((onset_s, target))

    def read(self, n_samples):
        index = self.position + np.arange(n_samples)
        self.position += n_samples
        data = self.noise_uv * self.rng.standard_normal((n_samples, len(self.channels)))
        if "Trig1" in self.channels:
            data[:, -1] = -8191999
        for onset_s, target in self.pulses[-1:]:
            since = index - round((onset_s + self.lag_s) * self.rate_hz)
            time_s = since / self.rate_hz
            wave = np.exp(-(((time_s - 0.02) / 0.007) ** 2)) - np.exp(-(((time_s - 0.04) / 0.007) ** 2))
            data[:, 0] += (
                self.size_uv * wave * (0.6 + 0.4 * np.cos(2 * np.radians(target.orientation_deg - self.best_deg)))
            )
            data[(since >= 0) & (since < 3), :8] += self.artefact_uv
            if "Trig1" in self.channels:
                data[(since >= 0) & (since < 10), -1] += 4
        return data


class Rhythmic:
    """A rhythm of known phase under C3, in white noise. `edit(samples, time_s)` may change each block."""

    channels = ("C3", "FC1", "FC5", "CP1", "CP5", "Fp1", "Cz", "C4")

    def __init__(self, rate_hz=500.0, size_uv=10.0, noise_uv=3.0, delay_s=0.0, edit=None, artefact_uv=0.0):
        self.rate_hz, self.size_uv, self.delay_s = rate_hz, size_uv, delay_s
        self.edit, self.artefact_uv = edit, artefact_uv
        self.noise = noise_uv * np.random.default_rng(2).standard_normal((round(200 * rate_hz), len(self.channels)))
        self.position, self.pulses = 0, []

    def phase_deg(self, time_s):
        return 360 * 10.3 * time_s + 150 * np.sin(0.9 * time_s) + 60 * np.sin(2.3 * time_s)

    def stimulate(self, onset_s, target):
        self.pulses.append((onset_s, target))

    def read(self, n_samples):
        index = self.position + np.arange(n_samples)
        self.position += n_samples
        data, time_s = self.noise.take(index, axis=0, mode="wrap"), index / self.rate_hz - self.delay_s
        size_uv = self.size_uv * (1 + 0.4 * np.sin(1.7 * time_s))
        data[:, :5] += np.outer(size_uv * np.cos(np.radians(self.phase_deg(time_s))), [1, 0.3, 0.3, 0.3, 0.3])
        for onset_s, _ in self.pulses[-1:]:
            since_s = time_s - onset_s
            ringing = np.cos(2 * np.pi * 10 * since_s) * (since_s < 0.09) + 0.1 * np.exp(-abs(since_s) / 0.1)
            data[:, 0] += self.artefact_uv * (since_s >= 0) * ringing
        if self.edit:
            self.edit(data, time_s)
        return data

    def errors_deg(self, target_deg):
        return wrapped(self.phase_deg(np.array([onset_s for onset_s, _ in self.pulses])) - target_deg)


class Muscle:
    """Noise, and in the EMG an MEP that is 50 µV at `threshold` and grows steeply with the intensity."""

    channels = ("C3", "Cz", "C4", "Pz", "EMG")
    rate_hz = 1000.0

    def __init__(self, threshold=45.0):
        self.threshold, self.rng = threshold, np.random.default_rng(3)
        self.position, self.pulses, self.size_uv = 0, [], 0.0

    def stimulate(self, onset_s, target):
        self.pulses.append((onset_s, target))
        self.size_uv = min(5000, 50 * (target.intensity / self.threshold) ** 16 * self.rng.lognormal(0, 0.3))

    def read(self, n_samples):
        time_s = (self.position + np.arange(n_samples)) / self.rate_hz
        self.position += n_samples
        data = self.rng.standard_normal((n_samples, len(self.channels)))
        for onset_s, _ in self.pulses[-1:]:
            since_s = time_s - onset_s - 0.022
            data[:, -1] += self.size_uv / 2 * np.sin(2 * np.pi * since_s / 0.012) * ((since_s > 0) & (since_s < 0.012))
        return data


def mep_study(stages, overrides=()):
    quick = {"safety.min_interval_s": 1.3, "timing.jitter_s": 0, "simulation.block_s": 0.1}
    return closedloop.load_config("mep-hotspot", {"stages": stages, **quick, **dict(overrides)})


def wrapped(angle_deg):
    return (np.asarray(angle_deg) + 180) % 360 - 180


def gated(overrides=(), preset="mu-phase", pulses=15):
    quick = {"calibration.duration_s": 15, "safety.min_interval_s": 1.1, "stages.1.pulses": pulses}
    return closedloop.load_config(preset, {**quick, "stages.1.measure": [], **dict(overrides)})


def column(result, name):
    return np.array([trial.values[name] for trial in result.trials])


def axis_error(a_deg, b_deg):
    return abs((a_deg - b_deg + 90) % 180 - 90)


def config(overrides=(), preset="tep-orientation-tervo"):
    return closedloop.load_config(preset, {"calibration.duration_s": 1, **dict(overrides)})


class Bench:
    """Engine and driver in virtual time, a block at a time."""

    def __init__(self, settings=None, subject=None, out=None, size=20):
        self.subject = subject or Planted()
        self.size, self.events = size, []
        stream = Stream.from_labels("bench", self.subject.rate_hz, self.subject.channels)
        self.rig = VirtualRig(
            settings or config(),
            stream,
            mode="simulate",
            seed=0,
            out=out,
            stimulate=self.subject.stimulate,
            watch=self._see,
        )
        self.engine, self.trials = self.rig.engine, self.rig.trials
        self.step()

    def _see(self, record):
        if isinstance(record, Event):
            self.events.append(record)

    @property
    def armed(self):
        return self.engine.arming.armed

    @property
    def fired(self):
        return [onset_s for onset_s, _ in self.subject.pulses]

    def said(self, kind):
        return [event.text for event in self.events if event.kind == kind]

    def command(self, action, text=""):
        self.rig.feed(Command(action=action, text=text, deadline_s=self.rig.now_s + 1))

    def begin(self):
        self.command("arm")
        self.command("start")
        return self

    def step(self, *, send=True, shift_s=0.0, change=None):
        stamp_s = (self.subject.position + self.size - 1) / self.subject.rate_hz
        self.rig.advance(stamp_s)
        samples = self.subject.read(self.size).astype(np.float32)
        if change:
            change(samples)
        self.rig.feed(Block(samples, stamp_s + shift_s) if send else Tick())

    def run(self, seconds, **options):
        for _ in range(round(seconds * self.subject.rate_hz / self.size)):
            self.step(**options)

    def until(self, condition, **options):
        for _ in range(100_000):
            if condition():
                return
            self.step(**options)
        raise AssertionError("the condition never came true")
