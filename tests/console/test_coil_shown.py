"""What the terminal, a blind session and the report show of a coil that is moved by hand."""

import threading
from types import SimpleNamespace

import numpy as np
import pytest
from click.testing import CliRunner

from closedloop import load_config, load_session, simulate, verify
from closedloop.blinding.screen import screen_of
from closedloop.cli import commands
from closedloop.coil_wording import guidance
from closedloop.console import live
from closedloop.console.view import lines
from closedloop.core.messages import Pulse
from closedloop.core.pose import Pose
from closedloop.core.target import Target
from closedloop.report import coil, search
from closedloop.report.methods import methods
from closedloop.session.as_mne import trial_table
from closedloop.session.columns import describe_column
from closedloop.web.tuning_trials import runs
from closedloop.wire import client
from simulators.surface import Surface
from tests.console.desk import BY_EYE, SEARCH, Desk
from tests.console.test_console import render
from tests.engine.test_placing import AT, HAND, Navigated, pose
from tests.processes import rows
from tests.session.test_resume import _close_files  # noqa: F401
from tests.subjects import Planted


def test_the_words_say_which_way_and_never_show_an_old_pose(tmp_path):
    bench = Navigated(tmp_path, HAND | AT).see(pose(), 0.1)
    assert guidance(bench.status.placement).headline == "NOT MARKED"
    # Turned to the left, the coil has the head's right behind it, and the head's front on its right.
    shown = guidance(bench.marked().see(pose(2, -3, 90), 0.2).status.placement)
    assert (shown.headline, shown.place, shown.turn) == ("MOVE AND TURN", "5.0 mm", "45° clockwise")
    assert [line.partition(": ")[2] for line in shown.details] == ["3 mm right, 4 mm back", "4 mm right, 3 mm forward"]
    text = render(bench.status)
    assert all(part in text for part in ("5.0 mm", "45° clockwise", "m mark", " ARMED", "next dose"))
    for says, words in [
        (pose(6, 0, 30), "TURN   0.0 mm   15° anticlockwise"),
        (pose(6, 0, 45, z_mm=7), "7 mm too high"),
        (Pose(), "COIL HIDDEN"),
        (pose().replace(right=(0.0, 0.0, 0.0)), "NO POSE"),
        (pose(6, 0, 45), "ON TARGET"),
        (None, "NAVIGATOR SILENT"),
    ]:
        text = "\n".join(line.plain for line in lines(bench.see(says, 0.4).status))
        assert words in text
        assert (" mm" in text) == (bench.status.placement.held is not None)


@pytest.fixture
def terminal(tmp_path, monkeypatch):
    """Its clock is the test's, and each key's command is over when `press` returns."""
    desk, clock = Desk(tmp_path, BY_EYE, SEARCH), SimpleNamespace(now_s=100.0)
    monkeypatch.setattr(live, "time", SimpleNamespace(monotonic=lambda: clock.now_s))
    at_once = SimpleNamespace(Thread=lambda target, args, daemon: SimpleNamespace(start=lambda: target(*args)))
    monkeypatch.setattr(live, "threading", at_once)
    keys = live.Keys(desk, threading.Event())
    desk.bench.begin().see(None, 1)

    def press(typed, after_s=0.0):
        keys.see(desk.status())
        clock.now_s += after_s
        for key in typed:
            keys.press(key)

    return desk, press


def test_a_pedal_that_is_held_in_the_terminal_confirms_one_pose_only(terminal):
    desk, press = terminal
    press("b", 0.1)
    assert desk.sent == []
    press("b", 2)
    for _ in range(30):
        desk.bench.see(None, 0.3)
        press("b", 0.3)
    [sent] = desk.sent
    assert (sent.action, sent.text, sent.disarms, sent.deadline_s is not None) == ("placed", "1", 0, True)
    assert (len(desk.bench.fired) > 0, desk.status().placement.there) == (True, False)
    press("o", 2)
    assert len(desk.bench.engine.services.placing.state.declined) == 1


def test_a_range_is_typed_and_the_space_bar_still_disarms(terminal, monkeypatch):
    desk, press = terminal
    press("g-90,901\x7f\n")
    assert desk.status().placement.range_deg == (-90, 90)
    monkeypatch.setattr(desk, "disarm", lambda: desk.bench.command("disarm") or ["daemon"])
    press("g0 90\n")
    assert (desk.status().armed, desk.status().placement.range_deg) == (False, (-90, 90))


def test_the_command_line_takes_negative_angles_and_no_mistyped_option(tmp_path, monkeypatch):
    desk = Desk(tmp_path, BY_EYE, SEARCH)
    desk.bench.begin().see(None, 1)
    monkeypatch.setattr(client, "Client", lambda *endpoints, **options: desk)

    def console(line):
        return CliRunner().invoke(commands, ["console", *line.split()])

    assert "orientations from -120° to -30°" in console("range -120 -30").output
    assert console("range -90 90 --deamon x").exit_code == 2
    assert console("range -90").exit_code != 0
    assert desk.status().placement.range_deg == (-120, -30)
    assert (console("range").exit_code, desk.status().placement.range_deg) == (0, None)
    desk.bench.see(None, 1)
    assert console("placed 99").exit_code != 0
    assert "CONFIRMED" in console(f"placed {desk.status().placement.number}").output


