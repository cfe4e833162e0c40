"""The published forecast (Marzetti et al. 2024, section 2.7): filter, trim, extend by an AR model, Hilbert."""

import numpy as np
from scipy import linalg, signal

from closedloop.core.arrays import Array
from closedloop.gates.phase.settings import PhaseSettings

_HILBERT_HALF_S = 0.064


class ArForecast:
    """Forecasts the analytic signal with an autoregressive model."""

    def __init__(self, settings: PhaseSettings, band_hz: tuple[float, float], rate_hz: float, ahead: int) -> None:
        """It forecasts `ahead` samples past the window's last."""
        length, taps, edge, order, half = (
            max(2, round(time_s * rate_hz))
            for time_s in (
                settings.window_s,
                settings.ar_filter_s,
                settings.ar_edge_s,
                settings.ar_order_s,
                _HILBERT_HALF_S,
            )
        )
        band = signal.firwin(taps + 1, band_hz, pass_zero=False, fs=rate_hz)
        # Demeaning, filtering and trimming are linear: one matrix. So is the Hilbert transform's one sample.
        filtered = signal.filtfilt(band, 1, np.eye(length) - 1 / length, axis=0, padlen=min(3 * taps, length - 1))
        self._filter = filtered[edge:-edge]
        self._hilbert = signal.hilbert(np.eye(2 * half), axis=0)[half - 1]
        self._order, self._steps = order, edge + ahead + half

    def __call__(self, window: Array) -> complex:
        past = self._filter @ window[:, 0]
        correlation = np.correlate(past, past, "full")[len(past) - 1 : len(past) + self._order]
        if not correlation[0] > 0:
            return 0j
        coefficients = linalg.solve_toeplitz(correlation[:-1], correlation[1:], check_finite=False)  # Yule-Walker
        state = np.correlate(coefficients, past[: -self._order - 1 : -1], "full")[self._order - 1 :]
        future, _ = signal.lfilter([1.0], np.r_[1.0, -coefficients], np.zeros(self._steps), zi=state)
        return complex(self._hilbert @ np.concatenate([past, future])[-len(self._hilbert) :])
