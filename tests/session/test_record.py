"""A session's files: damage is named, resuming destroys nothing, and a replay never goes past the record."""

import json
import os
import platform
import re
import shutil
from pathlib import Path

import mne
import numpy as np
import pytest

from closedloop import InputError, load_config, load_session, replay, simulate, verify
from closedloop.dsp import head
from closedloop.engine.io import End, Job, JobDone
from closedloop.engine.jobs import run_job
from closedloop.engine.outbox import Outbox
from closedloop.session.resume import restore
from closedloop.session.writer import SessionWriter
from tests.processes import cli, rows
from tests.subjects import Planted, config

SAMPLE_BYTES = 8 * 4


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    return simulate(config({"search.max_pulses": 6}), subject=Planted(), seed=5, out=tmp_path_factory.mktemp("record"))


@pytest.fixture
def folder(original, tmp_path):
    return shutil.copytree(original.folder, tmp_path / "copy")


@pytest.fixture
def killed(original, folder):
    """As a daemon leaves it, killed in the middle of a line after the fifth pulse's command."""
    edit_header(folder, mode="run")
    lines = (folder / "events.jsonl").read_bytes().splitlines(keepends=True)
    lines = lines[: 1 + next(at for at, line in enumerate(lines) if b'"type":"pulse","id":5' in line)]
    (folder / "events.jsonl").write_bytes(b"".join(lines) + b'{"at_s":9')
    (folder / "commands.jsonl").write_bytes(b"".join(line for line in lines if b'"type":"pulse",' in line))
    samples = sum(json.loads(line).get("samples", 0) for line in lines)
    os.truncate(folder / "eeg.eeg", (samples + 20) * SAMPLE_BYTES + 5)
    for name in ("trials.tsv", "eeg.vmrk"):
        (folder / name).write_bytes(b"".join((folder / name).read_bytes().splitlines(keepends=True)[:-2]))
    (folder / "summary.json").unlink()
    return folder


def edit_header(folder, key="", value=None, **fields):
    header = node = json.loads((folder / "session.json").read_bytes())
    *parents, last = key.split(".")
    for parent in parents:
        node = node[parent]
    node.update({last: value} if key else fields)
    (folder / "session.json").write_text(json.dumps(header))


