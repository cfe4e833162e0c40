"""What a protocol declares: its stages, and the tables of settings that they start from."""

from typing import Annotated, Literal

from pydantic import Field, Strict

from closedloop.core.limits import Limits
from closedloop.protocol.stage import Stage
from closedloop.protocol.tables import Tables
from closedloop.settings.coil import CoilSettings, NavigatorSettings
from closedloop.settings.people import EarlierSettings
from closedloop.settings.rig import ConsoleSettings, DriverSettings, EegSettings, EmgSettings, MarkerSettings
from closedloop.settings.simulation import SimulationSettings


class Declared(Tables):
    """Each value is valid by itself. `resolve` checks that they fit together, and a `Config` has passed that check."""

    format: Literal[1] = 1
    """The version of this file format."""
    name: str = ""
    """The protocol's name, which the consoles show. If it is empty, the file's name is used."""
    seed: Annotated[int, Strict(), Field(ge=0)] | None = None
    """The seed of every random choice. If it is unset, a simulation uses 0 and `run` draws a fresh one."""
    participant: str = ""
    """The person's code. It is kept with the session and its calibration, and names the subject of a BIDS export."""
    blind: Annotated[bool, Strict()] = False
    """If true, consoles, logs and LSL streams do not show a trial's condition, its phase or whether it is sham. The
    session folder still records them."""
    earlier: EarlierSettings = EarlierSettings()
    stages: Annotated[tuple[Stage, ...], Field(min_length=1)]
    safety: Limits = Limits()
    eeg: EegSettings = EegSettings()
    emg: EmgSettings = EmgSettings()
    markers: MarkerSettings = MarkerSettings()
    driver: DriverSettings = DriverSettings()
    coil: CoilSettings = CoilSettings()
    navigator: NavigatorSettings = NavigatorSettings()
    console: ConsoleSettings = ConsoleSettings()
    simulation: SimulationSettings = SimulationSettings()
