"""Many simulated sessions, and a subject made from a recorded one."""

import json

import numpy as np
import pytest
from distributed import LocalCluster

from closedloop import InputError, load_config, repeat, simulate, verify
from tests.chance import Z, sd_range
from tests.measures.test_matched import QUICK, assert_found, search_se_deg
from tests.processes import cli
from tests.scalp import TEN_TWENTY, Scalp
from tests.subjects import axis_error

SMALL = QUICK | {"simulation.channels": TEN_TWENTY, "calibration.duration_s": 10, "search.max_pulses": 8}


@pytest.fixture(scope="module")
def session(tmp_path_factory):
    config = load_config("tep-orientation", QUICK | {"search.min_pulses": 30, "search.max_pulses": 30})
    return simulate(config, subject=Scalp(best_deg=125), out=tmp_path_factory.mktemp("session"))


@pytest.mark.slow
def test_a_session_with_a_learning_filter_verifies(session):
    assert verify(session.folder).ok
    assert session.summary.rescored["30"] == session.trials[-1].response
    assert session.summary.rescored["1"] != session.trials[0].response


@pytest.mark.slow
def test_a_rehearsal_has_the_persons_curve_and_noise(session):
    result = simulate(load_config("tep-orientation", QUICK), from_session=session.folder, seed=3)
    assert axis_error(result.truth.orientation_deg, 125) < Z * search_se_deg(session, 125)
    assert_found(result, result.truth.orientation_deg)
    se_uv = np.hypot(result.best.response_sd, session.best.response_sd)
    assert result.best.response == pytest.approx(session.best.response, abs=Z * se_uv)
    sds = [np.median([trial.values["tep_sd_uv"] for trial in each.trials]) for each in (result, session)]
    low, high = sd_range(session.pulses - 1, 0.05)  # the aim: a noise that the session could not tell from its own
    assert low < sds[0] / sds[1] < high
    assert simulate(load_config("tep-orientation-tervo", QUICK), from_session=session.folder).pulses >= 30


@pytest.mark.parametrize(
    ("preset", "settings", "message"),
    [
        ("mep-hotspot", {"target.site": "Fz"}, "too few trials"),
        ("tep-orientation", {"search.parameters": "x_mm"}, "did not vary x_mm"),
        ("tep-orientation", {"target.intensity": 40}, "only intensity 60"),
        ("tep-orientation", {"tep.channel": "O2"}, "over Fz"),
    ],
)
def test_a_question_that_the_session_cannot_answer_is_refused(session, preset, settings, message):
    with pytest.raises(InputError, match=message):
        simulate(load_config(preset, QUICK | settings), from_session=session.folder)


@pytest.mark.slow
def test_repeats_are_the_single_runs_on_cores_and_on_a_cluster(tmp_path):
    config = load_config("tep-orientation", SMALL)
    singles = [simulate(config, seed=seed) for seed in (5, 6, 7)]
    options = [f"--set={key}={json.dumps(value)}" for key, value in SMALL.items()]
    done = cli("simulate", "tep-orientation", "--repeats=3", "--seed=5", "--json", "--out", tmp_path, *options)
    local = json.loads(done.stdout)
    errors_deg = [axis_error(each.best.orientation_deg, each.truth.orientation_deg) for each in singles]
    assert local["distribution"]["error_deg"]["mean"] == pytest.approx(np.mean(errors_deg))
    assert "3 of 3" in done.stderr
    assert verify(tmp_path / "seed-6").ok
    loopback = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    with LocalCluster(
        n_workers=2, threads_per_worker=1, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}, **loopback
    ) as cluster:
        remote = repeat(config, 3, seed=5, scheduler=cluster.scheduler_address)
    assert [run.model_dump(mode="json") for run in remote.runs] == local["runs"]