def contents(folder):
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def halve(path):
    os.truncate(path, path.stat().st_size // 2)


def resume(folder):
    """What the daemon does with the files, and then a stop."""
    restored = restore(folder)
    writer = SessionWriter(folder, restored.header, restored.engine, restored.past)
    items = [restored.resume(), End(stop_reason="stopped")]
    for item in items:
        writer.add(100.0, item, outputs := restored.engine.step(100.0, item))
        items += [JobDone(id=job.id) for job in outputs if isinstance(job, Job) and run_job(job)]
    writer.close()


FILES = ["eeg.eeg", "events.jsonl", "trials.tsv", "eeg.vmrk", "eeg.vhdr", "calibration.npz", "calibration.json"]


@pytest.mark.parametrize("damage", [halve, Path.unlink])
@pytest.mark.parametrize("name", [*FILES, "commands.jsonl"])
def test_resume_refuses_a_damaged_folder_and_changes_nothing(killed, name, damage):
    damage(killed / name)
    before = contents(killed)
    with pytest.raises(InputError, match=name):
        resume(killed)
    assert contents(killed) == before


@pytest.mark.slow
def test_the_command_refuses_half_of_the_samples_before_it_looks_for_a_rig(killed):
    halve(killed / "eeg.eeg")
    before, done = contents(killed), cli("run", "--resume", killed)
    assert (done.returncode, "eeg.eeg is cut short" in done.stderr, contents(killed) == before) == (2, True, True)


@pytest.mark.parametrize("power_cut", [False, True])
def test_what_resume_trims_is_kept_aside(original, killed, power_cut):
    if power_cut:
        os.truncate(killed / "eeg.eeg", (killed / "eeg.eeg").stat().st_size - 300 * SAMPLE_BYTES)
    before = contents(killed)
    assert verify(killed).ok
    resume(killed)
    after = contents(killed)
    for name in ("eeg.eeg", "events.jsonl"):
        [tail] = (killed / "trimmed/1").glob(f"{name}.from-*")
        assert after[name][: int(tail.name.rpartition("-")[2])] + tail.read_bytes() == before[name]
    assert all(after[name].startswith(before[name]) for name in set(before) - {"eeg.eeg", "events.jsonl"})
    session = load_session(killed)
    assert (session.trials[:4], session.summary.pulses) == (original.trials[:4], 5)
    assert verify(killed).ok


def test_resuming_again_keeps_the_earlier_summary_and_what_was_trimmed(killed):
    resume(killed)
    before = contents(killed)
    resume(killed)
    after = contents(killed)
    assert after["trimmed/2/summary.json"] == before.pop("summary.json")
    assert all(after[name].startswith(content) for name, content in before.items())


def test_a_response_is_never_trimmed_however_few_samples_are_missing(original, killed):
    text = (killed / "events.jsonl").read_bytes()
    text = text[: text.index(b"\n", text.rindex(b'"type":"trial"')) + 1]
    (killed / "events.jsonl").write_bytes(text)
    os.truncate(
        killed / "eeg.eeg", (sum(json.loads(x).get("samples", 0) for x in text.splitlines()) - 1) * SAMPLE_BYTES
    )
    with pytest.raises(InputError, match=r"eeg\.eeg is cut short"):
        resume(killed)


@pytest.mark.parametrize("version", [None, "0.0.1"])
@pytest.mark.parametrize("name", [*FILES, "summary.json"])
def test_verify_names_a_file_that_is_not_whole_in_any_version(folder, name, version):
    if version:
        edit_header(folder, "versions.closedloop", version)
    assert verify(folder).ok
    halve(folder / name)
    assert name in verify(folder).difference


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("summary.json", lambda text: "{}", "pulses: it is missing"),
        ("summary.json", lambda text: "[]", "summary.json differs"),
        ("summary.json", lambda text: re.sub(r'"reliable": \w+,', "", text), "best.reliable: it is missing"),
        ("trials.tsv", lambda text: "".join(x.split("\t")[0] + "\n" for x in text.splitlines()), "lacks the column"),
        ("trials.tsv", lambda text: "".join(x.rpartition("\t")[0] + "\n" for x in text.splitlines()), "lacks the col"),
        ("trials.tsv", lambda text: text[: text.rindex("\tdelivered")] + "\n", "row 6"),
        ("trials.tsv", lambda text: text + text.splitlines()[-1] + "\n", "7 rows"),
        ("eeg.vmrk", lambda text: text.replace("S 1", "S 2", 1), "eeg.vmrk has"),
        ("eeg.vhdr", lambda text: text.replace("FC1", "FC2"), "eeg.vhdr has"),
        ("events.jsonl", lambda text: text + '{"at_s"', "middle of a line"),
        ("calibration.json", lambda text: "{}", "calibration.json differs"),
    ],
)
def test_verify_notices_files_that_disagree(folder, name, change, message):
    (folder / name).write_text(change((folder / name).read_text("utf-8")), "utf-8")
    assert message in verify(folder).difference


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("settings.safety.max_intensity", 59.0, "pulse 1 was outside the protocol's limits: intensity 60"),
        ("settings.safety.motor_threshold", 46.0, "130.4% of motor threshold"),
        ("settings.safety.max_pulses", 5, "pulse 6 was outside"),
        ("settings.safety.min_interval_s", 2.5, "pulse 2 was outside"),
        ("settings.safety.x_mm", [1.0, 2.0], "x_mm 0 is outside"),
        ("device.limits.max_intensity", 59.0, "the driver's limits"),
        ("device.max_intensity", 59.0, "beyond the stimulator"),
    ],
)
def test_verify_checks_every_pulse_against_its_limits_in_any_version(folder, key, value, message):
    edit_header(folder, "versions.closedloop", "0.0.1")
    edit_header(folder, key, value)
    assert message in verify(folder).difference


