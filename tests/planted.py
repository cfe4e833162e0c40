"""Series and brains with a known truth, for the analyses."""

import json

import numpy as np

import closedloop
from closedloop.dsp import head
from simulators.background import CAP
from tests.processes import cli

SITES = ["C3", "F4", "P4", "O1", "AF3", "Cz"]


def places_mm(sites=SITES):
    return head.cortex_mm(head.directions(sites))


def write_atlas(path, sites=SITES):
    rows = [f"{site},{x:.1f},{y:.1f},{z:.1f}" for site, (x, y, z) in zip(sites, places_mm(sites), strict=True)]
    path.write_text("\n".join(["name,x,y,z", *rows]))
    return path


def coupled(count, links=(), lag=2, pole=0.8, turn=0.25):
    """`(lags, to, from)`: a damped rhythm in each series, and each `(from, to, weight)` at that lag."""
    coefficients = np.zeros((max(2, lag), count, count))
    coefficients[0] += 2 * pole * np.cos(turn) * np.eye(count)
    coefficients[1] -= pole**2 * np.eye(count)
    for source, target, weight in links:
        coefficients[lag - 1, target, source] += weight
    return coefficients


def autoregress(models, trials, rng):
    """`models` holds the coefficients of each sample."""
    order, count, _ = models[0].shape
    models = [models[0]] * 100 + list(models)
    series = rng.standard_normal((len(models), trials, count))
    for at in range(order, len(models)):
        series[at] += np.einsum("lij,lnj->ni", models[at], series[at - order : at][::-1])
    return series[100:].transpose(1, 2, 0)


def bump(times_s, peak_s, width_s=0.018):
    return np.exp(-(((times_s - peak_s) / width_s) ** 2) / 2)


class Brain:
    """Sources under `SITES`. `model(since_s, target)` couples them, and `evoked(times_s, target)` is added to them."""

    rate_hz = 250.0
    channels = tuple(CAP[::2])

    def __init__(self, model, evoked=None, seed=0):
        self.model, self.evoked, self.rng = model, evoked, np.random.default_rng(seed)
        gain = head.radial_field(self.channels, places_mm())
        self.gain = gain / np.abs(gain).max(axis=0)
        self.past, self.sample, self.pulse, self.target = np.zeros((2, len(SITES))), 0, -1e6, closedloop.Target()

    def stimulate(self, onset_s, target):
        self.pulse, self.target = round(onset_s * self.rate_hz), target

    def read(self, n_samples):
        since_s = (self.sample + np.arange(n_samples) - self.pulse) / self.rate_hz
        sources = self.rng.standard_normal((n_samples, len(SITES)))
        for row, own_s in zip(sources, since_s, strict=True):
            row += np.einsum("lij,lj->i", self.model(own_s, self.target), self.past)
            self.past = np.array([row, self.past[0]])
        self.sample += n_samples
        sources += self.evoked(since_s, self.target) if self.evoked else 0
        return sources @ self.gain.T + 0.3 * self.rng.standard_normal((n_samples, len(self.channels)))


def session_of(folder, subject, stages, seed=0, **more):
    """Pulses 1.5 s apart, with no calibration."""
    stages = [{"kind": "stimulation", "measure": [], **stage} for stage in stages]
    settings = {"stages": stages, "safety.min_interval_s": 1.5, "safety.max_pulses": 1000, "timing.jitter_s": 0.2}
    config = closedloop.load_config("tep-orientation-tervo", settings | {"tep.channel": "C3"} | more)
    return closedloop.simulate(config, subject=subject, seed=seed, out=folder).folder


def analysed(kind, *arguments, out):
    """Through the command."""
    done = cli("analyse", kind, *arguments, "--out", out)
    assert done.returncode == 0, done.stderr
    assert " of " in done.stderr  # its progress
    assert str(out / "report.html") in done.stdout
    return json.loads((out / "result.json").read_text("utf-8"), parse_constant=lambda name: 1 / 0)
