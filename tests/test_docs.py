import re
import runpy
import tomllib
from pathlib import Path

import pytest

import closedloop
from drivers.single_coil import SerialSettings

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(language):
    found = [
        (page.name, text)
        for page in PAGES
        for text in re.findall(f"```{language}\n(.*?)```", page.read_text("utf-8"), re.S)
    ]
    return pytest.mark.parametrize("text", [text for _, text in found], ids=[name for name, _ in found])


def test_the_settings_page_is_current():
    generator = runpy.run_path(str(ROOT / "docs/generate_settings.py"))
    assert generator["PAGE"].read_text("utf-8") == generator["page"]()


def test_ci_runs_the_readmes_test_command():
    [command] = [line for line in PAGES[0].read_text("utf-8").splitlines() if line.endswith("pytest")]
    assert command in (ROOT / ".ci/run").read_text().splitlines()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_safety_case_names_tests_that_exist():
    named = re.findall(r"`(test_\w+)`", (ROOT / "docs/safety.md").read_text("utf-8"))
    tests = sorted((ROOT / "tests").glob("test_*.py"))
    known = " ".join(f"def {path.stem}( {path.read_text('utf-8')}" for path in tests)
    assert len(named) > 20
    assert [name for name in named if f"def {name}" not in known] == []


@examples("toml")
def test_toml_examples_are_sound_and_protocols_give_pulses(text, tmp_path):
    (tmp_path / "example.toml").write_text(text, "utf-8")
    if "[limits]" in text:
        assert SerialSettings.model_validate(tomllib.loads(text)).limits.max_intensity
        return
    assert closedloop.simulate(closedloop.load_config(tmp_path / "example.toml", {"safety.max_pulses": 2})).pulses == 2


@examples("python")
def test_python_examples_run(text, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "example.py").write_text(text, "utf-8")
    monkeypatch.syspath_prepend(tmp_path)
    runpy.run_path("example.py", run_name="__main__")
    assert capsys.readouterr().out
