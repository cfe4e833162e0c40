"""A dose's unit, what the operator sees of it, and the threshold that limits it."""

import pytest

from closedloop import InputError, load_config, simulate
from closedloop.core.channels import Stream
from closedloop.core.limits import DeviceInfo
from closedloop.core.messages import DriverState
from closedloop.core.records import UNASKED
from closedloop.core.rest import Resources
from closedloop.engine.engine import Engine
from closedloop.engine.status import snapshot
from closedloop.protocol.checks import check_protocol
from closedloop.protocol.loading import preset_names, with_overrides
from closedloop.protocol.outline import inherited_dose_tables
from tests.subjects import Bench, Muscle, Planted, config, mep_study

IN_PERCENT = DeviceInfo(name="box", simulated=False, intensity_unit="% MSO", max_intensity=100, reach_mm=18)
FIXED = {"kind": "stimulation", "measure": ["mep"], "pulses": 3}
THRESHOLD = {"kind": "stimulation", "measure": ["mep"], "where": "threshold"}


def start(settings):
    return Engine(settings, Stream.from_labels("muscle", 1000, Muscle.channels), None, IN_PERCENT, 0, Resources())


@pytest.mark.parametrize("preset", preset_names())
def test_every_preset_states_the_unit_of_its_doses(preset):
    settings = load_config(preset)
    assert {getattr(settings, table).unit for table in inherited_dose_tables(settings)} == {"V/m"}


@pytest.mark.parametrize(
    ("text", "refused"),
    [
        ('extends = "mep-hotspot"', "target.intensity is 60 V/m"),
        ("seed = 1", "target.intensity is 60 V/m"),
        ('extends = "mep-hotspot"\ntarget.unit = "% MSO"', "target.intensity is 60 V/m"),
        ('target.unit = "% MSO"', "target.intensity is 60 V/m"),
        ('extends = "mep-hotspot"\ntarget.intensity = 45', "threshold.intensity is 30 to 80 V/m"),
        ('target = { intensity = 45, unit = "A/µs" }', "45 A/µs"),
        ('extends = "mep-hotspot"\ntarget.intensity = 45\nthreshold.intensity = [20, 50]', ""),
        ('target = { intensity = 45, unit = "%mso" }\nthreshold.intensity = [20, 50]', ""),
    ],
)
def test_a_dose_in_another_unit_than_the_drivers_is_refused(tmp_path, text, refused):
    (tmp_path / "own.toml").write_text(text, encoding="utf-8")
    own = {} if "threshold.intensity" in text or "extends" in text else {"threshold.intensity": [20, 50]}
    settings = with_overrides(load_config(tmp_path / "own.toml", {"stages": [FIXED, THRESHOLD], **own}), {"seed": 1})
    if refused:
        with pytest.raises(InputError, match=f"{refused}, but the box driver's unit is % MSO"):
            start(settings)
    else:
        assert snapshot(start(settings), 0).dose.next == 45


def test_a_protocol_in_another_unit_can_be_rehearsed():
    own = {"target.intensity": 45, "target.unit": "% MSO"}
    assert simulate(mep_study([FIXED], own), subject=Muscle()).pulses == 3


@pytest.mark.parametrize(
    ("stages", "percent"), [([FIXED], 110), ([FIXED], 130), ([FIXED, THRESHOLD], 110), ([THRESHOLD], 200)]
)
def test_a_limit_that_can_never_act_is_refused(stages, percent):
    settings = mep_study(stages, {"safety.max_percent_mt": percent})
    with pytest.raises(InputError, match="can never act"):
        check_protocol(settings)
    with pytest.raises(InputError, match="can never act"):
        simulate(settings, subject=Muscle())


@pytest.mark.parametrize("limit", [{"safety.max_percent_mt": 110}, {}, {"safety.motor_threshold": 70}])
def test_the_sessions_own_threshold_binds_the_later_stages(limit):
    subject = Muscle(threshold=35)
    result = simulate(mep_study([THRESHOLD, {"kind": "rest", "duration_s": 600}, FIXED], limit), subject=subject)
    assert result.summary.threshold.intensity == pytest.approx(35, abs=2)
    assert {trial.stage for trial in result.trials} == {1}
    assert result.stop_reason == "over_limit"
    assert "stage 3" in result.summary.detail
    assert result.summary.duration_s < 600


def test_the_operator_sees_the_next_and_the_highest_dose():
    own = {"target.intensity": 38, "safety.max_percent_mt": 115}
    bench = Bench(mep_study([THRESHOLD, FIXED], own), Muscle(threshold=35))
    dose = snapshot(bench.engine, 0).dose
    assert (dose.unit, dose.next, dose.highest, dose.next_percent_mt) == ("V/m", 30, 80, None)
    bench.begin()
    while not bench.engine.summary:
        shown, given = snapshot(bench.engine, 0).dose, len(bench.fired)
        bench.step()
        if len(bench.fired) > given:
            assert bench.subject.pulses[-1][1].intensity == shown.next <= shown.highest
            dose = shown
    assert (dose.next, dose.highest) == (38, 38)
    assert dose.next_percent_mt == pytest.approx(100 * 38 / bench.engine.summary.threshold.intensity)
    assert bench.engine.summary.stop_reason == "completed"


@pytest.mark.slow
@pytest.mark.parametrize(("share", "shams"), [(0.02, 2), (0.01, 1), (0.07, 7), (0.5, 50), (0.98, 98)])
def test_the_share_of_shams_is_the_one_asked_for(share, shams):
    stages = [{"kind": "stimulation", "measure": [], "pulses": 100, "sham": share}]
    subject = Planted(rate_hz=100.0)
    result = simulate(config({"stages": stages, "simulation.block_s": 0.1}), subject=subject)
    assert abs(100 - len(subject.pulses) - shams) <= (share == 0.07)  # one in 14
    assert sum(trial.values["sham"] for trial in result.trials) == 100 - len(subject.pulses)


def test_a_discharge_that_nobody_asked_for_counts_in_the_session():
    bench = Bench().begin()
    bench.until(lambda: bench.trials)
    state = DriverState(armed=False, token="virtual-7", reason="device fault", unasked=4)
    for _ in range(2):
        bench.rig.feed(state)
    assert not bench.armed
    assert [(trial.status, trial.reason) for trial in bench.trials[1:]] == [("unconfirmed", UNASKED)] * 4
    assert snapshot(bench.engine, 0).pulses == 5


def test_unasked_discharges_that_spend_the_budget_cancel_the_planned_pulse():
    stages = [{"kind": "stimulation", "measure": [], "pulses": 3}]
    bench = Bench(config({"stages": stages, "safety.max_pulses": 3})).begin()
    bench.until(lambda: bench.trials)
    bench.run(0.5)
    bench.rig.feed(DriverState(armed=False, token="virtual-7", reason="device fault", unasked=2))
    bench.run(0.5)
    bench.command("arm")
    bench.run(8)
    assert (len(bench.fired), bench.engine.summary.stop_reason) == (1, "budget")
