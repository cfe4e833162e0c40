"""What the consoles and the report say of a session, without a browser."""

import html
import re

import numpy as np
import pytest

from closedloop import load_session, simulate, write_report
from closedloop.console.view import lines
from closedloop.core.records import Best, Threshold
from closedloop.engine.io import Fault
from closedloop.engine.status import snapshot
from closedloop.report import search
from closedloop.wording import Units, describe, findings
from tests.subjects import Bench, Muscle, Planted, config, mep_study

MEPS = {"kind": "stimulation", "measure": ["mep"]}


def now(bench):
    return snapshot(bench.engine, bench.rig.now_s)


def shown(bench):
    return "\n".join(line.plain for line in lines(now(bench)))


def test_pulses_count_to_the_stages_end_and_have_units():
    bench = Bench(mep_study([MEPS | {"pulses": 2}, MEPS | {"pulses": 5}]), Muscle()).begin()
    bench.until(lambda: len(bench.trials) == 3)
    assert "1 of 5 pulses; pulses 3 in all, budget 120" in shown(bench)
    assert re.search(r"intensity 60 V/m: [\d.]+ µV$", describe(bench.trials[-1], Units.of(now(bench))))


@pytest.mark.parametrize(("budget", "said"), [(2, "cut off at 50%"), (4, "finished")])
def test_a_stage_that_was_cut_off_says_so(tmp_path, budget, said):
    bench = Bench(mep_study([MEPS | {"pulses": 4}]), Muscle(), out=tmp_path).begin()
    bench.until(lambda: len(bench.trials) == budget and not bench.engine.stage.busy)
    bench.command("stop")
    bench.until(lambda: bench.engine.summary)
    bench.rig._writer.close()
    assert f": {said}, stage 1 of 1" in shown(bench)
    assert ("which was cut off" in write_report(tmp_path).read_text("utf-8")) == (budget == 2)


def test_a_warning_goes_with_its_cause_and_stays_on_the_record():
    bench = Bench().begin()
    bench.command("bad", "O1")
    bench.rig.feed(Fault(reason="the disk is slow"))
    bench.run(0.5)
    assert now(bench).warnings == ["bad channels: O1 (by the operator)", "the disk is slow"]
    bench.command("good", "O1")
    assert now(bench).warnings == ["the disk is slow"]
    bench.command("arm")
    bench.until(lambda: bench.armed)
    assert (now(bench).warnings, len(bench.said("warning"))) == ([], 2)


def test_a_result_is_a_few_numbers_with_their_units():
    intervals = {"x_mm": (1, 5), "orientation_deg": (330, 380)}
    best = Best(x_mm=3, orientation_deg=355, reliable=False, searched=tuple(intervals), intervals=intervals)
    threshold = Threshold(intensity=48, interval=(46, 50), reliable=True, pulses=20)
    assert [tuple(vars(each).values()) for each in findings(best, threshold, "%MSO")] == [
        ("to the right", "3.0 mm", "1.0 to 5.0", False),
        ("orientation", "355.0°", "330° through 0° to 20°", False),
        ("motor threshold", "48.0 %MSO", "46.0 to 50.0", True),
    ]


def test_angles_stay_on_the_circle_and_say_how_they_run(tmp_path):
    few = {"search.min_pulses": 8, "search.max_pulses": 8, "simulation.block_s": 0.1}
    best = simulate(config(few), subject=Planted(best_deg=170), out=tmp_path).best
    session = load_session(tmp_path)
    axis = search.convergence(session)["layout"]["yaxis"]
    assert axis["range"][0] < best.orientation_deg < axis["range"][1]
    assert [int(text) for text in axis["ticktext"]] == list(np.array(axis["tickvals"]) % 360)
    angles = search.tuning(session)["layout"]["polar"]["angularaxis"]
    assert (angles["direction"], angles["ticktext"][0]) == ("counterclockwise", "0° nose, anticlockwise ↺")
    page = html.unescape(write_report(tmp_path).read_text("utf-8"))
    assert f"<strong>{best.orientation_deg:.1f}°</strong>" in page
