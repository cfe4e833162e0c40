"""A protocol whose stages are known to resolve."""

from typing import Self

from pydantic import model_validator

from closedloop.core.errors import InputError
from closedloop.protocol.declared import Declared
from closedloop.protocol.stage import Stage

CONFIG_FORMAT = 1


class Config(Declared):
    """A protocol, which holds all the settings of a session.

    Make one with `load_config`, and pass it to `simulate`, `repeat` or `replay`. Each table of the TOML file is an
    attribute, so `[safety]` is `config.safety` and its key `max_pulses` is `config.safety.max_pulses`. The stages are
    in `config.stages`. The settings reference lists every key.

    A `Config` cannot be changed. To try another value, load the protocol again with an override.
    """

    @model_validator(mode="after")
    def _resolves(self) -> Self:
        from closedloop.protocol.resolve import resolve  # it loads SciPy, which a driver that reads its file can spare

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