def test_a_measured_threshold_binds_the_pulses_of_later_stages(folder):
    found = json.dumps({"intensity": 35.0, "interval": [34, 36], "reliable": True, "pulses": 0})
    text = (folder / "events.jsonl").read_text("utf-8")  # its first stage result is the calibration's
    (folder / "events.jsonl").write_text(text.replace('"threshold":null', f'"threshold":{found}', 1), "utf-8")
    assert "171.4% of motor threshold" in verify(folder).difference


def test_a_reworded_log_line_verifies(folder, monkeypatch):
    text = (folder / "events.jsonl").read_text("utf-8")
    assert "the session has ended" in text
    (folder / "events.jsonl").write_text(text.replace("the session has ended", "that is all"), "utf-8")
    tell = Outbox.tell
    monkeypatch.setattr(Outbox, "tell", lambda self, kind, text: tell(self, kind, f"reworded: {text}"))
    assert verify(folder).decisions > 18
    assert verify(folder).ok


@pytest.mark.slow
def test_a_replay_stops_before_the_first_pulse_that_differs(original, folder, tmp_path):
    samples = np.fromfile(folder / "eeg.eeg", "<f4").reshape(-1, 8)
    samples[round(original.trials[2].onset * 1000) + np.arange(100), 0] += 500  # rejected, and so repeated
    samples.tofile(folder / "eeg.eeg")
    result = replay(folder, out=tmp_path / "out")
    assert (result.stop_reason, result.pulses, result.summary.accepted) == ("departed", 3, 2)
    assert "pulse 4 differs in target.orientation_deg" in result.summary.detail
    assert [trial.orientation_deg for trial in result.trials] == [t.orientation_deg for t in original.trials[:3]]
    assert (load_session(result.folder).summary, len(rows(result.folder))) == (result.summary, 3)
    assert verify(result.folder).ok
    done = cli("replay", folder)
    assert (done.returncode, "3 pulses" in done.stdout, "pulse 4 differs" in done.stderr) == (1, True, True)


@pytest.mark.parametrize(
    ("key", "value", "pulses", "message"),
    [
        ("settings.timing.jitter_s", 0.0, 1, "gives a pulse 2 that the session does not have then"),
        ("settings.safety.min_interval_s", 5.0, 1, "does not give the session's pulse 2"),
        ("settings.safety.max_pulses", 2, 2, "does not give the session's pulse 3"),
        ("settings.search.max_pulses", 9, 6, "the replay would go on"),
    ],
)
def test_a_replay_that_departs_never_gives_the_recorded_summary(folder, key, value, pulses, message):
    edit_header(folder, key, value)
    result = replay(folder)
    assert (result.stop_reason, result.pulses, len(result.trials)) == ("departed", pulses, pulses)
    assert message in result.summary.detail


def test_a_replay_of_a_killed_session_counts_its_pulse_in_flight(killed):
    result = replay(killed)
    assert (result.stop_reason, result.pulses, result.trials[-1].status) == ("interrupted", 5, "unconfirmed")


def test_the_fixed_sphere_gives_the_fields_of_the_one_that_mne_fits(monkeypatch):
    labels, sources_mm = ["C3", "Cz", "Fz", "O1", "T8", "P4"], head.source_grid_mm()[::40]
    fixed, (centre_mm, radius_mm) = head.lead_field(labels, sources_mm), head.sphere_mm()
    fitted = mne.make_sphere_model(centre_mm / 1e3, radius_mm / 1e3, verbose="error")
    monkeypatch.setattr(head, "conductor", lambda: fitted)
    assert np.linalg.norm(head.lead_field(labels, sources_mm) - fixed) < 0.01 * np.linalg.norm(fixed)


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="names a processor of that family")
@pytest.mark.parametrize(
    ("preset", "short"), [("tep-orientation", "search.max_pulses"), ("motor-network", "stages.1.pulses")]
)
def test_a_session_verifies_on_another_processor(preset, short, tmp_path):
    simulate(load_config(preset, {short: 3, "calibration.duration_s": 15}), out=tmp_path)
    done = cli("replay", tmp_path, "--verify", env=os.environ | {"OPENBLAS_CORETYPE": "Nehalem"})
    assert (done.returncode, done.stderr) == (0, "")
    assert "decisions are the same" in done.stdout
