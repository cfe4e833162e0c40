import re
import runpy
import shlex
import tomllib
from functools import cache
from pathlib import Path

import pytest

import closedloop
from closedloop.cli import commands
from drivers.mtms_range import MtmsSettings
from drivers.single_coil import SerialSettings
from drivers.ttl import TtlSettings
from tests import reruns
from tests.processes import Processes, cli, wait_for

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# Their examples are parts of a driver and a client of a live daemon, which test_tutorial and test_wire_page run.
RUN_ELSEWHERE = ("writing-a-driver.md", "wire.md")
OFFLINE = {"analyse", "check", "export", "inspect", "replay", "report", "simulate"}
SELF_CONTAINED = [page for page in PAGES if page.name not in RUN_ELSEWHERE]


def examples(language):
    found = [
        (page.name, text)
        for page in SELF_CONTAINED
        for text in re.findall(f"```{language}\n(.*?)```", page.read_text("utf-8"), re.S)
    ]
    return pytest.mark.parametrize("text", [text for _, text in found], ids=[name for name, _ in found])


def prose(page):
    return re.sub("```.*?```", "", page.read_text("utf-8"), flags=re.S)


@cache
def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall("^#+ (.*)", prose(page), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_the_settings_page_is_current():
    generator = runpy.run_path(str(ROOT / "docs/generate_settings.py"))
    assert generator["PAGE"].read_text("utf-8") == generator["page"]()


def test_ci_runs_the_readmes_test_command():
    [command] = [line for line in PAGES[0].read_text("utf-8").splitlines() if line.endswith("pytest")]
    assert f"\n{command} || failed" in (ROOT / ".ci/run").read_text()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    broken = []
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / file if file else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(f"{file}#{anchor}")
    assert broken == []


def test_every_page_can_be_found_from_the_readme():
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in prose(PAGES[0])] == []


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
        table = tomllib.loads(text)
        kind = SerialSettings if "port" in table else MtmsSettings if "url" in table else TtlSettings
        assert kind.model_validate(table).limits.max_intensity
        return
    if earlier := tomllib.loads(text).get("earlier"):
        closedloop.simulate("mep-hotspot", out=tmp_path / earlier["session"])
    patterns = closedloop.load_config(tmp_path / "example.toml").safety.patterns
    most = max((len(each.offsets_s) for each in patterns), default=1)
    result = closedloop.simulate(closedloop.load_config(tmp_path / "example.toml", {"safety.max_pulses": 2 * most}))
    assert most < result.pulses <= 2 * most


def finish(processes):
    """The daemon's exit status, once an operator has passed its holds."""
    daemon, client = processes.started[-1], processes.client
    processes.run_until(lambda: daemon.poll() is not None or (client.status().hold and client.resume() and False))
    return daemon.returncode


def commands_in(page):
    lines = "".join(re.findall("```sh\n(.*?)```", page.read_text("utf-8"), re.S)).replace("\\\n", "").splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("closedloop ")]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_command_and_flag_that_a_page_names_exists(page):
    text = page.read_text("utf-8")
    for line in re.findall(r"(?:^\$ |`)closedloop ([a-z][^`#\n]*)", text, re.M):
        name, *words = line.split()
        flags = {flag for each in commands.commands[name].params for flag in (*each.opts, *each.secondary_opts)}
        assert {word for word in words if word.startswith("--")} <= flags | {"--help"}, line


def is_only_parsed(name, *arguments):
    """It needs a stimulator or another machine."""
    return name == "driver" or "--pulses" in arguments or "192.0.2.7" in " ".join(arguments)


def with_its_marks(page):
    run = {command[0] for command in commands_in(page) if not is_only_parsed(*command)}
    marks = [pytest.mark.slow] * bool(run) if run <= OFFLINE else [pytest.mark.live, pytest.mark.may_stall]
    return pytest.param(page, marks=marks, id=page.name)


@pytest.fixture
def page_processes(tmp_path):
    """The `processes` fixture would mark every page as live."""
    with Processes(tmp_path) as started:
        yield started


@pytest.mark.parametrize("page", [with_its_marks(page) for page in SELF_CONTAINED if commands_in(page)])
def test_the_commands_run(page, page_processes):
    """The commands that are run get private ports."""
    processes = page_processes
    for name, *arguments in commands_in(page):
        commands.commands[name].make_context(name, list(arguments))
        if is_only_parsed(name, *arguments):
            continue
        private = processes.settings({"search.max_pulses": 3, "threshold.max_pulses": 2, "calibration.duration_s": 5})
        if name in ("lab", "run"):
            running = processes.start(name, *arguments, *private)
            wait_for(lambda running=running: re.search("true orientation|to begin", running.log.read_text()))
            continue
        if name == "report" and processes.started:
            assert finish(processes) == 0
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
