"""What the settings of the gates on a level have in common."""

from typing import Annotated, Literal

from pydantic import Field

from closedloop.core.model import OneOrMany

States = Annotated[tuple[Literal["high", "low", "any"], ...], OneOrMany, Field(min_length=1)]
