"""Patterns in the summary and the report."""

import numpy as np
import pytest

from closedloop import load_session, simulate, write_report
from closedloop.core.course import Course
from closedloop.core.records import Summary, Trial
from closedloop.engine.tabulate import ratios_to_single, with_responses
from closedloop.protocol.resolve import resolve
from closedloop.report import patterns
from closedloop.report.evoked import Evoked
from closedloop.report.methods import methods
from tests.session.test_pattern_record import APPROVAL, PAIR, Jolted, study
from tests.subjects import Muscle


def summarised(conditions, factors):
    stages = resolve(study(conditions=conditions, measure=["mep"]))
    trials = [
        Trial(attempt=1, stage=1, onset=0, status="delivered", accepted=True, condition=name, response=factor * size)
        for name, factor in factors.items()
        for size in range(100, 111)
    ]
    summary = with_responses(Summary(pulses=0, stop_reason="completed"), trials, stages, Course())
    return summary, ratios_to_single(summary, stages)


@pytest.mark.parametrize("count", [1, 3, 12])
@pytest.mark.parametrize("last", [False, True])
def test_each_pair_is_set_against_the_single_pulse_wherever_that_is_listed(count, last):
    factors = {f"pair{number}": (number + 1) / 10 for number in range(count)}
    conditions = [{"name": name, "pattern": PAIR} for name in factors]
    conditions.insert(count * last, {"name": "single"})
    summary, ratios = summarised(conditions, factors | {"single": 1})
    assert [each.ratio for each in ratios] == pytest.approx(list(factors.values()))
    assert all(each in summary.comparisons and each.interval[0] < each.ratio < each.interval[1] for each in ratios)
    assert not any(each.of.endswith("single") for each in summary.comparisons)


def test_of_several_single_pulses_the_one_at_the_test_pulses_dose_counts():
    conditions = [{"name": "weak", "target": {"percent_mt": 80}}, {"name": "pair", "pattern": PAIR}, {"name": "test"}]
    [ratio] = summarised(conditions, {"weak": 0.1, "pair": 0.5, "test": 1})[1]
    assert (ratio.ratio, ratio.to.endswith("test")) == (0.5, True)


class Inhibited(Muscle):
    def stimulate(self, onset_s, target):
        paired = bool(self.pulses) and onset_s - self.pulses[-1][0] < 0.2
        self.pulses.append((onset_s, target))
        self.size_uv = (target.intensity > 50) * (300 if paired else 1000) * self.rng.lognormal(0, 0.1)


def test_the_report_gives_the_planted_ratio_the_words_and_each_pulse(tmp_path):
    simulate(study(measure=["mep"]), subject=Inhibited(), seed=1, out=tmp_path)
    session = load_session(tmp_path)
    pair, nerve = patterns.ratios(session)
    assert (float(pair.value), float(nerve.value)) == pytest.approx((0.3, 1), rel=0.2)
    assert f"<strong>{pair.value}</strong>95%: " in write_report(tmp_path).read_text("utf-8")
    paragraph = methods(session)[0]
    assert "the condition pair had 2 pulses 100 ms apart, at 80 and 120% of motor threshold." in paragraph
    assert "a nerve stimulus 25 ms before the pulse" in paragraph
    assert "24 pulses were simulated at 40–60 V/m, in 18 trials" in paragraph
    assert len(patterns.section(session).tables[0].rows) == 24 + 6


@pytest.mark.parametrize("gap_s", [0.003, 0.03, 0.1])
def test_the_averages_hold_no_artefact_of_any_pulse(tmp_path, gap_s):
    offsets = {"offsets_s": [0, gap_s]}
    settings = study(2, [], {"safety.patterns": [APPROVAL | offsets]}, pattern=PAIR | offsets)
    simulate(settings, subject=Jolted(), out=tmp_path)
    evoked = Evoked(session := load_session(tmp_path))
    evoked.catch_up(session, ended=True)
    assert np.nanmax(np.abs(evoked.mean())) < 20  # the response is 10 µV, and each artefact at least 1000
