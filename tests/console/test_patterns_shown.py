"""What `check`, the consoles and the live figures say of patterns, and what a blind session keeps back."""

import json
from dataclasses import replace

import numpy as np
import pytest
from click.testing import CliRunner
from rich.console import Console

import closedloop
from closedloop.blinding.screen import screen_of
from closedloop.cli import commands
from closedloop.console.live import Keys
from closedloop.console.view import screen
from closedloop.core.records import Event
from closedloop.protocol.outline import outline
from closedloop.service.demo import shortcuts
from closedloop.web.follower import Recent, live_session
from closedloop.web.live import without_pulses
from closedloop.web.tuning import read_teps
from closedloop.wording import describe
from tests.processes import cli
from tests.service.test_blinding import shown
from tests.subjects import Muscle, mep_study
from tests.web.scenes import play

OFFSETS_S = [0, 0.01, 0.02]
BURST = {"name": "burst", "pattern": {"offsets_s": OFFSETS_S, "percent_mt": [110, 110, 100]}}
APPROVAL = {"offsets_s": OFFSETS_S, "max_percent_mt": 110, "min_interval_s": 9.0, "max_count": 9}
APPROVED = {"safety.patterns": [APPROVAL], "safety.motor_threshold": 50, "timing.jitter_s": 0}
PAIR = {"name": "pair", "pattern": {"offsets_s": [0, 0.03], "percent_mt": [110, 100]}}
PAIRS = APPROVED | {"safety.patterns": [APPROVAL | {"offsets_s": [0, 0.03], "min_interval_s": 1.3}]}
WORDS = "2 pulses 30 ms apart, at 110 and 100% of motor threshold"


def stage(conditions, pulses=4):
    own = {"kind": "stimulation", "measure": ["mep"], "pulses": pulses, "conditions": conditions}
    return own | {"target": {"percent_mt": 100}}


def test_check_states_each_pattern_and_counts_its_pulses():
    said = CliRunner().invoke(commands, ["check", "sici"], catch_exceptions=False).output
    assert "pattern in stage 2: 2 pulses 3 ms apart, at 80 and 120% of motor threshold" in said
    assert "60 in 40 trials" in said and "80 to 120% MT" in said


def test_the_outline_has_the_strongest_pulse_and_the_approvals_interval():
    approved = APPROVED | {"safety.min_interval_s": 3}
    settings = mep_study([stage([{"name": "single"}, BURST], pulses=6)], approved)
    [own], result = outline(settings).stages, closedloop.simulate(settings, subject=Muscle())
    assert own.fewest_pulses == own.most_pulses == result.pulses == 12 and own.trials == (6, 6)
    assert own.intensity == (50, 55) and own.interval_s == (3, 9) and own.shortest_s == 36
    last_s = 9 if result.trials[-1].pattern else 3
    assert result.trials[-1].onset - result.trials[0].onset + last_s == pytest.approx(36, abs=0.2)
    short = outline(settings.replace(safety=settings.safety.replace(max_pulses=11)))
    assert short.cut_short and short.most_pulses <= 11


@pytest.fixture(scope="module")
def scene():
    settings = {"stages": [stage([{"name": "single"}, PAIR], pulses=14)], "safety.min_interval_s": 1.3}
    settings |= {"simulation.channels": ["C3", "FC1", "Cz", "Pz"], "simulation.blinks_per_min": 0}
    return play("sici", PAIRS | settings | {"simulation.artefact_uv": 1e5}, pulses=12)


@pytest.mark.slow
def test_the_terminal_states_the_pattern_before_arming_and_in_its_trials(scene):
    keys, console = Keys(None, None), Console(width=100, record=True)
    keys.status = scene.now
    keys.press("a")
    assert keys.footer.endswith(f"pattern: {WORDS}\npress y to arm")
    console.print(screen(scene.now, "", 100, 30))
    text = console.export_text()
    assert f"pattern: {WORDS}" in text and "12 of 14 trials; pulses 18 in all" in text
    for trial in scene.now.trials:
        [row] = [line for line in text.splitlines() if line.split()[:2] == [str(trial.attempt), f"{trial.onset:.1f}"]]
        assert ("2 pulses 30 ms" in row) == ("(2 pulses 30 ms apart)" in describe(trial)) == (trial.condition == "pair")


