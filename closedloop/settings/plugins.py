"""The `[plugins]` table."""

from typing import Annotated, Any

from pydantic import Field

from closedloop.core.model import Model, Positive


class PluginSettings(Model):
    """Deadlines and arguments for a lab's own classes."""

    timeout_s: Annotated[Positive, Field(le=10)] = 0.5
    """The session disarms if a lab's own gate or measure takes longer than this to answer."""
    max_age_s: Positive = 0.05
    """How long a lab's own gate stays open after the last sample that it saw."""
    options: dict[str, dict[str, Any]] = {}
    """The keyword arguments for each of a lab's classes, in a table under the class's or the entry point's name, such
    as `[plugins.options.MyGate]`."""
