"""What `flow` returns. An `sem` is a standard error across the units, and None where there is one unit."""

from dataclasses import dataclass, field

from closedloop.core.arrays import Array


@dataclass(frozen=True)
class Change:
    """From the baseline to a later window. With nothing to test across, `p` and the next two are None."""

    measure: str
    band: str
    window: str
    region: str
    """`all` for a measure of the whole graph."""
    baseline: float
    value: float
    p: float | None
    p_fdr: float | None
    significant: bool | None
    baseline_sem: float | None = None
    value_sem: float | None = None
    change_sem: float | None = None


@dataclass(frozen=True)
class Structure:
    """The flow's correlation with the connectome."""

    band: str
    chance_low: float
    chance_high: float
    """With `chance_low`, 95% of what freely permuted links give. Leakage alone exceeds it."""
    baseline: float
    after: float
    """In the window `post`. This and `baseline` are the values that are tested."""
    peak: float
    peak_s: float
    share_beyond_chance: float
    """Of the times after the pulse, those above both nulls or below both."""
    baseline_sem: float | None = None
    after_sem: float | None = None
    p_fdr: float | None = None
    """Of the change from `baseline` to `after`."""
    significant: bool | None = None
    control: float | None = None
    """In the window before the baseline, if the trials reach back to it."""
    distance_low: float | None = None
    distance_high: float | None = None
    """With `distance_low`, 95% of what connectomes give that share only its fall with distance."""
    distance_p_fdr: float | None = None
    beyond_distance: bool | None = None
    """Whether `after` is higher than with those."""


@dataclass(frozen=True)
class SiteSpectrum:
    """The stimulated region's out-degree in a narrow band."""

    site: str
    band: str
    low_hz: float
    high_hz: float
    baseline: float
    value: float
    value_sem: float | None
    change_sem: float | None


@dataclass(frozen=True)
class SiteDifference:
    """Between two sites, in how much the pulse changes an out-degree."""

    first: str
    second: str
    band: str
    region: str
    """`stimulated` for each site's own region, in a narrow band."""
    first_change: float
    second_change: float
    first_sem: float | None
    second_sem: float | None
    p: float | None
    p_fdr: float | None
    significant: bool | None


@dataclass(frozen=True)
class FlowResult:
    """Directed connectivity before and after the pulse. A course joins the windows, each from a filter of its own."""

    trials: dict[str, int]
    units: int
    """People, or batches of trials, across which the tests run."""
    regions: list[str]
    centroids_mm: Array | None
    bands: list[str]
    windows_s: dict[str, tuple[float, float]]
    out_degree: list[Change]
    graph: list[Change]
    graph_by_region: list[Change]
    structure: list[Structure]
    flows: Array
    """`(bands, windows, to, from)`."""
    times_s: Array
    out_degree_course: Array
    """`(bands, times, regions)`."""
    structure_course: Array | None
    """`(bands, times)`."""
    warnings: list[str]
    control_s: tuple[float, float] | None = None
    """The window with no pulse that each control repeats: the one before the baseline, or else the baseline."""
    out_degree_course_sem: Array | None = None
    out_degree_control: Array | None = None
    structure_course_sem: Array | None = None
    structure_control: Array | None = None
    structure_control_sem: Array | None = None
    structure_by_region: list[Change] = field(default_factory=list)
    region_structure_course: Array | None = None
    """`(bands, times, regions)`: each region's own correlation with the connectome."""
    region_structure_course_sem: Array | None = None
    region_structure_control: Array | None = None
    structural_degree: Array | None = None
    """The sum of each region's column of the connectome."""
    site_spectra: list[SiteSpectrum] = field(default_factory=list)
    site_differences: list[SiteDifference] = field(default_factory=list)