@pytest.mark.slow
def test_no_live_figure_takes_in_the_first_pulses_spike(scene):
    session = live_session(scene)
    recent = Recent(session)
    recent.catch_up(session)
    assert np.abs(recent.last(8)).max() > 5000 and np.abs(without_pulses(session, recent, 8)[1]).max() < 1000
    readings = {each.condition: each for each in read_teps(session)}
    assert readings["pair"].cut_ms[0] == readings["single"].cut_ms[0] - 30
    assert np.nanmax(np.abs(readings["pair"].mean_uv)) < 300
    # The baseline of a pair lies before its first pulse, so a spike there changes nothing after the cut.
    samples = scene.samples.copy()
    for trial in (each for each in session.trials if each.pattern):
        samples[round((trial.onset - 0.03) * session.stream.rate_hz), 0] += 1e6
    spiked = {each.condition: each for each in read_teps(live_session(replace(scene, samples=samples)))}
    np.testing.assert_allclose(spiked["pair"].mean_uv, readings["pair"].mean_uv, atol=0.01)


def test_a_blind_session_states_the_pattern_and_not_which_trial_had_it(tmp_path):
    settings = mep_study([stage([{"name": "single"}, PAIR])], PAIRS | {"blind": True})
    (*live, news), trials = shown(settings, Muscle(), tmp_path)
    assert sum(trial.pulses for trial in trials) == 6
    statuses = [status for status in map(json.loads, (text for text in live if text[0] == "{")) if "dose" in status]
    assert not statuses[0]["armed"] and statuses[0]["dose"]["patterns"] == [WORDS]
    assert {(each["pulses"], each["pulses_hidden"], each["dose"]["next"]) for each in statuses} == {(0, True, None)}
    assert not any("pattern" in each["waiting_for"] for each in statuses)
    others = [text for text in live if '"dose"' not in text]
    assert sum('"type": "pulse"' in text for text in others) == 4
    assert not [text for text in others if "pattern" in text or "2 pulses" in text]
    assert not [text for text in [*live, news] if '"offsets_s":[0.0,0.03]' in text]


@pytest.mark.parametrize(
    "hold",
    [
        "EMG FDI stayed active after a pattern (80 µV RMS); look at the person",
        "the response in EMG FDI has grown from 90 to 700 µV over 6 patterns; look at the person",
    ],
)
def test_the_hold_for_the_emg_can_be_read_in_a_blind_session(hold):
    blind = screen_of(closedloop.load_config("sici", {"blind": True}))
    assert blind.record(Event(kind="hold", text=hold, onset=0)).text == blind.text(hold) == hold


@pytest.mark.parametrize(("preset", "most_s"), [("sici", 90), ("mu-triplets", 180)])
def test_the_demo_shortens_the_presets(preset, most_s):
    assert outline(closedloop.load_config(preset, shortcuts(preset, {}, None))).longest_s < most_s


@pytest.mark.paired
@pytest.mark.live
@pytest.mark.may_stall
@pytest.mark.parametrize(("preset", "patterns"), [("sici", 1), ("mu-triplets", 2)])
def test_the_demo_runs_a_preset_with_patterns(tmp_path, preset, patterns):
    quick = ["threshold.min_pulses=6", "threshold.max_pulses=6", "threshold.intensity=[38, 70]"]
    quick += ["calibration.duration_s=8", "simulation.mu=2", "simulation.blinks_per_min=0"]
    quick += ["stages.1.pulses=2"] if preset == "sici" else [f"stages.{place}.pulses=2" for place in (2, 3, 4)]
    done = cli("demo", preset, "--no-browser", "--out", tmp_path, *(f"--set={each}" for each in quick))
    assert done.returncode == 0, done.stderr
    trials = closedloop.load_session(tmp_path).trials
    assert sum(trial.status == "delivered" for trial in trials if trial.pattern) == patterns, done.stderr
    assert closedloop.verify(tmp_path).ok
