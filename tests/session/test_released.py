"""What was released keeps working. Never edit the files in `released`, except to add to the contract.

Version 0.1.0 wrote all but `format2` there: `session` from `protocol.toml`, `search` and `trains` with `program.py`,
and `killed` with its daemon, which was killed while it waited for the third response. `budget.json` is from its ledger.
"""

import json
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest

import closedloop
from closedloop import InputError
from closedloop.core.errors import ClosedLoopError
from closedloop.engine.engine import Engine
from closedloop.session.resume import restore
from simulators.subject import VirtualSubject
from tests.contract import contract, pinned
from tests.processes import cli, rows
from tests.session.test_record import edit_header, resume

RELEASED = Path(__file__).parents[1] / "released"


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(RELEASED / "session", tmp_path / "session")


def test_no_public_name_flag_or_field_is_gone_or_newly_required():
    now = contract()
    for name, parts in pinned().items():
        assert [part for part in parts if not {part, part.replace("!", "")} & set(now[name])] == [], name
        known = {part.partition("(")[0] for part in parts}
        added = [part for part in now[name] if "!" in part and part not in parts]
        assert [part for part in added if "(" not in part or part.partition("(")[0] in known] == [], name


def test_every_public_name_is_pinned():
    known = pinned()
    new = [(name, part) for name, parts in contract().items() for part in parts if part not in known.get(name, ())]
    assert new == [], "run python -m tests.contract"


def test_a_program_written_against_the_release_prints_what_it_did(tmp_path, monkeypatch):
    monkeypatch.chdir(RELEASED)
    now, then = runpy.run_path("program.py")["main"](tmp_path), json.loads(Path("printed.json").read_bytes())
    np.testing.assert_allclose(now.pop("trials"), then.pop("trials"), rtol=1e-5)
    assert now.pop("result") == pytest.approx(then.pop("result"))
    assert now == then
    old, new = RELEASED / "search", tmp_path / "search"
    assert {path.name for path in old.iterdir()} <= {path.name for path in new.iterdir()}
    assert list(rows(old)[0]) == [name for name in rows(new)[0] if name in rows(old)[0]]
    assert set(json.loads((old / "summary.json").read_bytes())) <= set(json.loads((new / "summary.json").read_bytes()))


@pytest.mark.parametrize(("name", "pulses"), [("session", 3), ("search", 5), ("trains", 54), ("killed", 3)])
def test_a_session_of_the_release_opens_whole(name, pulses, tmp_path):
    folder = shutil.copytree(RELEASED / name, tmp_path / name)
    session = assert_opens_whole(folder)
    assert (session.header.format, session.header.versions["closedloop"]) == (1, "0.1.0")
    assert session.summary.pulses == pulses
    assert len(rows(folder)) == pulses - (name == "killed")
    assert len(session.epochs((-0.1, 0.0)).get_data()) == pulses
    assert closedloop.write_report(folder).stat().st_size and closedloop.export_bids(folder, tmp_path / "bids").exists()
    verdict = closedloop.verify(folder)
    assert (verdict.ok, verdict.decisions, "0.1.0" in verdict.not_derived) == (True, 0, True)


def assert_opens_whole(folder):
    """Every setting, result, cell and sample is as in its file. Returns the session."""
    session = closedloop.load_session(folder)
    assert holds(session.header.model_dump(mode="json"), json.loads((folder / "session.json").read_bytes()))
    if (folder / "summary.json").exists():
        assert holds(session.summary.model_dump(mode="json"), json.loads((folder / "summary.json").read_bytes()))
    for trial, row in zip(session.trials, rows(folder), strict=False):
        fields = trial.model_dump() | trial.values
        if "pulse_offsets_s" in row:
            onsets, targets = zip(*trial.each_pulse(), strict=True)
            listed = [np.array(row.pop(key).split(), float) for key in ("pulse_offsets_s", "pulse_intensities")]
            wanted = [np.subtract(onsets, onsets[0]), [each.intensity for each in targets]]
            np.testing.assert_allclose(listed, wanted, atol=1e-6)
            fields |= {
                "pulses": len(onsets),
                "test_pulse": 1 + np.abs(np.subtract(onsets, trial.onset)).argmin().item(),
            }
        for key, cell in row.items():
            value = fields.get(key)
            if isinstance(value, int | float):
                assert float(cell) == pytest.approx(float(value)), key
            else:
                assert cell == (value or "n/a"), key
    np.testing.assert_array_equal(session.read().ravel(), np.fromfile(folder / "eeg.eeg", "<f4"))
    return session


