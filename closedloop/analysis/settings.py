"""Settings of `analyse`."""

from typing import Annotated, Literal

from pydantic import Field, Strict

from closedloop.core.model import Count, Model, Number, OneOrMany, Positive, Span
from closedloop.measures.mep.settings import MepSettings
from closedloop.measures.tep.settings import TepSettings
from closedloop.settings.calibration import Band, SourceSettings
from closedloop.settings.rig import FileSettings

Share = Annotated[Number, Field(gt=0, le=1)]
Texts = Annotated[tuple[str, ...], OneOrMany]
Place = tuple[Number, Number, Number]
Draws = Annotated[Count, Field(ge=20, le=100_000)]
Order = Annotated[Count, Field(le=30)]


class EventSettings(Model):
    """Which events are pulses, and how their artefact is treated."""

    files: Texts = ()
    """A table of the pulses for each source, as `--events` gives it. If it is empty, the BIDS `_events.tsv` beside the
    source is used, or else the pulses are looked for in the recording."""
    marker: Texts = ()
    """The markers, trigger codes or values in any column of the events that stand for pulses. If it is empty, they are
    worked out from the data."""
    realign: bool = True
    """If true, each pulse's time is checked against its artefact and moved there. If false, the times are taken as they
    are."""
    bridge_s: tuple[Annotated[Number, Field(ge=-0.02, le=0)], Annotated[Number, Field(ge=0, le=0.04)]] = (-0.002, 0.014)
    """The window that holds the pulse's artefact, which is replaced by piecewise cubic interpolation."""


class SeriesSettings(Model):
    """How to read region series from a file."""

    rate_hz: Positive | None = None
    """The sampling rate of region series whose file does not give it. `--rate` sets this."""
    start_s: Number | None = None
    """The time of the series' first sample, counted from the pulse. `--start` sets this."""
    variable: str = ""
    """The name of the series in a file that holds several arrays."""


class RegionSettings(Model):
    """The atlas of regions."""

    atlas: str = ""
    """A table of the regions' MNI centroids, or a NIfTI volume. `--atlas` sets this. If it is empty, the regions are
    the cortex under each electrode."""
    labels: str = ""
    """A file of the regions' names, if the atlas has none."""


class ConnectomeSettings(Model):
    """The structural connectome."""

    file: str = ""
    """The structural connectome, as a square matrix with a row for each receiving region. `--connectome` sets this."""
    variable: str = ""
    """The name of the matrix in a file that holds several arrays."""
    order: str = ""
    """The column of the atlas's table that gives each region's row in the matrix."""
    check: bool = True
    """If true, a matrix is refused when near regions are no better connected in it than far ones, which is a sign of
    the wrong order."""


class StatesSettings(Model):
    """Settings of `states`."""

    response: str = "auto"
    """The response to analyse: `mep`, `tep` or a column of the events. `auto` takes the first of these that the trials
    have."""
    seed_region: Place | str = (-45.9, -9.9, 54.6)
    """The region at one end of every link, as MNI coordinates or as the label of a region series."""
    targets: tuple[Place | str, ...] = ()
    """The regions at the other ends of the links, each given like `seed_region`. If it is empty, the peaks of the seed
    map are used."""
    most_targets: Annotated[Count, Field(le=6)] = 2
    """How many peaks of the seed map are used as targets."""
    search_hz: Band = (9.0, 13.0)
    """The range in which each person's spectral peak is looked for."""
    ica: bool = True
    """If true, only the motor ICA components are kept, provided that there are at least three."""
    permutations: Draws = 500
    """The number of permutations behind the seed map's threshold and the chosen gate's p value."""


class EffectiveSettings(Model):
    """Settings of `effective`."""

    condition: str = ""
    """The column of the events that holds the conditions. Numbers are split at their median. If it is empty, the column
    is worked out from the data."""
    levels: Annotated[Texts, Field(max_length=2)] = ()
    """The two values of that column to compare, if it has more than two."""
    site: str = ""
    """The channel under the coil. If it is empty, a dipole is fitted to find the site."""
    rate_hz: Annotated[Number, Field(ge=110)] = 250.0
    """The approximate sampling rate at which the MVAR model is fitted."""
    order: Order | None = None
    """The order of the MVAR model. If it is unset, it is chosen by BIC, up to 12."""
    most_neighbours: Annotated[Count, Field(le=16)] = 6
    """The largest neighbourhood of the coil that is tried."""
    null: Literal["labels", "uniform"] = "labels"
    """The null distribution. `labels` permutes the condition labels. `uniform` uses the paper's uniform weights, which
    ignore that neighbours are alike."""
    permutations: Draws = 4000
    """The number of draws from the null distribution."""
    require_response: bool = True
    """If true, no peaks are reported or tested unless a TEP stands out from the noise."""


class FlowSettings(Model):
    """Settings of `flow`."""

    bands_hz: Annotated[dict[str, Band], Field(min_length=1)] = {
        "alpha": (8.0, 12.0),
        "beta": (13.0, 20.0),
        "gamma": (21.0, 50.0),
    }
    """The frequency bands, as a table from a name to two frequencies."""
    order: Order = 5
    """The order of the time-varying MVAR model."""
    update: Annotated[Positive, Field(le=1)] = 0.013
    """How fast the model adapts. It is about one over the number of samples that the model remembers, so a larger value
    follows changes sooner and is noisier."""
    window_s: Annotated[Number, Field(ge=0.04, le=2)] = 0.3
    """The length of the baseline, and of each of the two windows that begin 20 ms after the pulse."""
    density: Share = 0.2
    """The share of links that the graph measures keep."""
    permutations: Draws = 100
    """The number of draws for each null distribution of the correlation with the connectome."""
    sites: Texts = ()
    """The region under the coil. Give one for all sources, or one for each. Sources with different sites are
    compared."""


class PathwaysSettings(Model):
    """Settings of `pathways`."""

    window_s: Span = (0.0, 0.4)
    """The part of the response that is decomposed."""
    ranks: Annotated[tuple[Annotated[Count, Field(ge=2, le=40)], ...], OneOrMany, Field(min_length=1)] = (
        *range(3, 13),
    )
    """The numbers of modules that are tried."""
    sparsities: Annotated[tuple[Share, ...], OneOrMany, Field(min_length=1)] = (*(step / 20 for step in range(2, 11)),)
    """The values that are tried for the share of the regions that a module may hold."""
    max_states: Annotated[Count, Field(le=100)] = 20
    """The largest number of states that is tried."""
    band_hz: Band = (1.0, 100.0)
    """The frequency band of the phase slope index."""
    keep: Share = 0.3
    """The share of directed links that the graph keeps."""
    require_response: bool = True
    """If true, no modules, states or pathways are reported unless a response stands out from the noise."""


class AnalysisSettings(FileSettings):
    """All the settings of `analyse`."""

    seed: Annotated[int, Strict(), Field(ge=0)] = 0
    """The seed of every random choice."""
    alpha: Annotated[Number, Field(gt=0, lt=1)] = 0.05
    """The significance level of every test, after its correction for multiple comparisons."""
    events: EventSettings = EventSettings()
    series: SeriesSettings = SeriesSettings()
    regions: RegionSettings = RegionSettings()
    connectome: ConnectomeSettings = ConnectomeSettings()
    sources: SourceSettings = SourceSettings()
    tep: TepSettings = TepSettings(channel="C3")
    mep: MepSettings = MepSettings()
    states: StatesSettings = StatesSettings()
    effective: EffectiveSettings = EffectiveSettings()
    flow: FlowSettings = FlowSettings()
    pathways: PathwaysSettings = PathwaysSettings()