@pytest.mark.parametrize("differs", ["intensity", "x_mm"])
def test_a_blind_operator_sees_where_the_coil_goes_and_nothing_else(tmp_path, differs):
    values = {"intensity": (53.25, 37.25), "x_mm": (5, 7)}[differs]
    conditions = [{"name": name, "target": {differs: value}} for name, value in zip("ab", values, strict=True)]
    bench = Navigated(tmp_path, HAND | AT | {"blind": True}, {"conditions": conditions}).marked().see(pose(), 0.5)
    screen = screen_of(bench.engine.config)
    seen = screen.status(bench.status)
    assert (seen.placement, seen.waiting_for) == (bench.status.placement, "the coil to reach its target")
    bench.see(pose(6, 0, 45), 1.5).command("mark")
    assert screen.text(bench.said("denied")[0]).endswith("mark the starting pose again")
    assert screen.record(bench.engine.services.placing.state) is None
    trial = screen.record(bench.trials[0])
    assert (getattr(trial, differs), getattr(trial.asked, differs), "coil_x_mm" in trial.values) == (0, 0, False)
    assert ".25," not in trial.model_dump_json().replace("}", ",")
    pulse = Pulse(id=1, token="", fire_s=0, deadline_s=0, target=Target(intensity=60), held=Target(x_mm=6))
    assert screen.pulse(pulse, 1).get("x_mm") == (None if differs == "x_mm" else 6)


@pytest.fixture(scope="module")
def mapped(tmp_path_factory):
    small = {"map.step_deg": 90, "map.repeats": 2, "map.blocks": 1, "map.lead_in": False, "simulation.block_s": 0.1}
    stages = [{"kind": "stimulation", "where": "map"}, {"kind": "stimulation", "pulses": 3}]
    settings = load_config("tep-map", {"stages": stages, **small, "coil.steering": "hand"})
    return load_session(simulate(settings, subject=Planted(), out=tmp_path_factory.mktemp("map")).folder)


def test_trials_are_grouped_by_what_was_asked_for(mapped):
    assert len({trial.orientation_deg for trial in mapped.trials}) == 11
    assert len(runs(mapped)[-1]) == 3
    [curve] = [trace for trace in search.tuning(mapped)["data"] if trace["name"].startswith("mean")]
    assert list(curve["theta"]) == [0, 90, 180, 270, 360]
    assert Surface(mapped.trials, np.arange(11.0), None).varied == ["orientation_deg"]


def test_the_table_has_what_was_asked_for(mapped):
    asked = [float(row["asked_orientation_deg"]) for row in rows(mapped.folder)]
    assert sorted(asked[:8]) == [0, 0, 90, 90, 180, 180, 270, 270]
    assert list(trial_table(mapped, mapped.trials)["asked_orientation_deg"]) == asked
    assert describe_column("asked_x_mm", mapped.stages)["Units"] == "mm"
    assert verify(mapped.folder).ok


def test_the_report_shows_the_drift_and_says_who_moved_the_coil(mapped):
    distances, ring, turns, upper, lower = coil.drift(mapped)["data"]
    assert list(distances["y"]) == pytest.approx([np.hypot(trial.x_mm, trial.y_mm) for trial in mapped.trials])
    assert (set(ring["y"]), set(upper["y"]), set(lower["y"]), len(turns["y"])) == ({2.5}, {5}, {-5}, 11)
    assert "moved by a virtual operator, guided by a virtual navigator" in methods(mapped)[0]
    for kind, words in (("localite", "hand, guided by a navigator (Localite)"), ("", "hand with no navigator")):
        settings = mapped.header.settings
        settings = settings.replace(navigator=settings.navigator.replace(kind=kind))
        real = SimpleNamespace(header=mapped.header.replace(mode="run", settings=settings))
        assert words in coil.coil_sentences(real)[0]


def test_the_drift_of_a_coil_in_a_holder_has_the_gates_tolerance(tmp_path):
    bench = Navigated(tmp_path, {"navigator.kind": "test"}, {"when": ["on_target"]}).see(pose(), 0.1)
    bench.command("mark")
    distances, ring, *_ = coil.drift(bench.see(pose(2), 0.1).begin().finish())["data"]
    assert (list(distances["y"]), set(ring["y"])) == (pytest.approx([2] * 3), {3})


def test_check_says_that_the_coil_is_moved_by_hand():
    output = CliRunner().invoke(commands, ["check", "tep-orientation", "--set", "coil.steering=hand"]).output
    assert "coil: moved by hand, with no navigator, in steps of 6 mm and 15°" in output
