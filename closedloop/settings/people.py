"""Who is stimulated, and what an earlier session has found out about them."""

from closedloop.core.model import Model
from closedloop.core.records import Best, Threshold


class Findings(Model):
    """What an earlier session hands on."""

    participant: str = ""
    started: str = ""
    unit: str = ""
    """Of its intensities."""
    simulated: bool = False
    best: Best | None = None
    threshold: Threshold | None = None
    no_best: str = ""
    """Why its search left nothing to use."""
    no_threshold: str = ""
    """The same for its staircase."""


class EarlierSettings(Model):
    """An earlier session of the same person, whose target and threshold this one starts from."""

    session: str = ""
    """Its folder. Empty: none."""
    found: Findings | None = None
    """Not for you to set: it is read from that folder at each start, and kept in `session.json`."""
