"""A participant's code, and what a session takes from that person's earlier one."""

import json
import shutil
from pathlib import Path

import pytest
from click.testing import CliRunner

import closedloop
from closedloop.cli import commands
from closedloop.core.channels import Stream
from closedloop.core.errors import InputError
from closedloop.core.limits import DeviceInfo, Limits
from closedloop.core.rest import Resources
from closedloop.engine.engine import Engine
from closedloop.offline.verify import verify
from closedloop.session.earlier import with_earlier
from closedloop.session.resources import read_rest
from tests.processes import wait_for
from tests.subjects import Bench, Muscle, Planted, config, mep_study

RELEASED = Path(__file__).parents[1] / "released"
STAIRCASE = {"kind": "stimulation", "where": "threshold", "measure": ["mep"]}
MEPS = {"kind": "stimulation", "measure": ["mep"], "pulses": 2, "target": {"percent_mt": 120}}
AT_BEST = {"kind": "stimulation", "where": "best", "measure": [], "pulses": 2}
CALIBRATION = {"kind": "calibration"}


def first_visit(folder, overrides=(), threshold=45.0):
    settings = mep_study([CALIBRATION, STAIRCASE], {"calibration.duration_s": 2, **dict(overrides)})
    closedloop.simulate(settings, subject=Muscle(threshold), out=folder)
    return folder


@pytest.fixture(scope="module")
def visit(tmp_path_factory):
    return first_visit(tmp_path_factory.mktemp("visit") / "first", {"participant": "P01"})


def second(folder, stages=(MEPS,), overrides=()):
    return mep_study(list(stages), {"participant": "P01", "earlier.session": str(folder), **dict(overrides)})


def test_the_dose_follows_the_earlier_threshold_and_the_record_needs_no_other_folder(visit, tmp_path):
    copy, muscle = shutil.copytree(visit, tmp_path / "first"), Muscle()
    closedloop.simulate(second(copy), subject=muscle, out=tmp_path / "second")
    shutil.rmtree(copy)
    assert [target.intensity for _, target in muscle.pulses] == pytest.approx([1.2 * 45] * 2, rel=0.06)
    verdict = verify(tmp_path / "second")
    assert verdict.ok and verdict.decisions and not verdict.not_derived
    assert closedloop.replay(tmp_path / "second", seed=1).pulses
    third = with_earlier(second(tmp_path / "second"))
    assert third.safety.motor_threshold == closedloop.load_session(visit).summary.threshold.intensity


@pytest.mark.paired
@pytest.mark.may_stall
def test_a_session_resumes_without_the_earlier_folder(visit, processes):
    copy = shutil.copytree(visit, processes.folder / "first")
    stages = '[{kind="stimulation", measure=["mep"], pulses=40, target={percent_mt=120}}]'
    processes.lab(config="mep-hotspot")
    daemon = processes.daemon({"stages": stages, "earlier.session": copy, "participant": "P01"}, "mep-hotspot")
    processes.begin()
    processes.run_until(lambda: processes.client.status().pulses)
    before = processes.client.command("stop")
    assert daemon.wait(60) == 0
    shutil.rmtree(copy)
    daemon = processes.start("run", "--resume", processes.out)
    wait_for(lambda: processes.client.status().state == "running")
    processes.arm()
    processes.run_until(lambda: processes.client.status().pulses > before.pulses + 1)
    processes.client.command("stop")
    assert daemon.wait(60) == 0 and verify(processes.out).ok
    [dose] = {trial.intensity for trial in closedloop.load_session(processes.out).trials}
    assert dose == pytest.approx(1.2 * 45, rel=0.06)


def test_the_target_comes_from_a_released_session_also_for_a_staircase():
    session = closedloop.load_session(RELEASED / "search")
    best = session.summary.best
    for stage in (AT_BEST, STAIRCASE):
        bench = Bench(second(session.folder, [stage]), Muscle(), size=100).begin()
        assert bool(bench.engine.control.hold) == (not best.reliable)
        bench.command("resume")
        bench.until(lambda bench=bench: bench.fired)
        assert bench.subject.pulses[0][1].orientation_deg == pytest.approx(best.orientation_deg, abs=1)
        assert bench.said("warning")[0] == "earlier.session may be another person's: it has no participant code"


def test_the_earlier_threshold_binds_the_limits_and_a_lower_given_one_stands(visit):
    strong = MEPS | {"target": {"intensity": 80}}
    with pytest.raises(InputError, match="above max_percent_mt 130"):
        Bench(second(visit, [strong], {"safety.max_percent_mt": 130}), Muscle())
    for given, dose in ((30, 36), (70, 54)):
        bench = Bench(second(visit, overrides={"safety.motor_threshold": given}), Muscle(), size=100).begin()
        bench.until(lambda bench=bench: bench.fired)
        assert bench.subject.pulses[0][1].intensity == pytest.approx(dose, rel=0.06)


