"""ICA components with a mu rhythm and a motor source (Marzetti et al. 2024, section 2.2)."""

import warnings

import numpy as np

from closedloop.core.arrays import Array
from closedloop.dsp.filters import band_pass
from closedloop.gates.shared.rhythm import find_peak, spectrum
from closedloop.gates.shared.working import Working
from closedloop.settings.calibration import SourceSettings

_MU_HZ = (9.0, 13.0)
_BETA_HZ = (15.0, 30.0)
_CLEAR_PEAK_DB = 5.0


def motor_components(
    working: Working, channels: list[int], filters: Array, motor: Array, settings: SourceSettings
) -> tuple[Array, Array]:
    """Mixing `(channels, kept)` and unmixing `(kept, channels)`. `motor` marks the rows of `filters`."""
    from sklearn.decomposition import FastICA
    from sklearn.exceptions import ConvergenceWarning

    data = band_pass(working.samples[:, channels].T, (2.0, min(45.0, 0.45 * working.rate_hz)), working.rate_hz, 4).T
    data -= data.mean(axis=1, keepdims=True)
    ica = FastICA(min(settings.ica_components, int(np.linalg.matrix_rank(data))), random_state=0, max_iter=300)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # Gaussian components never settle, and need not
        ica.fit(data[working.clean])
    frequency_hz, powers = spectrum(ica.transform(data), working.rate_hz)
    located = motor[np.abs(filters @ ica.mixing_).argmax(axis=0)]
    kept = [index for index in np.flatnonzero(located) if _has_mu(frequency_hz, powers[:, index], settings)]
    unmixing = ica.components_[kept]
    return ica.mixing_[:, kept], unmixing - unmixing.mean(axis=1, keepdims=True)


def _has_mu(frequency_hz: Array, power: Array, settings: SourceSettings) -> bool:
    peak_hz, height_db = find_peak(frequency_hz, power, _MU_HZ)
    mu = power[np.abs(frequency_hz - peak_hz) <= 1].mean()
    beta = power[(frequency_hz >= _BETA_HZ[0]) & (frequency_hz <= _BETA_HZ[1])].mean()
    return bool(height_db >= _CLEAR_PEAK_DB and mu >= settings.ica_mu_to_beta * beta)