def holds(now, then):
    """Whether everything that was stored is still there."""
    if isinstance(then, dict):
        return all(key in now and holds(now[key], value) for key, value in then.items())
    if isinstance(then, list):
        return len(now) == len(then) and all(map(holds, now, then))
    return now == then


@pytest.mark.slow
def test_verify_says_that_it_did_not_derive_the_decisions_and_exits_0():
    done = cli("replay", RELEASED / "trains", "--verify")
    assert (done.returncode, "not derived again" in done.stdout) == (0, True)


def test_limits_are_judged_as_the_version_that_gave_the_pulses_meant_them(tmp_path):
    folder = shutil.copytree(RELEASED / "trains", tmp_path / "trains")
    header = json.loads((folder / "session.json").read_bytes())
    (folder / "session.json").write_text(json.dumps(header | {"rules": 2}))
    assert "130% of motor threshold may last 50 s" in closedloop.verify(folder).difference
    header["settings"]["safety"]["max_pulses"] = 53
    (folder / "session.json").write_text(json.dumps(header))
    assert "max_pulses is 53" in closedloop.verify(folder).difference


@pytest.mark.parametrize("again", [closedloop.replay, restore])
def test_a_setting_that_is_now_refused_does_not_run_again(again):
    with pytest.raises(InputError, match=r"opens and verifies.*max_percent_mt"):
        again(RELEASED / "killed")


def test_a_session_that_the_release_left_unfinished_is_resumed(tmp_path):
    folder = shutil.copytree(RELEASED / "killed", tmp_path / "killed")
    edit_header(folder, "settings.safety.max_percent_mt", 130.0)
    before = closedloop.load_session(folder)
    resume(folder)
    after = closedloop.load_session(folder)
    assert (after.trials[:2], after.summary.pulses, after.summary.stop_reason) == (before.trials[:2], 3, "stopped")
    assert (after.notes[0][1], closedloop.verify(folder).ok) == ("eyes open", True)


def test_a_session_of_the_release_replays_to_its_own_trials(folder):
    result = closedloop.replay(folder, out=folder.with_name("again"))
    assert result.stop_reason == "completed"
    for name in ("onset", "response", "phase_deg"):
        recorded = [float(row[name]) for row in rows(folder)]
        assert [getattr(trial, name) for trial in result.trials] == pytest.approx(recorded)
    assert closedloop.verify(result.folder).decisions > 10


def test_both_promises_fail_with_an_engine_that_does_nothing(folder, tmp_path, monkeypatch):
    monkeypatch.setattr(Engine, "step", lambda *_: [])
    with pytest.raises(ClosedLoopError):
        test_a_session_of_the_release_replays_to_its_own_trials(folder)
    with pytest.raises(TimeoutError):
        test_a_program_written_against_the_release_prints_what_it_did(tmp_path, monkeypatch)


class Impatient(VirtualSubject):
    """So that a session which never ends fails, and does not hang."""

    blocks = 0

    def read(self, n_samples):
        self.blocks += 1
        assert self.blocks < 1000
        return super().read(n_samples)


def test_a_protocol_and_a_calibration_of_format_1_give_a_session(folder):
    config = closedloop.load_config(RELEASED / "protocol.toml")
    stored = json.loads((folder / "session.json").read_bytes())["settings"]
    for name, table in config.model_dump(mode="json", include=set(stored) - {"seed"}).items():
        assert (
            stored[name].items() <= table.items()
            if isinstance(table, dict)
            else name == "stages" or stored[name] == table
        )
    reusing = closedloop.load_config(RELEASED / "protocol.toml", {"calibration.file": folder / "calibration.npz"})
    result = closedloop.simulate(reusing, subject=Impatient(reusing, seed=0), out=folder.with_name("next"))
    assert result.trials[0].onset < config.calibration.duration_s
    assert (
        closedloop.load_session(result.folder).calibration.rhythm == closedloop.load_session(folder).calibration.rhythm
    )


def test_each_file_of_a_newer_format_is_refused_by_name(folder):
    for name, old in (("session.json", '"format": 1'), ("../protocol.toml", "format = 1")):
        text = (RELEASED / "session" / name).read_text("utf-8")
        (folder / name).write_text(text.replace(old, old[:-1] + "9", 1), "utf-8")
    with np.load(folder / "calibration.npz") as archive:
        np.savez(folder / "newer.npz", **{**archive, "format": 9})
    for call in (
        lambda: closedloop.load_session(folder),
        lambda: closedloop.load_config(folder / "../protocol.toml"),
        lambda: closedloop.simulate(closedloop.load_config("mu-phase", {"calibration.file": folder / "newer.npz"})),
    ):
        with pytest.raises(InputError, match=r"format 9.*reads up to [12]"):
            call()
