"""Which tests a bare `pytest` runs: the quick ones, on several cores. A path, `-k` or `-m` runs just what it names."""

import pytest

QUICK = "not slow and not live or smoke"
MOST_WORKERS = 4


def is_bare(config):
    named = config.option.keyword or config.option.markexpr or config.getoption("lf", False)
    return config.args_source == pytest.Config.ArgsSource.TESTPATHS and not named


def choose(config):
    """Call before pytest-xdist reads its options."""
    if not is_bare(config):
        return
    config.option.markexpr = QUICK
    undecided = config.getoption("numprocesses", 0) is None and not config.option.usepdb
    if undecided and not hasattr(config, "workerinput"):
        config.option.numprocesses, config.option.maxprocesses = "logical", MOST_WORKERS
        config.option.dist = "worksteal"  # keeps a module's tests together, so that they share its fixtures


def mark_live(items):
    """Call before `-m` acts. The quick run's live session goes last, when the other workers are nearly done."""
    for item in items:
        if "processes" in item.fixturenames:
            item.add_marker(pytest.mark.live)
    items.sort(key=lambda item: bool(item.get_closest_marker("smoke")))
