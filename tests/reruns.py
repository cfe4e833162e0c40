"""Which tests may be tried again. A test opts in with `may_stall`, and none that the safety page cites can."""

import re
import time
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.stalls import stall_since, start_watching

SAFETY_PAGE = Path(__file__).parents[1] / "docs/safety.md"
# A machine that stalls disarms a session, as it should, and then the session never ends. A failed check or a `wait_for`
# that runs out needs the witness's word that there was a stall.
STALLED = ["^(TimeoutExpired|NoAnswerError|MachineStalledError):", "the demo was disarmed"]
NEVER = ["^BreachError:"]


class MachineStalledError(Exception):
    """A live test has failed, and the machine stood still while it ran."""


@contextmanager
def naming_stalls():
    """The test fails all the same, unless it may be tried again."""
    start_watching()
    start_s = time.monotonic()
    try:
        yield
    except (Exception, pytest.fail.Exception) as error:
        if stall_s := stall_since(start_s):
            raise MachineStalledError(f"the machine stood still for {stall_s:.1f} s during this test") from error
        raise


def cited():
    """Beginnings of the names of tests, or of their files."""
    return re.findall(r"`(test_\w+)", SAFETY_PAGE.read_text("utf-8"))


def is_about_safety(item, names):
    numbered = re.match(r"test_\d\d_", item.name)  # the page cites them as a range
    return bool(numbered) or "disarm" in item.name or item.name.startswith(names) or item.path.stem in names


def restrict(config, items):
    """The marker given here comes before a test's own `flaky` and the command line's `--reruns`."""
    if config.getoption("force_reruns", None) or config.getoption("reruns_mode", None) == "append":
        raise pytest.UsageError("safety tests are never tried again; mark another test with may_stall")
    if not config.pluginmanager.hasplugin("rerunfailures"):
        return
    names = tuple(cited())
    for item in items:
        retried = item.get_closest_marker("may_stall") and not is_about_safety(item, names)
        item.add_marker(pytest.mark.flaky(reruns=2 if retried else 0, only_rerun=STALLED, rerun_except=NEVER), False)
