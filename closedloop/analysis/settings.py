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
    """`--events`: a table for each source. Empty: the BIDS `_events.tsv` beside it, else the pulses are looked for."""
    marker: Texts = ()
    """The markers, trigger codes or values in any column of the events that are pulses. Empty: they are worked out."""
    realign: bool = True
    """Check the pulses' times against their artefacts, and move them there. False: they are taken as they are."""
    bridge_s: tuple[Annotated[Number, Field(ge=-0.02, le=0)], Annotated[Number, Field(ge=0, le=0.04)]] = (-0.002, 0.014)
    """The pulse's artefact, which is replaced by piecewise cubic interpolation."""


class SeriesSettings(Model):
    """How to read region series from a file."""

    rate_hz: Positive | None = None
    """`--rate`: of region series whose file does not say."""
    start_s: Number | None = None
    """`--start`: the time of their first sample, from the pulse."""
    variable: str = ""
    """Their name in a file that holds several arrays."""


class RegionSettings(Model):
    """The atlas of regions."""

    atlas: str = ""
    """`--atlas`: a table of MNI centroids, or a NIfTI volume. Empty: the cortex under each electrode."""
    labels: str = ""
    """A file of names, if the atlas has none."""


class ConnectomeSettings(Model):
    """The structural connectome."""

    file: str = ""
    """`--connectome`: a square matrix, with a row for each region that receives."""
    variable: str = ""
    """Its name in a file that holds several arrays."""
    order: str = ""
    """The column of the atlas's table that gives each region's row in it."""
    check: bool = True
    """Refuse one in which near regions are no better connected than far ones, a sign of the wrong order."""


class StatesSettings(Model):
    """Settings of `states`."""

    response: str = "auto"
    """`mep`, `tep` or a column of the events. `auto` takes the first of these that the trials have."""
    seed_region: Place | str = (-45.9, -9.9, 54.6)
    """MNI coordinates, or the label of a region series."""
    targets: tuple[Place | str, ...] = ()
    """The same for the other ends of the links. Empty: the peaks of the seed map."""
    most_targets: Annotated[Count, Field(le=6)] = 2
    """How many peaks are taken."""
    search_hz: Band = (9.0, 13.0)
    """Where each person's peak is looked for."""
    ica: bool = True
    """Keep only the motor ICA components, if there are at least three."""
    permutations: Draws = 500
    """For the seed map's threshold, and for the chosen gate's p."""


class EffectiveSettings(Model):
    """Settings of `effective`."""

    condition: str = ""
    """The column of the events that holds the conditions; numbers are split at their median. Empty: worked out."""
    levels: Annotated[Texts, Field(max_length=2)] = ()
    """The two of its values to compare, if it has more."""
    site: str = ""
    """The channel under the coil. Empty: a dipole is fitted."""
    rate_hz: Annotated[Number, Field(ge=110)] = 250.0
    """About the rate at which the MVAR model is fitted."""
    order: Order | None = None
    """Of that model. Unset: chosen by BIC, up to 12."""
    most_neighbours: Annotated[Count, Field(le=16)] = 6
    """The largest neighbourhood of the coil that is tried."""
    null: Literal["labels", "uniform"] = "labels"
    """Permuted condition labels, or the paper's uniform weights, which ignore that neighbours are alike."""
    permutations: Draws = 4000
    """Draws from that null."""
    require_response: bool = True
    """Report no peaks, and test nothing at them, unless a TEP stands out from the noise."""


class FlowSettings(Model):
    """Settings of `flow`."""

    bands_hz: Annotated[dict[str, Band], Field(min_length=1)] = {
        "alpha": (8.0, 12.0),
        "beta": (13.0, 20.0),
        "gamma": (21.0, 50.0),
    }
    """By name."""
    order: Order = 5
    """Of the time-varying MVAR model."""
    update: Annotated[Positive, Field(le=1)] = 0.013
    """About one over the number of samples that it remembers. Larger follows sooner, and is noisier."""
    window_s: Annotated[Number, Field(ge=0.04, le=2)] = 0.3
    """Length of the baseline, and of each of the two windows from 20 ms after the pulse."""
    density: Share = 0.2
    """The share of links that the graph measures keep."""
    permutations: Draws = 100
    """For each null of the correlation with the connectome."""
    sites: Texts = ()
    """The region under the coil: one for all sources, or one for each. Different sites are compared."""


class PathwaysSettings(Model):
    """Settings of `pathways`."""

    window_s: Span = (0.0, 0.4)
    """The part of the response that is decomposed."""
    ranks: Annotated[tuple[Annotated[Count, Field(ge=2, le=40)], ...], OneOrMany, Field(min_length=1)] = (
        *range(3, 13),
    )
    """The numbers of modules that are tried."""
    sparsities: Annotated[tuple[Share, ...], OneOrMany, Field(min_length=1)] = (*(step / 20 for step in range(2, 11)),)
    """The shares of the regions that a module may hold."""
    max_states: Annotated[Count, Field(le=100)] = 20
    """The most states that are tried."""
    band_hz: Band = (1.0, 100.0)
    """Of the phase slope index."""
    keep: Share = 0.3
    """The share of directed links that the graph keeps."""
    require_response: bool = True
    """Report no modules, states or pathways unless a response stands out from the noise."""


class AnalysisSettings(FileSettings):
    """All the settings of `analyse`."""

    seed: Annotated[int, Strict(), Field(ge=0)] = 0
    """Source of all randomness."""
    alpha: Annotated[Number, Field(gt=0, lt=1)] = 0.05
    """The level of every test, after its correction."""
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
