"""The `[plugins]` table."""

from typing import Annotated, Any

from pydantic import Field

from closedloop.core.model import Model, Positive


class PluginSettings(Model):
    """Deadlines and arguments for a lab's own classes."""

    timeout_s: Annotated[Positive, Field(le=10)] = 0.5
    """A lab's own gate or measure that takes longer disarms."""
    max_age_s: Positive = 0.05
    """How long a lab's gate stays open after the last sample it saw."""
    options: dict[str, dict[str, Any]] = {}
    """Keyword arguments for each class, under the class's or entry point's name."""
