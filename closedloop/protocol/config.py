"""A protocol: its stages, and the tables of settings that they start from."""

from typing import Annotated, Literal, Self

from pydantic import Field, Strict, model_validator

from closedloop.core.errors import InputError
from closedloop.core.limits import Limits
from closedloop.protocol.stage import Stage
from closedloop.protocol.tables import Tables
from closedloop.settings.coil import CoilSettings, NavigatorSettings
from closedloop.settings.people import EarlierSettings
from closedloop.settings.rig import ConsoleSettings, DriverSettings, EegSettings, EmgSettings, MarkerSettings
from closedloop.settings.simulation import SimulationSettings

CONFIG_FORMAT = 1


class Config(Tables):
    """A protocol, which holds all the settings of a session.

    Make one with `load_config`, and pass it to `simulate`, `repeat` or `replay`. Each table of the TOML file is an
    attribute, so `[safety]` is `config.safety` and its key `max_pulses` is `config.safety.max_pulses`. The stages are
    in `config.stages`. The settings reference lists every key.

    A `Config` cannot be changed. To try another value, load the protocol again with an override.
    """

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

    @model_validator(mode="after")
    def _resolves(self) -> Self:
        from closedloop.protocol.resolve import resolve  # which imports only the components that this protocol names

        if self.markers.stream and self.markers.stream in (self.eeg.stream, self.emg.stream, self.eeg.marker_stream):
            raise ValueError(f"markers.stream: {self.markers.stream!r} is also a stream that the daemon reads")
        resolve(self)
        return self

    @property
    def gates(self) -> set[str]:
        """The names of the gates that any stage lists in `when`."""
        return {name for stage in self.stages for name in stage.when}

    @property
    def stimulations(self) -> list[Stage]:
        """The stages that give pulses, in their order."""
        return [stage for stage in self.stages if stage.kind == "stimulation"]

    def seed_or(self, seed: int | None) -> int:
        """Choose the seed of a simulation.

        Args:
            seed: The seed that the caller asked for, or None.

        Returns:
            That seed if there is one, otherwise the protocol's seed, otherwise 0.

        Raises:
            InputError: The seed is negative.
        """
        if seed is not None and seed < 0:
            raise InputError(f"the seed must not be negative (got {seed})")
        return int(seed) if seed is not None else self.seed or 0
