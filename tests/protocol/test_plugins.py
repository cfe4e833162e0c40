"""A lab's own gates and measures, well-behaved and not."""

import threading

import numpy as np
import pytest

from closedloop import InputError, simulate, verify
from tests.subjects import Rhythmic, column, gated

NEVER = threading.Event()


class Quiet:
    window_s = 0.3

    def __init__(self, below_uv):
        self.below_uv = below_uv

    def check(self, window):
        return bool(window.channel("C3").std() < self.below_uv)


class Spread:
    window_s = (-0.3, -0.01)

    def measure(self, window):
        return window.channel("c3").std()


class Bad:
    def __init__(self, how, window_s):
        self.how, self.window_s = how, window_s

    def check(self, window):
        return {"raises": lambda: 1 / 0, "hangs": lambda: NEVER.wait(30), "nan": lambda: np.nan}[self.how]()

    measure = check


def test_a_labs_gate_and_measure_take_part(tmp_path):
    settings = {"stages.1.when": [f"{__name__}:Quiet"], "stages.1.measure": [f"{__file__}:Spread"]}
    config = gated({**settings, "plugins.options.Quiet.below_uv": 6, "plugins.timeout_s": 10}, pulses=8)
    result = simulate(config, subject=Rhythmic(), out=tmp_path)
    assert all(4 < trial.response < 6.5 for trial in result.trials)  # it swings from 5 to 10 µV
    assert list(column(result, "gate_Quiet")) == [1] * 8
    assert verify(tmp_path).ok


@pytest.mark.parametrize(("how", "cause"), [("raises", "ZeroDivision"), ("hangs", "no answer"), ("nan", "nan")])
@pytest.mark.parametrize(("key", "window_s", "pulses"), [("when", 0.1, 0), ("measure", [0, 0.1], 1)])
def test_one_that_misbehaves_disarms_and_is_named(how, cause, key, window_s, pulses):
    settings = {f"stages.1.{key}": [f"{__name__}:Bad"], "plugins.options.Bad": {"how": how, "window_s": window_s}}
    result = simulate(gated(settings), subject=Rhythmic())
    assert (result.stop_reason, result.pulses) == ("fault", pulses)
    assert "Bad" in result.summary.detail
    assert cause in result.summary.detail


@pytest.mark.parametrize("name", ["phse", "no_such_module:Gate", f"{__name__}:Missing", f"{__name__}:Spread"])
def test_one_that_cannot_be_used_is_refused_at_the_start(name):
    with pytest.raises(InputError, match=name.split(":")[0]):
        simulate(gated({"stages.1.when": [name]}), subject=Rhythmic())
