"""A number in a line of text says what it is."""

import pytest

from closedloop.cli.common import show_result
from closedloop.core.records import Best, Summary, Threshold, Trial
from closedloop.wording import describe_best, outcome


def test_a_threshold_is_printed_with_its_unit(capsys):
    threshold = Threshold(intensity=45.2, interval=(43, 47), reliable=True, pulses=20)
    show_result(Summary(pulses=20, stop_reason="converged", threshold=threshold), None, False, unit="% MSO")
    assert "motor threshold: intensity 45.2 % MSO (90% interval 43.0 to 47.0)" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("interval", "words"),
    [
        ((10, 50), "10° to 50°"),
        ((126, 445), "126° through 0° to 85°"),
        ((320, 360), "320° to 0°"),
        ((5, 365), "any angle"),
    ],
)
def test_an_interval_of_angles_says_which_way_round_it_goes(interval, words):
    best = Best(orientation_deg=20, reliable=True, intervals={"orientation_deg": interval})
    assert describe_best(best) == f"orientation 20.0° (90% interval {words})"


def test_a_trials_erd_level_is_named():
    trial = Trial.model_construct(accepted=True, stage=1, values={"erd_condition": "20%"})
    assert outcome(trial) == "delivered, ERD 20%"
