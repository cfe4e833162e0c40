"""The phase is forecast for the age that the samples really have."""

import numpy as np
import pytest

from closedloop.engine.io import Block
from closedloop.rig.phase_cost import judge_phase_cost
from tests.session.test_resume import Killable, _close_files  # noqa: F401
from tests.subjects import Rhythmic, gated


class Late(Killable):
    """Its blocks are stamped rightly, and arrive 90 ms later. No setting says so."""

    def step(self):
        stamp_s = (self.subject.position + self.size - 1) / self.subject.rate_hz
        self.rig.advance(stamp_s + 0.09)
        self.rig.feed(Block(self.subject.read(self.size).astype(np.float32), stamp_s))


def test_samples_that_arrive_late_are_forecast_from_also_after_a_resume(tmp_path):
    bench = Late(tmp_path / "s", gated(pulses=12), subject := Rhythmic(), 10).begin()
    bench.until(lambda: len(bench.trials) == 6 or bench.rig.now_s > 60)
    assert len(bench.trials) == 6
    bench.kill().resume()
    assert bench.engine.services.calibrator.age_s == pytest.approx(0.09 + 0.01)
    assert bench.finish().calibration.age_s == pytest.approx(0.09 + 0.01)
    assert np.abs(subject.errors_deg(180)).mean() < 30  # a third of chance


def test_doctor_says_what_a_delay_costs():
    quick, slow = judge_phase_cost(0.001, 0.002, 0.003, gated=True), judge_phase_cost(0.06, 0.05, 0.04, gated=True)
    assert (quick.verdict, quick.values["cost_deg"]) == ("ok", 0)
    assert (slow.verdict, slow.values["age_s"], "adds about 13°" in slow.text) == ("warning", 0.11, True)
