"""What was released keeps working. Never edit the files in `released`, except to add to the contract."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import closedloop
from closedloop import InputError
from tests.contract import contract, pinned
from tests.processes import rows

RELEASED = Path(__file__).with_name("released")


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
    assert set(contract()) <= set(pinned()), "run python -m tests.contract"


def test_a_session_of_format_1_opens_whole(folder, tmp_path):
    session, stored = closedloop.load_session(folder), json.loads((folder / "summary.json").read_bytes())
    assert stored.items() <= session.summary.model_dump(mode="json").items()
    assert [trial.onset for trial in session.trials] == pytest.approx([float(row["onset"]) for row in rows(folder)])
    assert [trial.response for trial in session.trials] == pytest.approx(
        [float(row["response"]) for row in rows(folder)]
    )
    np.testing.assert_array_equal(session.read().ravel(), np.fromfile(folder / "eeg.eeg", "<f4"))
    assert (session.header.format, len(session.epochs((-0.1, 0.1)).get_data())) == (1, 3)
    assert closedloop.replay(folder).pulses == 3
    assert closedloop.write_report(folder).stat().st_size and closedloop.export_bids(folder, tmp_path / "bids").exists()


def test_a_protocol_and_a_calibration_of_format_1_give_a_session(folder):
    config = closedloop.load_config(RELEASED / "protocol.toml")
    stored = json.loads((folder / "session.json").read_bytes())["settings"]
    for name, table in config.model_dump(mode="json", exclude={"seed"}).items():
        assert (
            stored[name].items() <= table.items()
            if isinstance(table, dict)
            else name == "stages" or stored[name] == table
        )
    reusing = closedloop.load_config(RELEASED / "protocol.toml", {"calibration.file": folder / "calibration.npz"})
    result = closedloop.simulate(reusing, out=folder.with_name("next"))
    assert result.trials[0].onset < config.calibration.duration_s
    assert (
        closedloop.load_session(result.folder).calibration.rhythm == closedloop.load_session(folder).calibration.rhythm
    )


def test_each_file_of_a_newer_format_is_refused_by_name(folder):
    for name, old in (("session.json", '"format": 1'), ("../protocol.toml", "format = 1")):
        text = (RELEASED / "session" / name).read_text("utf-8")
        (folder / name).write_text(text.replace(old, old[:-1] + "2", 1), "utf-8")
    with np.load(folder / "calibration.npz") as archive:
        np.savez(folder / "newer.npz", **{**archive, "format": 2})
    for call in (
        lambda: closedloop.load_session(folder),
        lambda: closedloop.load_config(folder / "../protocol.toml"),
        lambda: closedloop.simulate(closedloop.load_config("mu-phase", {"calibration.file": folder / "newer.npz"})),
    ):
        with pytest.raises(InputError, match=r"format 2.*reads up to 1"):
            call()
