"""What a page may choose for the signal view and the head map."""

from collections.abc import Mapping
from typing import Annotated, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from closedloop.core.errors import InputError
from closedloop.core.validation import explain

Pixels = Annotated[int, Field(ge=100, le=10_000)]
Microvolts = Annotated[float, Field(ge=1, le=1e6)]


class Room(BaseModel):
    """The size of a plot on the page, which decides how many names fit."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    width_px: Pixels = 600
    height_px: Pixels = 500

    @classmethod
    def parse(cls, panel: str, chosen: Mapping[str, str]) -> Self:
        try:
            return cls.model_validate(chosen)
        except ValidationError as error:
            raise InputError(f"in the choices of the panel {panel}, {explain(cls, error, toml=False)}") from None


class SignalChoices(Room):
    """The channels, gain and filter of one page's signal view. They change the picture only."""

    show: Literal["page", "all", "near"] = "page"
    """`page` is eight at a time, and `near` as many of those nearest to the coil as fit, up to eight."""
    channels: Annotated[str, Field(max_length=1000)] = ""
    """Names with commas or spaces between them, in place of `show`."""
    gain_uv: Microvolts | None = None
    """Between two rows. Unset: to suit the signal."""
    emg_uv: Microvolts = 200.0
    band: Literal["none", "1-", "1-40", "8-13", "20-"] = "none"
    notch: Literal["none", "50", "60"] = "none"
    reference: Literal["average", "recorded"] = "average"
