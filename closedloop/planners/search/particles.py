"""A posterior and its evidence, by tempered sequential Monte Carlo."""

from collections.abc import Callable

import numpy as np

from closedloop.core.arrays import Array

_KEPT_SHARE = 0.5  # the effective share of the particles after each step of the temperature
_STEPS = np.geomspace(1, 1e-4, 28)  # as shares of what is left
_MOVES, _LAST_MOVES = 3, 6
_MOST_STAGES = 40


def sample(
    log_likelihood: Callable[[Array], Array], size: int, count: int, rng: np.random.Generator
) -> tuple[Array, float]:
    """Equally weighted particles `(size, count)` and the log evidence, under a standard normal prior."""
    particles = rng.standard_normal((size, count))
    logs, power, evidence = log_likelihood(particles), 0.0, 0.0
    for stage in range(1, _MOST_STAGES + 1):
        weights = np.exp(np.outer((1 - power) * _STEPS, logs - logs.max()))
        enough = weights.sum(axis=1) ** 2 >= _KEPT_SHARE * count * np.square(weights).sum(axis=1)
        enough[-1] = True
        which = int(enough.argmax()) if stage < _MOST_STAGES else 0
        step, total = (1 - power) * _STEPS[which], np.cumsum(weights[which])
        power, evidence = power + step, evidence + step * logs.max() + np.log(total[-1] / count)
        chosen = np.searchsorted(total, (np.arange(count) + rng.random()) / count * total[-1])
        particles, logs = particles[:, chosen], logs[chosen]
        _move(particles, logs, log_likelihood, power, _MOVES if which else _LAST_MOVES, rng)
        if not which:
            break
    return particles, float(evidence)


def _move(
    particles: Array,
    logs: Array,
    log_likelihood: Callable[[Array], Array],
    power: float,
    moves: int,
    rng: np.random.Generator,
) -> None:
    """Metropolis steps, in place, which would all be accepted if the particles were normal.

    Each particle draws its own stride, so that there is none to tune.
    """
    size, count = particles.shape
    mean, factor = particles.mean(axis=1, keepdims=True), np.linalg.cholesky(np.cov(particles) + 1e-6 * np.eye(size))
    white = np.linalg.inv(factor) @ (particles - mean)
    excess = (np.square(white) - np.square(particles)).sum(axis=0) / 2
    for _ in range(moves):
        stride = rng.uniform(0.15, 0.9, count)
        new_white = np.sqrt(1 - stride**2) * white + stride * rng.standard_normal((size, count), np.float32)
        new = mean + factor @ new_white
        new_logs, new_excess = log_likelihood(new), (np.square(new_white) - np.square(new)).sum(axis=0) / 2
        taken = -rng.standard_exponential(count) < power * (new_logs - logs) + new_excess - excess
        for old, proposed in (particles, new), (white, new_white), (logs, new_logs), (excess, new_excess):
            np.copyto(old, proposed, where=taken)
