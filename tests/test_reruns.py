"""A retry must never hide a fault. Real pytest runs, with this project's settings, count the attempts."""

import os
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

from tests import reruns

ROOT = Path(__file__).parents[1]
HEAD = """
import subprocess
import pytest
from closedloop.rig.probe import BreachError
from tests.freezing import freeze_children
from tests.processes import wait_for

def attempt(name):
    with open("attempts", "a") as file:
        print(name, file=file)

def time_out():
    raise subprocess.TimeoutExpired("run", 1)

def breach():
    try:
        time_out()
    except subprocess.TimeoutExpired as error:
        raise BreachError("the pulse was delivered") from error
"""
STALL, FLAKY = "@pytest.mark.may_stall", "@pytest.mark.flaky(reruns=5)"


def run(folder, tests, *options):
    text = [f"{mark}\ndef {name}():\n    attempt({name!r})\n    {fails}" for name, (mark, fails) in tests.items()]
    (folder / "test_sample.py").write_text("\n".join([HEAD, *text]))
    command = [sys.executable, "-m", "pytest", "-c", ROOT / "pyproject.toml", "-p", "tests.conftest", "--tb=no"]
    command += ["-p", "no:cacheprovider", f"--rootdir={folder}", *options, "test_sample.py"]
    return subprocess.run(command, cwd=folder, env={**os.environ, "PYTHONPATH": str(ROOT)}, capture_output=True)


@pytest.mark.slow
@pytest.mark.parametrize("options", [[], ["--reruns=4"]])
def test_nothing_that_the_safety_page_cites_is_ever_retried(tmp_path, options):
    files = {path.stem for path in (ROOT / "tests").rglob("test_*.py")}
    once = {
        **{f"{name}_cited": (f"{STALL}\n{FLAKY}", "time_out()") for name in set(reruns.cited()) - files},
        "test_07_in_the_cited_range": (STALL, "time_out()"),
        "test_it_disarms": (STALL, "time_out()"),
        "test_unmarked": ("", "time_out()"),
        "test_flaky": (FLAKY, "time_out()"),
        "test_breach": (STALL, "breach()"),
        "test_a_wait_that_runs_out": (STALL, "wait_for(lambda: False, 0)"),
        "test_a_check": (STALL, "assert 1 == 2"),
    }
    done = run(tmp_path, {**once, "test_stalled": (STALL, "time_out()")}, *options)
    assert done.returncode == 1, done.stdout
    assert len(once) > 27
    assert Counter((tmp_path / "attempts").read_text().split()) == {**dict.fromkeys(once, 1), "test_stalled": 3}


@pytest.mark.slow
def test_a_failed_check_is_tried_again_only_if_the_machine_stood_still_and_it_is_not_about_safety(tmp_path):
    live, frozen = "@pytest.mark.live", "freeze_children(0.4); "
    once = {
        "test_it_disarms": (f"{live}\n{STALL}", frozen + "assert 1 == 2"),
        "test_unmarked": (live, frozen + "assert 1 == 2"),
        "test_breach": (f"{live}\n{STALL}", frozen + "breach()"),
        "test_after_the_stall": (f"{live}\n{STALL}", "assert 1 == 2"),
    }
    done = run(tmp_path, {"test_stalled": (f"{live}\n{STALL}", frozen + "assert 1 == 2"), **once})
    assert (done.returncode, b"5 failed" in done.stdout) == (1, True), done.stdout
    assert Counter((tmp_path / "attempts").read_text().split()) == {**dict.fromkeys(once, 1), "test_stalled": 3}


def test_retries_cannot_be_forced(tmp_path):
    done = run(tmp_path, {"test_unmarked": ("", "time_out()")}, "--force-reruns=1")
    assert (done.returncode, (tmp_path / "attempts").exists()) == (pytest.ExitCode.USAGE_ERROR, False)


def test_no_cited_test_of_this_run_has_retries(request):
    names = tuple(reruns.cited())
    for item in request.session.items:
        if item.name.startswith(names) or item.path.stem in names:
            assert item.get_closest_marker("flaky").kwargs["reruns"] == 0, item.nodeid
