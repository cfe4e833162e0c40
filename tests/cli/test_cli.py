import json

import pytest

from tests.processes import cli, free_endpoint

TERVO = "tep-orientation-tervo"


def assert_one_message(done, message, status=2):
    assert (done.returncode, done.stdout) == (status, "")
    assert len(done.stderr.splitlines()) == 1
    assert message in done.stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["check", TERVO, "--set", "search.max_puls=3"], "did you mean 'search.max_pulses'"),
        (["check", TERVO, "--set", "target.intensity=500"], "max_intensity"),
        (["check", TERVO, "--set", "nonsense"], "key=value"),
        (["simulate", TERVO, "--set", "tep.channel=XY9"], "tep.channel"),
        (["simulate", TERVO, "--background", "absent.edf"], "does not exist"),
        (["run", "absent.toml"], "neither a file nor a preset"),
        (["driver", "simulatd"], "did you mean 'simulated'"),
        (["driver", "simulated", "--endpoint", "tcp://0.0.0.0:5999"], "not on loopback"),
        (["replay", ".", "--verify"], "not a session folder"),
        (["inspect", "noise.edf"], "cannot read"),
        (["console"], "needs a terminal"),
    ],
)
def test_bad_input_gets_one_message(arguments, message, tmp_path):
    (tmp_path / "noise.edf").write_bytes(b"not a recording")
    assert_one_message(cli(*arguments, cwd=tmp_path), message)
    assert [path.name for path in tmp_path.iterdir()] == ["noise.edf"]


@pytest.mark.parametrize("action", ["status", "arm", "disarm"])
def test_a_console_with_nobody_to_talk_to_says_so(action):
    assert_one_message(cli("console", action, "--daemon", free_endpoint(), "--driver", free_endpoint()), "answers", 1)


def test_simulate_inspect_and_verify(tmp_path):
    out = tmp_path / "session"
    summary = json.loads(cli("simulate", TERVO, "--set", "search.max_pulses=3", "--out", out, "--json").stdout)
    facts = json.loads(cli("inspect", out, "--json").stdout)
    assert summary["accepted"] == facts["summary"]["accepted"] == 3
    assert facts["samples"] == round(summary["duration_s"] * facts["rate_hz"])
    assert "FC1" in facts["channels"]
    assert cli("replay", out, "--verify").returncode == 0
    (out / "trials.tsv").write_text((out / "trials.tsv").read_text().replace("delivered", "refused"))
    assert_one_message(cli("replay", out, "--verify"), "row 1", 1)
