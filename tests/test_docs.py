import re
import runpy
import shlex
import tomllib
from pathlib import Path

import pytest

import closedloop
from closedloop.cli import commands
from drivers.single_coil import SerialSettings
from drivers.ttl import TtlSettings
from tests import reruns
from tests.processes import cli, wait_for

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# Their examples are parts of a driver and a client of a live daemon, which test_tutorial and test_wire_page run.
RUN_ELSEWHERE = ("writing-a-driver.md", "wire.md")
SELF_CONTAINED = [page for page in PAGES if page.name not in RUN_ELSEWHERE]


def examples(language):
    found = [
        (page.name, text)
        for page in SELF_CONTAINED
        for text in re.findall(f"```{language}\n(.*?)```", page.read_text("utf-8"), re.S)
    ]
    return pytest.mark.parametrize("text", [text for _, text in found], ids=[name for name, _ in found])


def test_the_settings_page_is_current():
    generator = runpy.run_path(str(ROOT / "docs/generate_settings.py"))
    assert generator["PAGE"].read_text("utf-8") == generator["page"]()


def test_ci_runs_the_readmes_test_command():
    [command] = [line for line in PAGES[0].read_text("utf-8").splitlines() if line.endswith("pytest")]
    assert f"\n{command} || failed" in (ROOT / ".ci/run").read_text()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_safety_case_names_tests_that_exist():
    named, tests = reruns.cited(), sorted((ROOT / "tests").rglob("test_*.py"))
    known = " ".join(f"def {path.stem}( {path.read_text('utf-8')}" for path in tests)
    assert len(named) > 20
    assert [name for name in named if f"def {name}" not in known] == []


@pytest.mark.slow
@examples("toml")
def test_toml_examples_are_sound_and_protocols_give_pulses(text, tmp_path):
    (tmp_path / "example.toml").write_text(text, "utf-8")
    if "[limits]" in text:
        kind = SerialSettings if "port" in tomllib.loads(text) else TtlSettings
        assert kind.model_validate(tomllib.loads(text)).limits.max_intensity
        return
    if earlier := tomllib.loads(text).get("earlier"):
        closedloop.simulate("mep-hotspot", out=tmp_path / earlier["session"])
    patterns = closedloop.load_config(tmp_path / "example.toml").safety.patterns
    most = max((len(each.offsets_s) for each in patterns), default=1)
    result = closedloop.simulate(closedloop.load_config(tmp_path / "example.toml", {"safety.max_pulses": 2 * most}))
    assert most < result.pulses <= 2 * most


def commands_in(page):
    lines = "".join(re.findall("```sh\n(.*?)```", page.read_text("utf-8"), re.S)).replace("\\\n", "").splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("closedloop ")]


@pytest.mark.may_stall
@pytest.mark.parametrize("page", [page for page in SELF_CONTAINED if commands_in(page)], ids=lambda page: page.name)
def test_the_commands_run(page, processes):
    """Those that need a stimulator or another machine are only parsed, and the others get private ports."""
    for name, *arguments in commands_in(page):
        commands.commands[name].make_context(name, list(arguments))
        if name == "driver" or "--pulses" in arguments or "192.0.2.7" in " ".join(arguments):
            continue
        private = processes.settings({"search.max_pulses": 3, "calibration.duration_s": 5})
        if name in ("lab", "run"):
            running = processes.start(name, *arguments, *private)
            wait_for(lambda running=running: re.search("true orientation|to begin", running.log.read_text()))
            continue
        if name == "report" and processes.started:
            assert processes.started[-1].wait(60) == 0
        more = private * (name in ("init", "doctor"))
        done = (
            processes.console(*arguments) if name == "console" else cli(name, *arguments, *more, cwd=processes.folder)
        )
        # A host that stalls fails the doctor's checks of timing, as it should.
        assert done.returncode == 0 or re.search(r"failed: (eeg (rate|gaps|age),? ?)+$", done.stderr), done.stderr


@pytest.mark.slow
@examples("python")
def test_python_examples_run(text, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "example.py").write_text(text, "utf-8")
    monkeypatch.syspath_prepend(tmp_path)
    runpy.run_path("example.py", run_name="__main__")
    assert capsys.readouterr().out
