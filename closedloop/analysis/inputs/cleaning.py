"""Bad channels and bad trials, judged against the others."""

from dataclasses import replace

import numpy as np

from closedloop.analysis.inputs.person import Person, Trials
from closedloop.analysis.run import Run
from closedloop.core.arrays import Array
from closedloop.core.errors import InputError

_MOST_INVALID = 0.2
_NOISY_CHANNEL, _NOISY_TRIAL = 6.0, 4.0
_EVOKED_S = (-0.005, 0.05)


def without_bad_channels(person: Person, trials: Trials, run: Run) -> Trials:
    """Those that are flat, far noisier than the rest, or often not a number; then any trial that still holds a NaN."""
    roughness = _roughness(trials)
    invalid = np.isnan(roughness).mean(axis=0) > _MOST_INVALID
    usual = np.median(np.nan_to_num(roughness), axis=0)
    typical = np.median(usual[usual > 0]) if usual.any() else np.inf
    bad = invalid | (usual <= 1e-3 * typical) | (usual > _NOISY_CHANNEL * typical)
    if np.count_nonzero(~bad) < 2:
        raise InputError(f"{person.name}: fewer than two of its channels hold a signal")
    if bad.any():
        labels = ", ".join(person.stream.channels[index] for index in np.array(trials.channels)[bad])
        run.warn(f"{person.name}: these channels are flat, noisy or not numbers: {labels}")
    good = replace(
        trials,
        data=trials.data[:, ~bad],
        channels=np.array(trials.channels)[~bad].tolist(),
        artefact=trials.artefact[~bad],
    )
    return _dropping(person, good, np.isnan(roughness[:, ~bad].sum(axis=1)), "hold values that are not numbers", run)


def without_bad_trials(person: Person, trials: Trials, run: Run) -> Trials:
    """Those in which a channel has several times its usual roughness, as from muscle, or its usual range."""
    sizes = np.array([_roughness(trials), np.ptp(trials.data[..., _ongoing(trials)], axis=-1)])
    usual = np.median(sizes, axis=1, keepdims=True)
    bad = (sizes > _NOISY_TRIAL * np.maximum(usual, np.median(usual, axis=2, keepdims=True))).any(axis=(0, 2))
    return _dropping(person, trials, bad | (sizes[1].max(axis=1) == 0), "hold muscle, a blink or a movement", run)


def require(person: Person, count: int, fewest: int, what: str = "usable trials") -> None:
    if count < fewest:
        raise InputError(f"{person.name}: too few trials: it has {count} {what}, and this analysis needs {fewest}")


def _ongoing(trials: Trials) -> Array:
    """Without the early response, which may be as large as it likes."""
    return np.asarray((trials.times_s < _EVOKED_S[0]) | (trials.times_s > _EVOKED_S[1]) | (trials.start_s > -0.05))


def _roughness(trials: Trials) -> Array:
    used = _ongoing(trials)[1:]
    return np.array([np.diff(trial, axis=-1)[:, used].std(axis=-1) for trial in trials.data]).reshape(
        trials.data.shape[:2]
    )


def _dropping(person: Person, trials: Trials, bad: Array, why: str, run: Run) -> Trials:
    if not bad.any():
        return trials
    run.warn(f"{person.name}: {np.count_nonzero(bad)} of {len(bad)} trials {why}, and are left out")
    require(person, int(np.sum(~bad)), 1)
    return trials.only(~bad)
