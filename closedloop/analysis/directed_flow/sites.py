"""The stimulated regions, and the comparison between them."""

from itertools import combinations

import numpy as np

from closedloop.analysis.directed_flow.changes import one_sem, verdicts
from closedloop.analysis.directed_flow.results import SiteDifference, SiteSpectrum
from closedloop.analysis.directed_flow.units import Unit, fine_bands_hz
from closedloop.analysis.run import Run
from closedloop.analysis.statistics import FEWEST_UNITS, welch
from closedloop.core.arrays import Array
from closedloop.core.errors import InputError, suggest

STIMULATED = "stimulated"


def site_of_each(sources: int, regions: list[str], run: Run) -> list[str]:
    """As the regions spell them; empty texts if `flow.sites` is not set."""
    sites, known = run.settings.flow.sites, {label.lower(): label for label in regions}
    if len(sites) not in (0, 1, sources):
        raise InputError(f"flow.sites: {len(sites)} sites for {sources} sources; give one for all, or one for each")
    for site in sites:
        if site.lower() not in known:
            raise InputError(f"flow.sites: {site!r} is not among the regions{suggest(site, regions)}")
    names = [site if site in regions else known[site.lower()] for site in sites] or [""]
    if len(set(names)) > 1:
        run.warn("site_spectra and site_differences keep the sites apart; all else pools them, each source as a person")
    return names if len(names) == sources else names * sources


def site_spectra(by_site: dict[str, list[Unit]], regions: list[str], run: Run) -> list[SiteSpectrum]:
    rows = []
    for site, units in by_site.items():
        for band_hz, (before, after) in zip(fine_bands_hz(run), _spectrum(units, regions.index(site)), strict=True):
            values = float(before.mean()), float(after.mean()), one_sem(after), one_sem(after - before)
            rows.append(SiteSpectrum(site, _name(band_hz), band_hz[0], band_hz[1], *values))
    return rows


def site_differences(by_site: dict[str, list[Unit]], regions: list[str], run: Run) -> list[SiteDifference]:
    """Of the change from the baseline, since two regions' out-degrees differ with no pulse too. One family for FDR."""
    names = [(_name(band_hz), STIMULATED) for band_hz in fine_bands_hz(run)]
    names += [(band, region) for band in run.settings.flow.bands_hz for region in regions]
    change = {site: _changes(units, regions.index(site)) for site, units in by_site.items()}
    if not (pairs := list(combinations(by_site, 2))):
        return []
    tested = min(map(len, by_site.values())) >= FEWEST_UNITS
    p = np.array([welch(change[one], change[two])[1] if tested else np.ones(len(names)) for one, two in pairs])
    rows = []
    for (pair, at), verdict in zip(np.ndindex(p.shape), verdicts(p, tested, run), strict=True):
        band, region = names[at]
        one, two = (change[site][:, at] for site in pairs[pair])
        first, second = pairs[pair]
        means, (own_p, p_fdr, significant) = (float(one.mean()), float(two.mean())), verdict
        errors = one_sem(one), one_sem(two)
        rows.append(SiteDifference(first, second, band, region, *means, *errors, own_p, p_fdr, significant))
    return rows


def _name(band_hz: tuple[float, float]) -> str:
    return "{:.3g} to {:.3g} Hz".format(*band_hz)


def _spectrum(units: list[Unit], region: int) -> Array:
    """`(fine bands, 2, units)`."""
    return np.stack([unit.spectrum[..., region] for unit in units], axis=-1).astype(float)


def _changes(units: list[Unit], region: int) -> Array:
    """`(units, values)`: the stimulated region in each fine band, then every region in each band."""
    own = np.diff(_spectrum(units, region), axis=1)[:, 0].T
    return np.asarray(np.c_[own, [(unit.flows[:, 1] - unit.flows[:, 0]).sum(axis=1).ravel() for unit in units]])
