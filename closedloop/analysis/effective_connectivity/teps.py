"""The TEP's peaks, what differs at them, and the coil's place."""

from dataclasses import dataclass

import mne
import numpy as np
from scipy import signal
from scipy.spatial.distance import cdist

from closedloop.analysis.effective_connectivity.preprocessing import LAST_PEAK_S, Prepared
from closedloop.analysis.evoked import random_signs
from closedloop.analysis.inputs.atlas import Atlas
from closedloop.analysis.run import Run
from closedloop.analysis.statistics import compare, fdr, ratio
from closedloop.core.arrays import Array
from closedloop.core.channels import standard_name
from closedloop.core.errors import InputError, suggest
from closedloop.dsp import head

_MOST_PEAKS = 5
_HALF_WIDTH_S, _APART_S, _EARLY_S = 0.005, 0.015, 0.06
_STANDARD_ERRORS = 2.0
_DIPOLAR = 0.7
_FEWEST = 3


@dataclass(frozen=True)
class Contrast:
    """A difference between conditions at one peak and channel."""

    contrast: str
    """What is compared. `real` is the first condition against the second, `sham` is the same in sham trials, and
    `real-sham` is all real trials against all sham ones."""
    peak_s: float
    """The latency of the peak."""
    channel: str
    """The label of the channel."""
    difference: float
    """The first mean amplitude minus the second, in microvolts for EEG."""
    t: float
    """The t-statistic."""
    p_fdr: float
    """The p-value after FDR correction over this contrast's peaks and channels."""
    significant: bool
    """Whether `p_fdr` is below `alpha`."""


@dataclass(frozen=True)
class Coil:
    """Where the coil was, and how that is known."""

    found_by: str
    """How the place was found, in words."""
    nearest: list[str]
    """The channels in the order of their distance from the coil. It is empty if nothing shows where the coil was."""
    place_mm: tuple[float, ...] | None = None
    """The place of the fitted dipole in the head model, or `None` if none was fitted."""
    fit: float | None = None
    """The share of the topography that the dipole explains."""


def grand_average(people: list[Prepared]) -> Array:
    return np.asarray(np.mean([own.teps.data[~own.sham].mean(axis=0) for own in people], axis=0))


def find_peaks_s(people: list[Prepared], run: Run) -> list[float]:
    """Of the global field power over both conditions, so that their choice favours no difference."""
    teps, power = people[0].teps, np.linalg.norm(grand_average(people), axis=0)
    span = teps.span((run.settings.events.bridge_s[1], LAST_PEAK_S))
    at, found = signal.find_peaks(power[span], distance=max(1, round(_APART_S * teps.rate_hz)), prominence=0)
    chance, errors = _noise(people, span, run)
    least = np.maximum(0.05 * np.ptp(power[span]), _STANDARD_ERRORS * errors[at])
    clear = np.flatnonzero((power[span][at] > chance) & (found["prominences"] > least))
    at = at[clear[np.argsort(-found["prominences"][clear])[:_MOST_PEAKS]]]
    return [round(each, 4) for each in teps.times_s[span][np.sort(at) if len(at) else [power[span].argmax()]].tolist()]


def _noise(people: list[Prepared], span: slice, run: Run) -> tuple[float, Array]:
    """The field power that noise alone seldom passes anywhere in the span, and the power's standard error."""
    trials = [own.teps.data[..., span][~own.sham] for own in people]
    left = np.concatenate([(own - own.mean(axis=0)) / (len(own) * len(people)) for own in trials])
    signs, largest = random_signs(len(left), run)[1:], []
    for moment in np.ascontiguousarray(left.transpose(2, 0, 1)):
        largest.append(np.linalg.norm(signs @ moment, axis=1))
    average = grand_average(people)[:, span]
    along = np.einsum("nct,ct->nt", left, ratio(average, np.linalg.norm(average, axis=0)))
    return float(np.quantile(np.max(largest, axis=0), 1 - run.settings.alpha)), np.linalg.norm(along, axis=0)


def amplitudes(person: Prepared, peaks_s: list[float]) -> Array:
    """`(trials, peaks, channels)`."""
    spans = [person.teps.span((peak_s - _HALF_WIDTH_S, peak_s + _HALF_WIDTH_S)) for peak_s in peaks_s]
    return np.stack([person.teps.data[..., span].mean(axis=-1, dtype=float) for span in spans], axis=1)


