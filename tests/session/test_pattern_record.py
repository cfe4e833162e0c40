"""Sessions with patterns: each stimulus is on the record, a trial stays one, and a breach of the rules is named."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest

import closedloop
from closedloop import InputError, load_session, replay, simulate, verify
from closedloop.analysis.inputs.loading import load_people
from closedloop.analysis.run import Run
from closedloop.analysis.settings import AnalysisSettings
from closedloop.blinding.screen import screen_of
from closedloop.core.limits import Limits
from closedloop.service.markers import MarkerPublisher
from closedloop.session.checks.timing import Rules, Timing
from tests.session.test_record import edit_header
from tests.session.test_resume import Killable, _close_files  # noqa: F401
from tests.subjects import Bench, Muscle, Planted, mep_study

PAIR = {"offsets_s": [0, 0.1], "percent_mt": [80, 120]}
APPROVAL = {"offsets_s": [0, 0.1], "max_percent_mt": [80, 120], "min_interval_s": 2.0, "max_count": 6}
CONDITIONS = [{"name": "pair", "pattern": PAIR}, {"name": "single"}, {"name": "pas", "pattern": {"nerve_s": -0.025}}]


def study(trials=18, conditions=CONDITIONS, overrides=(), **stage):
    stage = {"kind": "stimulation", "measure": [], "pulses": trials, "target": {"percent_mt": 120}} | stage
    safety = {"safety.motor_threshold": 50, "safety.patterns": [APPROVAL], "timing.lead_s": 0.1}
    return mep_study([stage | {"conditions": conditions}], safety | dict(overrides))


class Jolted(Planted):
    """Each pulse leaves an artefact, and not only the last."""

    def read(self, n_samples):
        index = self.position + np.arange(n_samples)
        data = super().read(n_samples)
        for onset_s, _ in self.pulses[-3:]:
            since = index - round(onset_s * self.rate_hz)
            data[(since >= 0) & (since < 3)] += np.arange(1, 9) * 1000
        return data


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    """The session, and the pulses that the subject got."""
    subject, folder = Jolted(), tmp_path_factory.mktemp("patterns")
    simulate(study(), subject=subject, seed=1, out=folder)
    return load_session(folder), np.array([(onset_s, target.intensity) for onset_s, target in subject.pulses])


@pytest.fixture
def folder(recorded, tmp_path):
    return shutil.copytree(recorded[0].folder, tmp_path / "copy")


def onsets(annotations, text):
    return [each["onset"] for each in annotations if each["description"] == text]


def test_the_table_has_a_row_for_each_trial_that_gives_each_pulse(recorded):
    session, got = recorded
    table, pulses = pd.read_csv(session.folder / "trials.tsv", sep="\t"), []
    for row in table.itertuples():
        offsets_s, doses = (np.array(cell.split(), float) for cell in (row.pulse_offsets_s, row.pulse_intensities))
        pulses += zip(row.onset + offsets_s - offsets_s[row.test_pulse - 1], doses, strict=True)
    np.testing.assert_allclose(pulses, got, atol=1e-3)
    assert (len(table), table.pulses.sum(), session.summary.pulses) == (18, 24, 24)
    assert table.nerve_s.dropna().tolist() == [-0.025] * 6
    assert verify(session.folder).difference == ""


def test_markers_and_annotations_have_each_stimulus_and_epochs_only_the_test_pulses(recorded):
    session, got = recorded
    tests_s, firsts_s = got[got[:, 1] == 60, 0], got[got[:, 1] == 40, 0]
    nerves_s = [trial.onset - 0.025 for trial in session.trials if trial.condition == "pas"]
    marks = mne.io.read_raw_brainvision(session.folder / "eeg.vhdr", verbose="error").annotations
    notes = session.raw().annotations
    for code, role, times_s in (
        ("S 1", "pulse", tests_s),
        ("conditioning",) * 2 + (firsts_s,),
        ("nerve",) * 2 + (nerves_s,),
    ):
        np.testing.assert_allclose(onsets(marks, f"Stimulus/{code}"), times_s, atol=1.1e-3)
        np.testing.assert_allclose(onsets(notes, f"{role}/delivered"), times_s, atol=1.1e-3)
    epochs = session.epochs((-0.2, 0.1))
    np.testing.assert_allclose(epochs.events[:, 0], 1000 * tests_s, atol=1.1)
    assert epochs.metadata.pulses.sum() == 24


def test_the_second_stream_has_its_own_markers(tmp_path):
    settings = study(3, overrides={"emg.stream": "muscles"}, measure=["mep"])
    simulate(settings, seed=1, out=tmp_path)
    eeg, emg = (mne.io.read_raw_brainvision(tmp_path / f"{stem}.vhdr", verbose="error") for stem in ("eeg", "emg"))
    assert list(emg.annotations.description) == list(eeg.annotations.description)
    assert len(emg.annotations) == 5
    np.testing.assert_allclose(emg.annotations.onset, eeg.annotations.onset, atol=2e-3)
    assert verify(tmp_path).difference == ""
    (tmp_path / "emg.vmrk").write_text((tmp_path / "emg.vmrk").read_text().replace("conditioning", "S  1"))
    assert "emg.vmrk has" in verify(tmp_path).difference


@pytest.fixture(scope="module")
def exported(recorded, tmp_path_factory):
    return closedloop.export_bids(recorded[0].folder, tmp_path_factory.mktemp("bids"))


def test_bids_has_an_event_for_each_stimulus(recorded, exported):
    events = pd.read_csv(next(exported.parent.glob("*_events.tsv")), sep="\t")
    pulses = events[events.trial_type.isin(["pulse", "conditioning"])]
    np.testing.assert_allclose(pulses[["onset", "intensity"]], recorded[1], atol=1e-3)
    assert pulses[pulses.condition == "pair"].pulse_number.tolist() == [1, 2] * 6
    assert (events.trial_type == "nerve").sum() == 6
    assert events.accepted.sum() == 18


@pytest.mark.slow
def test_the_export_is_valid(exported):
    command = [Path(sys.executable).with_name("bids-validator-deno"), exported.parents[2], "--json"]
    issues = json.loads(subprocess.run(command, capture_output=True, timeout=240).stdout)["issues"]["issues"]
    assert [each for each in issues if each["severity"] == "error" or "UNDEFINED" in each["code"]] == []


@pytest.mark.parametrize("form", ["folder", "vhdr", "bids", "raw", "epochs"])
def test_analyses_take_only_the_single_pulses(recorded, exported, form):
    session = recorded[0]
    sources = {"folder": session.folder, "vhdr": session.folder / "eeg.vhdr", "bids": exported}
    source = sources.get(form) or (session.raw() if form == "raw" else session.epochs((-0.2, 0.1)))
    [person] = load_people([source], run := Run(AnalysisSettings()))
    singles = [round(1000 * trial.onset) for trial in session.trials if trial.condition == "single"]
    assert len(person.reach) == 6
    for at, zero in enumerate(singles):
        np.testing.assert_allclose(person.read(at, -150, 50)[0], session.read(zero - 150, zero + 50)[:, 0], atol=0.01)
    assert sum("12 trial(s) with a pair" in text for text in run.warnings) == 1
    assert not any("artefact" in text for text in run.warnings)


def test_analyses_refuse_a_session_of_patterns_alone(tmp_path):
    simulate(study(2, [], pattern=PAIR), subject=Planted(), out=tmp_path)
    with pytest.raises(InputError, match="each of its trials has a pair"):
        load_people([tmp_path], Run(AnalysisSettings()))


@pytest.mark.parametrize("name", ["", "eeg.vhdr"])
def test_a_replay_with_another_protocol_has_only_its_own_trials(recorded, name):
    result = replay(recorded[0].folder / name, study(4, []))
    assert (result.pulses, [trial.pulses for trial in result.trials]) == (4, [1] * 4)


DRIVER = Limits(motor_threshold=50, min_interval_s=1.3, patterns=[APPROVAL]).model_dump(mode="json")


@pytest.mark.parametrize(
    ("key", "value", "words"),
    [
        ("device.limits", DRIVER, ""),
        ("settings.safety.patterns", [], "protocol's limits: the pattern of 2 pulses 100 ms apart is not approved"),
        ("settings.safety.patterns", [APPROVAL | {"offsets_s": [0, 0.100002]}], "is not approved"),
        ("settings.safety.patterns", [APPROVAL | {"max_percent_mt": [79, 120]}], "pulse 1 at 80.0%"),
        ("settings.safety.patterns", [APPROVAL | {"max_percent_mt": 119}], "pulse 2 at 120.0%"),
        ("settings.safety.patterns", [APPROVAL | {"max_count": 5}], "given 6 times"),
        ("settings.safety.patterns", [APPROVAL | {"min_interval_s": 3}], "min_interval_s of the last pattern"),
        ("settings.safety.max_pulses", 23, "number 24, and max_pulses is 23"),
        ("device.simulated", False, "driver's limits: the pattern of 2 pulses 100 ms apart is not approved"),
        ("device.limits", DRIVER | {"motor_threshold": None}, "needs a motor threshold"),
        ("device.limits", DRIVER | {"motor_threshold": 49}, "above the approved 80%"),
        ("device.limits", DRIVER | {"patterns": [APPROVAL | {"max_count": 5}]}, "driver's limits: the pattern"),
        ("device.abilities", [], "it cannot give 2 pulses"),
        ("device.nerve_clear_s", None, "no output for a nerve"),
    ],
)
def test_a_pattern_outside_the_limits_is_named(folder, key, value, words):
    edit_header(folder, key, value)
    edit_header(folder, versions={"closedloop": "another"})  # so that only files and pulses are judged
    difference = verify(folder).difference
    assert words in difference
    assert bool(difference) == bool(words)


@pytest.mark.parametrize(
    ("name", "line", "old", "new", "words"),
    [
        ("events.jsonl", '"type":"pulse",', '"intensity":40.0', '"intensity":30.0', "in pattern.targets[0].intensity"),
        ("events.jsonl", '"type":"pulse",', '"nerve_s":-0.025', '"nerve_s":-0.02', "its pulse in nerve_s"),
        ("trials.tsv", "pair", "40 60", "30 60", "differs in pulse_intensities"),
        ("trials.tsv", "onset", "pulse_offsets_s", "other", "lacks the column pulse_offsets_s"),
        ("eeg.vmrk", "Mk", "conditioning", "S  1", "eeg.vmrk has"),
    ],
)
def test_a_file_that_misstates_a_pattern_is_named(folder, name, line, old, new, words):
    lines = (folder / name).read_text().splitlines(keepends=True)
    (folder / name).write_text("".join(each.replace(old, new) if line in each else each for each in lines))
    assert words in verify(folder).difference


def even(count, rate_hz, intensity=50):
    return [(place / rate_hz, intensity) for place in range(count)]


@pytest.mark.parametrize(
    ("commands", "words"),
    [
        ([(0, even(51, 10)), (10, even(51, 10))], ""),  # the table gives 5 s at 10 Hz and 100%
        ([(0, even(52, 10))], "may last 5 s"),
        ([(0, even(3, 10, 70))], "off the safety table"),
        ([(0, even(2, 10, 70)), (2, even(3, 100, 70))], ""),  # pairs and bursts are not on it
        ([(0, even(3, 10)), (5.1, even(1, 1))], "less than the pause"),
        ([(0, even(1, 1)), (2, even(41, 10))], "may last 5 s"),  # the single pulse begins the train
        ([(0.2 * place, even(3, 100)) for place in range(25)], ""),
        ([(0.2 * place, even(3, 100)) for place in range(27)], "may last 5 s"),  # 180 ms between them is 5.6 Hz
        ([(0, even(3, 100)), (0.11, even(1, 1))], "below min_interval_s"),
        ([(0, even(3, 10) + [(6 + at_s, dose) for at_s, dose in even(52, 10)])], "may last 5 s"),
    ],
)
def test_trains_within_and_across_patterns(commands, words):
    timing, limits = (
        Timing(Rules(1.05, 1.2, 5.0, True)),
        Limits(min_interval_s=0.1, motor_threshold=50, train_pause_s=5),
    )
    problems = [each for at_s, pulses in commands for each in timing.problems(at_s, 0.0, pulses, 0.0, limits)]
    assert words in problems[0] if words else problems == []


@pytest.mark.parametrize("before", ['"type":"pulse",', '"type":"pulse_report"', '"type":"trial"', None])
def test_a_resumed_session_counts_a_pattern_whole_and_keeps_its_count(tmp_path, before):
    """Killed with the second pair only written ahead, under way, reported, and on the record."""
    settings = study(3, [], {"safety.patterns": [APPROVAL | {"max_count": 3}]}, pattern=PAIR)
    bench = Killable(tmp_path, settings, Muscle(), size=50).begin().after(2).kill(before)
    assert load_session(tmp_path).summary.pulses == 4
    pacing = bench.resume().engine.pacing
    pair = bench.trials[0].pattern
    assert (pacing.pulses, pacing.budget_refusal(pair)) == (4, "")
    session = bench.finish()
    assert (session.summary.pulses, len(bench.fired)) == (6, 6)
    assert "max_count 3" in pacing.budget_refusal(pair)
    assert (tmp_path / "eeg.vmrk").read_text().count("Stimulus") == 6


def published(settings):
    bench, marks = Bench(settings, Muscle(), size=50), []
    publisher = MarkerPublisher(lambda text, at_s: marks.append((at_s, json.loads(text))), screen_of(settings))
    step = bench.engine.step

    def watched(now_s, item):
        publisher.follow(now_s, item, outputs := step(now_s, item))
        return outputs

    bench.engine.step = watched
    bench.begin().until(lambda: bench.engine.summary)
    return [each for each in marks if "attempt" in each[1]], bench.subject.pulses


def test_the_marker_stream_has_each_stimulus():
    marks, got = published(study(3))
    pulses = [(at_s, own["intensity"]) for at_s, own in marks if own["type"] != "nerve"]
    np.testing.assert_allclose(pulses, [(at_s, target.intensity) for at_s, target in got], atol=1e-3)
    assert [(own["type"], own["number"]) for _, own in marks if "number" in own] == [("conditioning", 1), ("pulse", 2)]
    [place] = [place for place, (_, own) in enumerate(marks) if own["type"] == "nerve"]
    assert marks[place + 1][0] - marks[place][0] == pytest.approx(0.025)


def test_a_blind_sessions_markers_are_alike_in_every_condition():
    marks, got = published(study(3, overrides={"blind": True}))
    assert len({json.dumps(own | {"attempt": 0}) for _, own in marks}) == 1
    np.testing.assert_allclose(
        [at_s for at_s, _ in marks], [at_s for at_s, own in got if own.intensity == 60], atol=1e-3
    )
