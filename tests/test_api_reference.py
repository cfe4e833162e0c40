"""The generated reference is current and whole, and a lab's package is found through its entry points."""

import re
import sys
from collections import Counter
from importlib import import_module

import click
import numpy as np
import pytest

import closedloop
from closedloop.cli import commands
from closedloop.core.plugins import load_plugin
from closedloop.navigators.kinds import make_navigator
from docs import generate_api as reference

AGAIN = "run python docs/generate_api.py"
SAMPLE = '''
from closedloop.core.model import Model


class Inner(Model):
    """Returned."""

    size_uv: float
    """Its size."""

    @property
    def twice(self) -> float:
        """Twice that."""

    def scaled(self, factor: float) -> float:
        """Scale it.

        Args:
            factor: By how
                much.
        """


def sample(seconds: float, *, loud: bool = False) -> list[Inner]:
    """Do it.

    Args:
        seconds: How long.
        loud: Whether to shout.
    """
'''


def anchors(page):
    text = re.sub("```.*?```", "", (reference.DOCS / page).read_text("utf-8"), flags=re.S)
    return [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in re.findall("^#+ (.*)", text, re.M)]


@pytest.mark.parametrize("page", reference.PAGES)
def test_the_page_is_current(page):
    is_current = (reference.DOCS / page).read_text("utf-8") == reference.PAGES[page]()
    assert is_current, AGAIN  # with no diff, which takes long on pages of this size


def test_every_public_name_has_its_place_and_its_heading():
    listed = " ".join([*reference.TASKS.values(), *reference.ANALYSES.values()]).split()
    assert sorted(listed) == sorted({*closedloop.__all__, *closedloop.analysis.__all__} - {"analysis"})
    assert {name.lower() for name in listed} <= {*anchors("api.md"), *anchors("api-analysis.md")}


def test_every_name_member_and_argument_is_explained():
    assert [gap for thing in reference.everything() for gap in reference.unexplained(reference.read(thing))] == []


def test_every_command_and_flag_is_explained():
    for name, command in commands.commands.items():
        assert command.help, name
        assert [own.name for own in command.params if isinstance(own, click.Option) and not own.help] == [], name


def test_what_is_left_out_as_internal_exists():
    kinds = {kind.__name__: kind for kind in reference.everything()}
    listed = [(kind, name) for kind, names in reference.INTERNAL.items() for name in names.split()]
    assert [(kind, name) for kind, name in listed if name not in vars(kinds[kind])] == []


@pytest.mark.parametrize(
    ("removed", "instead", "gaps"),
    [
        ("", "", []),
        ('"""Returned."""', "", ["Inner"]),
        ('"""Its size."""', "", ["Inner: size_uv"]),
        ('"""Twice that."""', "pass", ["Inner: twice"]),
        ("Scale it.", "", ["Inner.scaled"]),
        ("factor: By", "times: By", ["Inner.scaled: factor", "Inner.scaled: times is no argument"]),
        ("Whether to shout.", "", ["sample: loud"]),
    ],
)
def test_a_missing_explanation_is_found(removed, instead, gaps, tmp_path, monkeypatch):
    name = f"sample_{tmp_path.name}"
    (tmp_path / f"{name}.py").write_text(SAMPLE.replace(removed, instead), "utf-8")
    monkeypatch.syspath_prepend(tmp_path)
    module = import_module(name)
    assert [gap for own in (module.sample, module.Inner) for gap in reference.unexplained(reference.read(own))] == gaps


@pytest.mark.parametrize("page", reference.PAGES)
def test_each_link_to_the_page_leads_to_one_heading(page):
    wanted = re.findall(r"\]\(#([^)]+)\)", (reference.DOCS / page).read_text("utf-8"))
    for other in (reference.DOCS.parent / "README.md", *reference.DOCS.glob("*.md")):
        wanted += re.findall(rf"[(/]{re.escape(page)}#([^)]+)\)", other.read_text("utf-8"))
    headings = Counter(anchors(page))
    assert wanted
    assert [anchor for anchor in wanted if headings[anchor] != 1] == []


def test_a_window_can_be_made_as_the_reference_says():
    stream = closedloop.Stream.from_labels("test", 1000, ["Cz", "c3-A2"])
    window = closedloop.Window(np.array([[1.0, 2.0], [3.0, 4.0]]), np.array([-0.001, 0.0]), stream)
    assert (window.channel("C3").tolist(), window.rate_hz) == ([3.0, 4.0], 1000)


PACKAGE = """
import closedloop


class Link(closedloop.Navigator):
    open = read = None


class Always:
    window_s = 0.01

    def check(self, window):
        return True


class Once:
    def next_target(self, trials, base):
        return None if trials else base.replace(orientation_deg=45.0)


class Seven:
    window_s = (0.0, 0.01)

    def measure(self, window):
        return 7.0
"""


def test_an_installed_package_is_found_in_each_group_of_entry_points(tmp_path, monkeypatch):
    groups = {"gates": "Always", "planners": "Once", "measures": "Seven", "navigators": "Link", "drivers": "Once"}
    (tmp_path / "our_lab.py").write_text(PACKAGE, "utf-8")
    (about := tmp_path / "our_lab-1.0.dist-info").mkdir()
    (about / "METADATA").write_text("Name: our-lab\nVersion: 1.0\n", "utf-8")
    points = "".join(f"[closedloop.{group}]\nours = our_lab:{name}\n" for group, name in groups.items())
    (about / "entry_points.txt").write_text(points, "utf-8")
    monkeypatch.syspath_prepend(tmp_path)
    stage = {"kind": "stimulation", "when": ["ours"], "where": "ours", "measure": ["ours"], "pulses": 3}
    settings = {"stages": [{"kind": "calibration"}, stage], "calibration.duration_s": 5, "simulation.rate_hz": 1000}
    config = closedloop.load_config("mep-hotspot", settings)
    assert [(trial.orientation_deg, trial.response) for trial in closedloop.simulate(config).trials] == [(45, 7)]
    assert type(make_navigator(config.navigator.replace(kind="ours"))).__name__ == "Link"
    assert load_plugin("drivers", "ours") is sys.modules["our_lab"].Once
