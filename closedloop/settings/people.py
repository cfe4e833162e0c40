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
    """The folder of this person's earlier session, whose target and motor threshold are taken over. If it is empty,
    none is used."""
    found: Findings | None = None
    """What that session found. Do not set it: it is read from the folder at each start, and kept in `session.json`."""
