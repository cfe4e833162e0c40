"""Scale a background so that the published feature reaches a set signal-to-noise ratio."""

import numpy as np
from scipy.optimize import brentq

from closedloop.core.arrays import Array
from closedloop.core.channels import Stream
from closedloop.core.errors import InputError
from closedloop.core.target import Target
from closedloop.dsp.filters import band_pass, resample
from closedloop.measures.tep.published import peak_to_peak
from closedloop.measures.tep.settings import TepSettings
from closedloop.settings.simulation import SimulationSettings
from closedloop.stages.epoch import Epoch
from simulators.background import Loop
from simulators.tep import REFERENCE_INTENSITY, Tep

_RATE_HZ = 1000.0
_WINDOWS = 1000


def background_scale(loop: Loop, tep: Tep, settings: SimulationSettings, rng: np.random.Generator) -> float:
    """SNR as in Tervo et al. 2022: the range of the mean curve over the single-trial SD.

    A maximum minus a minimum grows with the noise, so the scale is solved for, not computed.
    """
    published = TepSettings()
    zero = 100
    epoch = Epoch(np.empty(0), Stream.from_labels("", _RATE_HZ, []), zero)
    noise = _filtered(resample(_referenced(loop.data, tep.nearest), loop.rate_hz, _RATE_HZ, periodic=True), published)
    windows = noise.take(rng.integers(len(noise), size=(_WINDOWS, 1)) + np.arange(2 * zero), mode="wrap")
    evoked = _filtered(_referenced(tep.nominal(np.arange(-600, 600) / _RATE_HZ).T, tep.nearest), published)[
        600 - zero : 600 + zero
    ]
    gains = [
        tep.gain(Target(orientation_deg=tep.best.orientation_deg + turn, intensity=REFERENCE_INTENSITY), tuning=1.0)
        for turn in range(0, 180, 30)
    ]
    # With no response or a flat curve there is no SNR: the background is then what the default would get.
    size_uv = settings.tep_uv or SimulationSettings().tep_uv
    sizes_uv = size_uv * np.outer(gains, 1 + settings.variability * rng.standard_normal(_WINDOWS))
    near = slice(0, epoch.span(published.trough_s).stop)

    def excess(log_scale: float) -> float:
        features = peak_to_peak(
            sizes_uv[..., None] * evoked[near] + np.exp(log_scale) * windows[:, near], epoch, published
        )
        return float(np.ptp(features.mean(axis=1)) / np.sqrt(features.var(axis=1).mean()) - settings.snr)

    middle = float(np.log(size_uv / noise.std()))
    if excess(middle - 8) < 0:
        raise InputError(f"simulation.snr of {settings.snr:g} cannot be reached; lower simulation.variability")
    return float(np.exp(brentq(excess, middle - 8, middle + 8, xtol=1e-3)))


def _referenced(data: Array, channel: int) -> Array:
    return np.asarray(data[channel] - data.mean(axis=0), float)


def _filtered(trace: Array, settings: TepSettings) -> Array:
    return band_pass(trace, settings.band_hz, _RATE_HZ, settings.filter_order)
