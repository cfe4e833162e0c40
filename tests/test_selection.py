"""What a bare `pytest` covers."""

from pathlib import Path

import pytest

from tests.selection import QUICK

TESTS = Path(__file__).parent


@pytest.fixture
def quick(request):
    if request.config.option.markexpr != QUICK:
        pytest.skip("needs a bare `pytest`")
    return request.session.items


def test_the_quick_tests_cover_every_layer(quick):
    """A layer's tests are in the folder of its name. Where there is none, they are those that import it."""
    layers = [path.parent.name for path in TESTS.parent.glob("closedloop/*/__init__.py")]
    files = {item.path for item in quick if not item.get_closest_marker("live")}
    sources = "".join(path.read_text("utf-8") for path in files)

    def covered(layer):
        if (TESTS / layer).is_dir():
            return any(path.parent == TESTS / layer for path in files)
        return f"from closedloop.{layer}" in sources

    assert "engine" in layers
    assert [layer for layer in (*layers, "drivers", "simulators") if not covered(layer)] == []


def test_the_quick_tests_hold_one_live_session(quick):
    [live] = [item for item in quick if item.get_closest_marker("live")]
    assert "processes" in live.fixturenames
