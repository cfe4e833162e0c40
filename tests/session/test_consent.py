"""A session runs no code that came with it, unless the user says so."""

import shutil
import sys

import pytest

import closedloop
from closedloop import InputError, load_session, replay, simulate, verify
from closedloop.session.resume import restore
from tests.processes import cli
from tests.session.test_record import edit_header
from tests.subjects import Planted, config

CODE = """
from pathlib import Path
Path({mark!r}).touch()

class Size:
    window_s = (0.0, 0.05)
    def measure(self, window):
        return float(window.channel("FC1").max())
"""
MADE = []


def factory():
    MADE.append("factory")


class NoWindow:
    def __init__(self):
        MADE.append("NoWindow")

    def measure(self, text):
        return len(text)


def stages(name):
    return [{"kind": "stimulation", "measure": [name], "pulses": 2}]


@pytest.fixture
def mark(tmp_path, monkeypatch):
    """The file that the code makes when it runs. The working folder is on Python's path, as with `python -m`."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    yield tmp_path / "ran"
    for name in [name for name in sys.modules if name.partition(".")[0] in ("theirs", "lab_code")]:
        del sys.modules[name]


@pytest.fixture
def theirs(tmp_path, mark, monkeypatch):
    """A session that was made on another computer, and unpacked here with its code."""
    folder = tmp_path / "theirs"
    folder.mkdir()
    for path in (folder / "own.py", tmp_path / "lab_code.py"):
        path.write_text(CODE.format(mark=str(mark)))
    with monkeypatch.context() as elsewhere:
        elsewhere.setenv("CLOSEDLOOP_STATE", str(tmp_path / "their state"))
        simulate(config({"stages": stages("theirs/own.py:Size")}), subject=Planted(), out=folder)
    mark.unlink()
    return folder


def resume(folder):
    edit_header(folder, mode="run")
    text = (folder / "events.jsonl").read_text("utf-8").splitlines(keepends=True)
    (folder / "commands.jsonl").write_text("".join(line for line in text if '"type":"pulse",' in line), "utf-8")
    (folder / "events.jsonl").write_text("".join(text[:-1]), "utf-8")
    (folder / "summary.json").unlink()
    restore(folder)


WAYS = {
    "verify": verify,
    "replay": replay,
    "another seed": lambda folder: replay(folder, seed=1),
    "its own settings": lambda folder: replay(folder, load_session(folder).header.settings),
    "resume": resume,
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("home", ["theirs/own.py", "{}/own.py", "{}/../lab_code.py", "theirs.own", "lab_code"])
def test_a_file_that_came_with_a_session_is_not_imported(theirs, mark, home, way):
    edit_header(theirs, "settings.stages", stages(f"{home.format(theirs)}:Size"))
    with pytest.raises(InputError, match="--trust-code"):
        WAYS[way](theirs)
    assert not mark.exists()


@pytest.mark.slow
def test_the_command_line_asks_too_and_consent_holds_for_one_command(theirs, mark):
    for more in (["--verify"], ["--set", "timing.jitter_s=0"]):
        done = cli("replay", theirs, *more)
        assert (done.returncode, "--trust-code" in done.stderr, mark.exists()) == (2, True, False)
    assert (cli("replay", theirs, "--verify", "--trust-code").returncode, mark.exists()) == (0, True)
    for seed in (None, 1):
        assert replay(theirs, seed=seed, out=f"again-{seed}", trust_code=True).pulses
    with pytest.raises(InputError, match="--trust-code"):
        verify(theirs)


def test_reading_a_session_imports_nothing(theirs, mark):
    assert len(load_session(theirs).epochs((-0.01, 0.01)).get_data()) == 2
    closedloop.write_report(theirs)
    closedloop.export_bids(theirs, "bids")
    with pytest.raises(InputError, match="less than 10 s"):
        simulate(config(), from_session=theirs)
    edit_header(theirs, "versions.closedloop", "0.0.1")
    assert (verify(theirs).ok, mark.exists()) == (True, False)


@pytest.mark.parametrize("home", ["lab_code.py", "lab_code"])
def test_a_labs_own_session_verifies_as_before(tmp_path, mark, home):
    code = tmp_path / "lab_code.py"
    code.write_text(CODE.format(mark=str(mark)))
    simulate(config({"stages": stages(f"{home}:Size")}), subject=Planted(), out="sessions/own")
    sys.modules.pop("lab_code", None)
    code.write_text(code.read_text() + "# edited since\n")
    assert verify(shutil.move("sessions/own", "archive")).decisions > 5


def test_a_module_that_the_lab_has_installed_needs_no_consent(theirs, mark, tmp_path_factory, monkeypatch):
    site = tmp_path_factory.mktemp("site")
    shutil.move("lab_code.py", site)
    monkeypatch.syspath_prepend(site)
    edit_header(theirs, "settings.stages", stages("lab_code:Size"))
    assert (verify(theirs).ok, mark.exists()) == (True, True)


@pytest.mark.parametrize("name", ["os:mkdir", "zipfile:ZipFile", f"{__name__}:factory", f"{__name__}:NoWindow"])
def test_only_a_gate_or_a_measure_is_ever_called(theirs, tmp_path, name):
    edit_header(theirs, "settings.stages", stages(name))
    edit_header(
        theirs, "settings.plugins.options", {"mkdir": {"path": "made"}, "ZipFile": {"file": "made", "mode": "w"}}
    )
    with pytest.raises(InputError, match="is not a measure"):
        replay(theirs, trust_code=True)
    assert (MADE, (tmp_path / "made").exists()) == ([], False)