def contrasts(people: list[Prepared], peaks_s: list[float], labels: list[str], run: Run) -> list[Contrast]:
    sides = {
        "real": lambda own: [~own.sham & (own.conditions == side) for side in (0, 1)],
        "sham": lambda own: [own.sham & (own.conditions == side) for side in (0, 1)],
        "real-sham": lambda own: [~own.sham, own.sham],
    }
    rows, sizes = [], [amplitudes(own, peaks_s) for own in people]
    for name, choose in sides.items():
        pairs = [(own[first], own[second]) for own, (first, second) in zip(sizes, map(choose, people), strict=True)]
        if not (pairs := [pair for pair in pairs if min(map(len, pair)) >= _FEWEST]):
            continue
        (t, p), difference = (
            compare(pairs),
            np.mean([one.mean(axis=0) - two.mean(axis=0) for one, two in pairs], axis=0),
        )
        rows += [
            Contrast(
                name,
                peaks_s[at[0]],
                labels[at[1]],
                float(difference[at]),
                float(t[at]),
                float(own),
                bool(own < run.settings.alpha),
            )
            for at, own in np.ndenumerate(fdr(p))
        ]
    if not any(row.contrast == "sham" for row in rows):
        run.warn("there are no sham trials in both conditions, so a difference may come from the click or the tap")
    elif any(row.significant for row in rows if row.contrast == "sham"):
        run.warn("the conditions differ in the sham trials too, so the difference is not the pulse's alone")
    return rows


def locate_coil(people: list[Prepared], atlas: Atlas, electrodes: bool, run: Run, *, evoked: bool = True) -> Coil:
    """From the pulse's artefact if that looks like a dipole's field, and else from the early response, if any."""
    labels, teps = atlas.labels, people[0].teps
    early = grand_average(people)[:, teps.span((run.settings.events.bridge_s[1], _EARLY_S))]
    if site := run.settings.effective.site:
        if not (named := [at for at, label in enumerate(labels) if label in (site, standard_name(site))]):
            raise InputError(f"effective.site: there is no channel {site!r}{suggest(site, labels)}")
        return Coil("effective.site", _around(named[0], atlas, early))
    artefact = np.hstack([own.teps.artefact for own in people])
    fields = {"artefact": artefact} if np.abs(artefact).max() > 20 * np.abs(early).max() else {}
    fields |= {"early response": early} if evoked else {}
    for name, field in fields.items() if electrodes else ():
        place_mm, fit = _fit_dipole(np.linalg.svd(field - field.mean(axis=0), full_matrices=False)[0][:, 0], labels)
        if fit >= _DIPOLAR:
            nearest = np.argsort(cdist([place_mm], head.cortex_mm(head.directions(labels)))[0])
            return Coil(f"a dipole fitted to the {name}", [labels[at] for at in nearest], tuple(place_mm.tolist()), fit)
    if not evoked:
        return Coil("nothing", [])
    if electrodes:
        run.warn(
            "no dipole explains the artefact or the early response; set effective.site to the channel under the coil"
        )
    return Coil("the largest early response", _around(int(np.linalg.norm(early, axis=1).argmax()), atlas, early))


def _around(centre: int, atlas: Atlas, early: Array) -> list[str]:
    """With no places, the larger a region's early response, the nearer it counts."""
    places_mm = atlas.centroids_mm
    far = (
        ratio(np.ones(1), np.linalg.norm(early, axis=1) + 1e-30)
        if places_mm is None
        else cdist(places_mm[[centre]], places_mm)[0]
    )
    far[centre] = -1
    return [atlas.labels[at] for at in np.argsort(far)]


def _fit_dipole(topography: Array, labels: list[str]) -> tuple[Array, float]:
    with mne.use_log_level("error"):
        evoked = mne.EvokedArray(1e-5 * topography[:, None], head.electrode_info(labels)).set_eeg_reference(
            projection=True
        )
        dipole = mne.fit_dipole(evoked, mne.make_ad_hoc_cov(evoked.info), head.conductor(), min_dist=1.0)[0]
    return 1e3 * dipole.pos[0], float(dipole.gof[0]) / 100