def test_an_unreliable_earlier_result_holds_for_the_operator(tmp_path):
    few = {"threshold.min_pulses": 2, "threshold.max_pulses": 2, "participant": "P01"}
    bench = Bench(second(first_visit(tmp_path / "first", few)), Muscle(), size=100).begin()
    bench.run(5)
    assert not bench.fired and bench.said("hold")[0].startswith("the threshold of the earlier session is not reliable")
    bench.command("resume")
    bench.until(lambda: bench.fired)


def test_what_the_earlier_session_did_not_leave_is_refused(visit, tmp_path):
    with pytest.raises(InputError, match=r"stage 1: earlier\.session: .* left no target: it finished no search"):
        Bench(second(visit, [AT_BEST]), Muscle())
    with pytest.raises(InputError, match="left no threshold"):
        Bench(second(RELEASED / "search"), Muscle())
    with pytest.raises(InputError, match="left no target and no threshold: it is above"):
        Bench(second(first_visit(tmp_path / "deaf", threshold=500)), Muscle())
    with pytest.raises(InputError, match=r"earlier\.session: .* is not a session folder"):
        Bench(second(tmp_path), Muscle())


@pytest.mark.parametrize(
    ("unit", "simulated", "refusal"), [("% MSO", True, "are in V/m, but"), ("V/m", False, "was simulated, and the")]
)
def test_findings_that_do_not_fit_the_driver_are_refused(visit, unit, simulated, refusal):
    device = Bench(second(visit), Muscle()).engine.services.device
    assert isinstance(device, DeviceInfo)
    device = device.replace(intensity_unit=unit, simulated=simulated, limits=Limits(max_intensity=100))
    with pytest.raises(InputError, match=refusal):
        Engine(with_earlier(second(visit)), Stream.from_labels("", 1000, Muscle.channels), None, device, 0, Resources())


@pytest.mark.parametrize("setting", ["earlier.session", "calibration.file"])
def test_another_persons_code_is_refused_and_none_is_a_warning(visit, setting):
    def warnings(code):
        stages = [CALIBRATION, MEPS | {"target": {"intensity": 40}}]
        return Bench(mep_study(stages, {"participant": code, setting: str(visit)}), Muscle()).said("warning")

    with pytest.raises(InputError, match=f"{setting} is of participant 'P01', but this session is of 'P02'"):
        warnings("P02")
    assert warnings("P01") == warnings("p01") == []
    assert warnings("") == [
        f"{setting} may be another person's: it is of 'P01', and this session has no participant code"
    ]


def test_a_reused_calibration_keeps_the_code_of_its_source(tmp_path):
    def run(name, **overrides):
        closedloop.simulate(config({"stages": [CALIBRATION], **overrides}), subject=Planted(), out=tmp_path / name)
        return read_rest(tmp_path / name).participant

    assert run("nobody") == "" and run("own", participant="P01") == "P01"
    assert run("copy", participant="P02", **{"calibration.file": str(tmp_path / "nobody")}) == ""
    assert run("second copy", **{"calibration.file": str(tmp_path / "own")}) == "P01"


def test_the_flag_reaches_the_session_and_the_export(tmp_path):
    def run(*arguments):
        return CliRunner().invoke(commands, list(map(str, arguments)), catch_exceptions=False).stdout

    short = ["--set", 'stages=[{kind="rest", duration_s=1}]']
    run("simulate", "mep-hotspot", *short, "--participant", "007", "--out", tmp_path / "a")
    assert json.loads((tmp_path / "a/session.json").read_text())["settings"]["participant"] == "007"
    assert "sub-007" in run("export", tmp_path / "a", "--bids", tmp_path / "bids")
    assert "sub-x" in run("export", tmp_path / "a", "--bids", tmp_path / "bids", "--subject", "x")
    run("simulate", "mep-hotspot", *short, "--participant", "1-12", "--out", tmp_path / "b")
    with pytest.raises(InputError, match="give --subject"):
        closedloop.export_bids(tmp_path / "b", tmp_path / "bids")


def test_check_reads_the_earlier_session_beside_the_protocol_and_shows_the_doses(visit):
    protocol = visit.parent / "second.toml"
    protocol.write_text(
        'extends = "mep-hotspot"\nearlier.session = "first"\n'
        '[[stages]]\nkind = "stimulation"\nmeasure = ["mep"]\npulses = 5\ntarget.percent_mt = 120\n'
    )
    result = CliRunner().invoke(commands, ["check", str(protocol)], catch_exceptions=False)
    threshold = closedloop.load_session(visit).summary.threshold.intensity
    assert f"dose of stage 1: {round(1.2 * threshold, 1):g} V/m" in result.stdout
    assert "may be another person's" in result.stderr
