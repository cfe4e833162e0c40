"""A layered sphere fitted to the 10-05 electrodes, in MNI coordinates. It needs no download."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from closedloop.core.arrays import Array
from closedloop.core.channels import standard_name
from closedloop.core.errors import InputError, suggest

MONTAGE = "colin27_1005"
CORTEX = 0.82  # the cortex's distance from the centre, as a fraction of the scalp's
_DEEPEST_BONE = 0.87
_LAYERS = ((0.90, 0.33), (0.92, 1.0), (0.97, 0.004), (1.0, 0.33))  # relative radius and S/m: brain to scalp
# Berg and Scherg's three dipoles for those layers, as MNE 1.13 once fitted them. That fit has many solutions that
# are equally good, and finds another on each processor, so a session would not replay on a second computer.
_ECCENTRICITIES = (0.9448359874179917, 0.6677604222170581, -0.29131729347978164)
_MAGNITUDES = (0.414714197195374, 2.071801714804225, -0.030850449368638705)


@cache
def _electrodes_mm() -> dict[str, Array]:
    import mne

    positions = mne.channels.make_standard_montage(MONTAGE).get_positions()["ch_pos"]
    return {name.upper(): 1e3 * position for name, position in positions.items()}


@cache
def sphere_mm() -> tuple[Array, float]:
    """Centre and radius of the sphere that best fits the upper scalp."""
    points = np.array([point for point in _electrodes_mm().values() if point[2] > -20])
    design = np.c_[2 * points, np.ones(len(points))]
    solution = np.linalg.lstsq(design, (points**2).sum(axis=1), rcond=None)[0]
    return solution[:3], float(np.sqrt(solution[3] + solution[:3] @ solution[:3]))


def has_position(label: str) -> bool:
    return standard_name(label).upper() in _electrodes_mm()


def directions(labels: Sequence[str]) -> Array:
    """Unit vectors from the sphere's centre to each electrode."""
    for label in labels:
        if not has_position(label):
            raise InputError(f"{label!r} is not a 10-05 electrode{suggest(label, _electrodes_mm())}")
    offsets = np.array([_electrodes_mm()[standard_name(label).upper()] for label in labels]) - sphere_mm()[0]
    return np.asarray(offsets / np.linalg.norm(offsets, axis=1, keepdims=True))


def cortex_mm(direction: Array) -> Array:
    """The point of cortex in that direction from the centre."""
    centre_mm, radius_mm = sphere_mm()
    return np.asarray(centre_mm + CORTEX * radius_mm * direction / np.linalg.norm(direction, axis=-1, keepdims=True))


def spread_directions(count: int, lowest: float = -0.2) -> Array:
    """Evenly spread unit vectors over the cap above `lowest` (a Fibonacci lattice)."""
    height = np.linspace(lowest, 1, count, endpoint=False) + (1 - lowest) / (2 * count)
    angle = np.arange(count) * np.pi * (3 - np.sqrt(5))
    ring = np.sqrt(1 - height**2)
    return np.column_stack([ring * np.cos(angle), ring * np.sin(angle), height])


@cache
def conductor() -> object:
    import mne

    centre_mm, radius_mm = sphere_mm()
    sphere = mne.make_sphere_model(centre_mm / 1e3, None, verbose="error")
    sphere["layers"] = [{"rad": radius_mm / 1e3 * share, "rel_rad": share, "sigma": sigma} for share, sigma in _LAYERS]
    sphere.update({"mu": np.array(_ECCENTRICITIES), "lambda": np.array(_MAGNITUDES), "nfit": len(_MAGNITUDES)})
    return sphere


def electrode_info(labels: Sequence[str]) -> Any:
    """MNE's description of those electrodes on the sphere. It numbers them, since labels may repeat."""
    import mne

    centre_mm, radius_mm = sphere_mm()
    scalp_m = {str(at): place_mm / 1e3 for at, place_mm in enumerate(centre_mm + radius_mm * directions(labels))}
    montage = mne.channels.make_dig_montage(scalp_m, coord_frame="head")
    return mne.create_info(list(scalp_m), 1000.0, "eeg").set_montage(montage, verbose="error")


def lead_field(labels: Sequence[str], sources_mm: Array) -> Array:
    """Potentials of unit dipoles, `(channels, sources, 3)`. Sources outside the brain are moved inward."""
    import mne

    centre_mm, radius_mm = sphere_mm()
    offsets = np.atleast_2d(sources_mm) - centre_mm
    depth = np.linalg.norm(offsets, axis=1, keepdims=True) / radius_mm
    inside_m = (centre_mm + offsets * np.minimum(1, _DEEPEST_BONE / depth)) / 1e3
    with mne.use_log_level("error"):
        space = mne.setup_volume_source_space(pos={"rr": inside_m, "nn": np.tile([0.0, 0.0, 1.0], (len(offsets), 1))})
        forward = mne.make_forward_solution(electrode_info(labels), None, space, conductor(), meg=False)
    return np.asarray(forward["sol"]["data"], dtype=float).reshape(len(labels), -1, 3)


def radial_field(labels: Sequence[str], sources_mm: Array) -> Array:
    """Potentials of dipoles that point outward, `(channels, sources)`."""
    outward = np.atleast_2d(sources_mm) - sphere_mm()[0]
    outward /= np.linalg.norm(outward, axis=1, keepdims=True)
    return np.asarray(np.einsum("csk,sk->cs", lead_field(labels, sources_mm), outward))


def source_grid_mm() -> Array:
    """Three shells of sources, about 8 mm apart."""
    centre_mm, radius_mm = sphere_mm()
    shells = ((CORTEX, 700), (0.72, 550), (0.6, 350))
    return np.concatenate([centre_mm + depth * radius_mm * spread_directions(count) for depth, count in shells])
