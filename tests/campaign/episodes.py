"""Every kind of episode by name. Each takes a seed, and its `run` returns the rules that were broken."""

from functools import partial

from tests.campaign.reckless import CELLS, Reckless
from tests.campaign.reckless_patterns import RecklessPatterns
from tests.campaign.scenes import SCENES
from tests.campaign.world import World

SESSIONS = {name: partial(World, name) for name in SCENES}
TABLE = {f"{rate_hz} Hz at {percent}%": partial(Reckless, cell=(rate_hz, percent)) for rate_hz, percent in CELLS}
EPISODES = SESSIONS | TABLE | {"mixed trains": Reckless, "mixed patterns": RecklessPatterns}
