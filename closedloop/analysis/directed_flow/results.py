"""What `flow` returns."""

from dataclasses import dataclass, field

from closedloop.core.arrays import Array


@dataclass(frozen=True)
class Change:
    """The change of one measure from the baseline to a later window.

    With fewer than three units to test across, `p`, `p_fdr` and `significant` are `None`. With one, so are the standard
    errors.
    """

    measure: str
    """The measure: `out_degree`, `clustering`, `betweenness`, `rich_club`, `global_efficiency` or `structure`."""
    band: str
    """The name of the frequency band."""
    window: str
    """The later window, `post` or `late`."""
    region: str
    """The region's label, or `all` for a measure of the whole graph."""
    baseline: float
    """The mean value in the baseline."""
    value: float
    """The mean value in the later window."""
    p: float | None
    """The p-value of the change, not corrected."""
    p_fdr: float | None
    """The p-value after FDR correction over all rows of the same table."""
    significant: bool | None
    """Whether `p_fdr` is below `alpha`."""
    baseline_sem: float | None = None
    """The standard error of `baseline` across the units."""
    value_sem: float | None = None
    """The standard error of `value`."""
    change_sem: float | None = None
    """The standard error of their difference."""


@dataclass(frozen=True)
class Structure:
    """The correlation of the flow with the connectome, in one band."""

    band: str
    """The name of the frequency band."""
    chance_low: float
    """The lower end of the central 95% of the correlations that freely permuted links give."""
    chance_high: float
    """The upper end of that range. Leakage between sources alone exceeds it."""
    baseline: float
    """The mean correlation in the baseline."""
    after: float
    """The mean correlation in the window `post`. This and `baseline` are the values that are tested."""
    peak: float
    """The highest correlation after the pulse."""
    peak_s: float
    """Its time from the pulse."""
    share_beyond_chance: float
    """The share of the times after the pulse at which the correlation is above both nulls or below both."""
    baseline_sem: float | None = None
    """The standard error of `baseline` across the units, or `None` with one unit."""
    after_sem: float | None = None
    """The standard error of `after`."""
    p_fdr: float | None = None
    """The FDR-corrected p-value of the change from `baseline` to `after`, or `None` with fewer than three units."""
    significant: bool | None = None
    """Whether `p_fdr` is below `alpha`."""
    control: float | None = None
    """The mean correlation in the window before the baseline, if the trials reach back to it."""
    distance_low: float | None = None
    """The lower end of the central 95% of the correlations with connectomes that share only this one's fall with
    distance. It and the next three are `None` if the regions have no places."""
    distance_high: float | None = None
    """The upper end of that range."""
    distance_p_fdr: float | None = None
    """The FDR-corrected p-value of `after` against those connectomes."""
    beyond_distance: bool | None = None
    """Whether `after` is higher than distance alone explains."""


@dataclass(frozen=True)
class SiteSpectrum:
    """The stimulated region's out-degree in a narrow band."""

    site: str
    """The label of the stimulated region."""
    band: str
    """The narrow band, as text."""
    low_hz: float
    """Its lowest frequency."""
    high_hz: float
    """Its highest frequency."""
    baseline: float
    """The mean out-degree in the baseline."""
    value: float
    """The mean out-degree in the window `post`."""
    value_sem: float | None
    """The standard error of `value` across the units, or `None` with one unit."""
    change_sem: float | None
    """The standard error of the change from `baseline` to `value`."""


@dataclass(frozen=True)
class SiteDifference:
    """The difference between two stimulated sites in how much the pulse changes an out-degree."""

    first: str
    """The label of one site."""
    second: str
    """The label of the other."""
    band: str
    """The name of the frequency band."""
    region: str
    """The region whose out-degree is compared. It is `stimulated` for each site's own region, in a narrow band."""
    first_change: float
    """The mean change from the baseline to `post` when the first site is stimulated."""
    second_change: float
    """The same for the second site."""
    first_sem: float | None
    """The standard error of `first_change` across the units, or `None` with one unit."""
    second_sem: float | None
    """The standard error of `second_change`."""
    p: float | None
    """The p-value of Welch's test, not corrected. It and the next two are `None` if a site has fewer than three
    units."""
    p_fdr: float | None
    """The p-value after FDR correction over all rows."""
    significant: bool | None
    """Whether `p_fdr` is below `alpha`."""


@dataclass(frozen=True)
class FlowResult:
    """What `flow` found: the directed connectivity before and after the pulse.

    A course joins the windows, each of which has a filter of its own. It drifts within a window even with no pulse, so
    read it against its control. An `sem` is a standard error across the units, and is `None` with one unit. Whatever
    concerns the structure is empty or `None` without a connectome.
    """

    trials: dict[str, int]
    """The number of trials that were used, by the name of each person's source."""
    units: int
    """The number of people, or of batches of trials, across which the tests run."""
    regions: list[str]
    """The labels of the regions, in the order of every array."""
    centroids_mm: Array | None
    """Their places, of shape `(regions, 3)`, or `None` if they are not known."""
    bands: list[str]
    """The names of the frequency bands, in the order of every array."""
    windows_s: dict[str, tuple[float, float]]
    """The start and the end of `baseline`, of `post` and, if the trials are long enough, of `late`."""
    out_degree: list[Change]
    """The change of each region's summed outflow."""
    graph: list[Change]
    """The change of the measures of the whole graph."""
    graph_by_region: list[Change]
    """The change of each region's clustering and betweenness."""
    structure: list[Structure]
    """The correlation with the connectome in each band."""
    flows: Array
    """The mean flow, of shape `(bands, windows, to, from)`."""
    times_s: Array
    """The time of each point of a course, from the pulse."""
    out_degree_course: Array
    """Each region's out-degree over time, of shape `(bands, times, regions)`."""
    structure_course: Array | None
    """The correlation with the connectome over time, of shape `(bands, times)`."""
    warnings: list[str]
    """Each trial and channel that was left out, each fallback and each doubt, in words."""
    control_s: tuple[float, float] | None = None
    """The window with no pulse that each control repeats: the one before the baseline, or else the baseline."""
    out_degree_course_sem: Array | None = None
    """The standard error of `out_degree_course`."""
    out_degree_control: Array | None = None
    """The same course as `out_degree_course`, with `control_s` in the place of each window."""
    structure_course_sem: Array | None = None
    """The standard error of `structure_course`."""
    structure_control: Array | None = None
    """The same course as `structure_course`, with `control_s` in the place of each window."""
    structure_control_sem: Array | None = None
    """The standard error of `structure_control`."""
    structure_by_region: list[Change] = field(default_factory=list)
    """The change of each region's own correlation with the connectome."""
    region_structure_course: Array | None = None
    """Each region's own correlation over time, of shape `(bands, times, regions)`."""
    region_structure_course_sem: Array | None = None
    """The standard error of `region_structure_course`."""
    region_structure_control: Array | None = None
    """The same course as `region_structure_course`, with `control_s` in the place of each window."""
    structural_degree: Array | None = None
    """The sum of each region's column of the connectome."""
    site_spectra: list[SiteSpectrum] = field(default_factory=list)
    """The stimulated region's out-degree in steps of about 2 Hz, if the setting `flow.sites` names it."""
    site_differences: list[SiteDifference] = field(default_factory=list)
    """The differences between the sites, if there are several."""
