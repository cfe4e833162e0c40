"""A forked command stands in for a fresh one in most tests, so it must behave like one."""

import os
import subprocess
import sys

import pytest

from tests.forks import PRELOADED
from tests.processes import cli

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="elsewhere every command starts afresh")


def test_a_fork_answers_as_a_fresh_interpreter_does(tmp_path):
    (tmp_path / "here.toml").write_text("[search]\nmax_puls = 3", "utf-8")
    forked, fresh = (cli("check", "here.toml", cwd=tmp_path, **options) for options in ({}, {"env": os.environ}))
    assert (forked.returncode, forked.stdout, forked.stderr) == (fresh.returncode, fresh.stdout, fresh.stderr)
    assert (forked.returncode, "max_puls" in forked.stderr) == (2, True)


@pytest.mark.slow
def test_a_fork_has_no_head_start_on_the_daemons_imports():
    script = f"import sys, closedloop.cli, closedloop.service.daemon; assert {set(PRELOADED)} <= set(sys.modules)"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
