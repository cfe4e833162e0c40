"""The muscle's present activity, cheap enough for the fast path."""

import math

import numpy as np

from closedloop.core.status import Level
from closedloop.measures.mep.amplitude import hum_designs
from closedloop.stages.signal import Signal


class Contraction:
    """The RMS without offset and hum, in pieces as long as the baseline by which the trial is judged."""

    def __init__(self, channel: int, rate_hz: float, piece_s: float, hold_s: float) -> None:
        self._channel, self._size = channel, round(piece_s * rate_hz)
        self._pieces = max(1, math.ceil(hold_s / piece_s - 1e-6))
        self._bases = [np.linalg.qr(design)[0] for design in hum_designs(self._size, rate_hz)]

    def recent_uv(self, signal: Signal) -> list[float]:
        """The newest last. Empty while the samples are not there, or invalid."""
        ring = signal.ring
        start = ring.end - self._pieces * self._size
        if start < ring.start:
            return []
        pieces = ring.read(start, ring.end)[:, self._channel].astype(float).reshape(self._pieces, -1)
        if not np.isfinite(pieces).all():
            return []
        recent: list[float] = np.min([(pieces - pieces @ b @ b.T).std(axis=1) for b in self._bases], axis=0).tolist()
        return recent

    def waiting_for(self, signal: Signal, window_uv: tuple[float, float]) -> str:
        recent, (low, high) = self.recent_uv(signal), window_uv
        if recent and low <= min(recent) and max(recent) <= high:
            return ""
        return f"a steady contraction of {low:g} to {high:g} µV"

    def level(self, signal: Signal, window_uv: tuple[float, float]) -> Level:
        recent, (low, high) = self.recent_uv(signal), window_uv
        value = recent[-1] if recent else None
        return Level(name="contraction, µV", value=value, threshold=low, upper=high, wanted="within")
