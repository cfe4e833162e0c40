"""What an early TEP may look like before any has been seen: a source near the coil, and P20, N40 and P60."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from closedloop.core.arrays import Array
from closedloop.dsp import head
from closedloop.measures.tep.matched.noise import Noise
from closedloop.measures.tep.settings import TepSettings

_SOURCES = 150
_DRAWS = 4 * _SOURCES  # three dipoles and a patch at each
_SPREAD_MM = 13.0
_TILT = 0.45
_TOPOGRAPHIES, _WAVEFORMS, _PATTERNS = 24, 10, 100


@dataclass(frozen=True)
class Prior:
    """A response is `columns @ b`, with b standard normal up to a scale."""

    columns: Array
    """`(components × bins, patterns)`, whitened and orthogonal."""
    patterns: Array
    """The same on the scalp, `(channels, bins, patterns)`."""
    typical: Array
    """The whitened mean, of unit length."""
    examples: Array
    """Values of b, `(draws, patterns)`, up to their scale."""
    maps: Array
    """The likeliest topographies, as columns."""


def fit_prior(noise: Noise, labels: Sequence[str], site: str, times_s: Array, settings: TepSettings) -> Prior:
    rng = np.random.default_rng(0)  # a fixed quadrature, not a random choice
    maps, waves = _topographies(labels, site, rng), _waveforms(times_s, settings, rng)
    seen = noise.whiten_evoked(np.eye(len(labels)), waves.mean(axis=1, keepdims=True))
    maps /= np.linalg.norm(seen @ maps, axis=0)
    in_space = np.linalg.svd(np.linalg.qr(seen, mode="r") @ maps, full_matrices=False)[2][:_TOPOGRAPHIES]
    in_time = np.linalg.svd(waves, full_matrices=False)[2][:_WAVEFORMS]
    maps_basis, waves_basis = maps @ in_space.T, waves @ in_time.T
    examples = np.einsum("ad,bd->dab", in_space, in_time).reshape(_DRAWS, -1)
    columns = noise.whiten_evoked(maps_basis, waves_basis)
    rotation = np.linalg.eigh(columns.T @ columns)[1][:, ::-1][:, :_PATTERNS] / np.linalg.norm(columns)
    patterns = np.einsum("ca,tb->ctab", maps_basis, waves_basis).reshape(len(maps), len(waves), -1)
    typical = seen @ maps.mean(axis=1)
    return Prior(
        columns @ rotation,
        patterns @ rotation,
        typical / np.linalg.norm(typical),
        examples @ rotation,
        maps_basis[:, :8],
    )


def _topographies(labels: Sequence[str], site: str, rng: np.random.Generator) -> Array:
    """Dipoles at several depths, and plain patches, since no sphere is a head. `(channels, draws)`."""
    centre_mm, radius_mm = head.sphere_mm()
    outward = head.directions([site])[0] + rng.normal(0, _SPREAD_MM / (head.CORTEX * radius_mm), (_SOURCES, 3))
    outward /= np.linalg.norm(outward, axis=1, keepdims=True)
    fields = head.lead_field(labels, centre_mm + radius_mm * rng.uniform(0.6, 0.86, (_SOURCES, 1)) * outward)
    moments = outward + rng.normal(0, _TILT, (3, _SOURCES, 3))
    dipoles = np.einsum("csk,dsk->cds", fields, moments).reshape(len(labels), -1)
    angles_deg = np.degrees(np.arccos(np.clip(head.directions(labels) @ outward.T, -1, 1)))
    maps = np.c_[
        dipoles, np.exp(-((angles_deg / rng.uniform(15, 45, _SOURCES)) ** 2) / 2) + 1e-9 * dipoles[:, :_SOURCES]
    ]
    maps[:, -10:] = np.eye(len(labels))[:, [angles_deg.mean(axis=1).argmin()]]
    return np.asarray(maps - maps.mean(axis=0))


def _waveforms(times_s: Array, settings: TepSettings, rng: np.random.Generator) -> Array:
    """`(bins, draws)`, around the latencies of `peak_s` and `trough_s`."""
    peak_s, trough_s = np.mean(settings.peak_s), np.mean(settings.trough_s)
    latencies_s = np.array([peak_s, trough_s, 2 * trough_s - peak_s])
    latencies_s = latencies_s + rng.normal(0, 0.004, (_DRAWS, 1)) + rng.normal(0, 0.0025, (_DRAWS, 3))
    widths_s = np.array([0.005, 0.007, 0.009]) * rng.lognormal(0, 0.25, (_DRAWS, 3))
    sizes = rng.normal([1.0, -1.0, 0.3], 0.35, (_DRAWS, 3))
    waves = (sizes * np.exp(-(((times_s[:, None, None] - latencies_s) / widths_s) ** 2) / 2)).sum(axis=2)
    return np.asarray(waves / np.maximum(np.linalg.norm(waves, axis=0), 1e-9))
