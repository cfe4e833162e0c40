"""What version 0.2 stored opens whole. `released/format2/write.py` wrote it; never edit those files."""

import csv
import json
import re
import shutil
from collections import defaultdict
from typing import get_args

import numpy as np
import pytest
from click.testing import CliRunner

import closedloop
from closedloop.cli import commands
from closedloop.core.rest import CALIBRATION_FORMAT
from closedloop.core.toml import read_toml
from closedloop.core.validation import validate
from closedloop.protocol.config import CONFIG_FORMAT
from closedloop.protocol.loading import load_table
from closedloop.report.analyses.files import RESULT_FORMAT
from closedloop.session.earlier import with_earlier
from closedloop.session.header import RULES, SESSION_FORMAT
from closedloop.session.resources import read_rest, stored_resources
from drivers.ledger import Entry, FileLedger
from drivers.magventure import MagVentureSettings
from simulators.subject import VirtualSubject
from tests.processes import rows
from tests.released.format2.write import ANALYSIS
from tests.session.test_record import contents
from tests.session.test_released import RELEASED, assert_opens_whole, holds
from tests.session.test_resume import Killable

STORED = RELEASED / "format2"
THRESHOLD = 45.351604
HOT_SPOT_MM = (-2.713873, 0.081818)


@pytest.fixture
def stored(tmp_path, monkeypatch):
    monkeypatch.chdir(folder := shutil.copytree(STORED, tmp_path / "stored"))
    return folder


@pytest.fixture
def later_version(monkeypatch):
    """Which derives no decision again. A search's may turn on the last digits of another processor or library."""
    monkeypatch.setattr("closedloop.session.header.version", lambda package: "99.0")


def test_every_version_of_every_stored_format_has_a_fixture():
    kept = defaultdict(set)
    for name in ("session.json", "budget.json", "result.json"):
        for fields in (json.loads(path.read_bytes()) for path in RELEASED.rglob(name)):
            kept[name].add(fields["format"])
            kept["rules"].add(fields.get("rules", 1))
    for path in RELEASED.rglob("calibration.npz"):
        with np.load(path) as archive:
            kept["calibration"].add(int(archive["format"]))
    kept["protocol"] = {read_toml(path).get("format", 1) for path in RELEASED.rglob("*.toml")}
    newest = {
        "session.json": SESSION_FORMAT,
        "rules": RULES,
        "calibration": CALIBRATION_FORMAT,
        "protocol": CONFIG_FORMAT,
        "budget.json": max(get_args(Entry.model_fields["format"].annotation)),
        "result.json": RESULT_FORMAT,
    }
    wanted = {name: set(range(1, version + 1)) for name, version in newest.items()}
    assert kept == wanted, "add a tiny file of the new version to tests/released, and keep the old ones"


def test_no_fixture_holds_a_path_of_the_machine_that_wrote_it():
    texts = [path for path in RELEASED.rglob("*") if path.suffix in (".json", ".jsonl", ".toml", ".tsv", ".vhdr")]
    absolute = re.compile(rb'["= ](/\w+/|~/|[A-Z]:\\)')
    assert texts and [path for path in texts if absolute.search(path.read_bytes())] == []


def test_the_study_opens_whole(stored):
    session = assert_opens_whole(stored / "study")
    summary, best = session.summary, session.summary.best
    assert (session.header.format, session.header.versions["closedloop"]) == (2, "0.2.0")
    assert (summary.pulses, summary.accepted, summary.stop_reason, session.samples) == (17, 15, "completed", 11_050)
    assert [stage.name for stage in summary.stages] == ["calibration", "hot spot", "threshold", "sici"]
    assert (best.x_mm, best.y_mm) == pytest.approx(HOT_SPOT_MM, abs=1e-6)
    assert (best.doubt, len(session.estimates), summary.threshold.intensity) == (
        "too few trials",
        6,
        pytest.approx(THRESHOLD),
    )
    assert [result.stage for result in session.results] == [1, 2, 3, 4]
    assert (session.results[1].best, session.results[2].threshold) == (best, summary.threshold)
    medians = {each.name: each.median for each in summary.stages[3].conditions}
    assert medians == pytest.approx({"single": 421.68134, "pair": 172.35922})
    assert [trial.condition for trial in session.given_in(4)] == ["single", "pair", "pair", "single"]
    pair = [(onset, target.intensity) for onset, target in session.trials[12].each_pulse()]
    np.testing.assert_allclose(pair, [(19.524, 0.8 * THRESHOLD), (19.528, 1.2 * THRESHOLD)])
    np.testing.assert_array_equal(session.read(emg=True).ravel(), np.fromfile(stored / "study/emg.eeg", "<f4"))
    assert holds(
        session.calibration.model_dump(mode="json"), json.loads((stored / "study/calibration.json").read_bytes())
    )
    lead_field = stored_resources(session.header.settings, session.folder).lead_field
    assert (lead_field.channels, lead_field.gain.shape) == (("C3", "Cz"), (2, 12))


def test_the_interrupted_visit_opens_whole(stored):
    session = assert_opens_whole(stored / "killed")
    settings = session.header.settings
    assert (session.header.mode, settings.participant, settings.blind) == ("run", "P01", True)
    assert (session.summary.pulses, session.summary.stop_reason, session.notes[0][1]) == (3, "interrupted", "eyes open")
    assert [trial.condition for trial in session.trials] == ["pair", "single"]
    assert [trial.response for trial in session.trials] == pytest.approx([193.62247, 631.22908])
    assert settings.earlier.found.threshold.intensity == pytest.approx(THRESHOLD)


@pytest.mark.parametrize(
    ("name", "trials", "pairs", "reported"),
    [("study", 15, 2, ["hot spot", "45.4", "0.409"]), ("killed", 2, 1, ["interrupted", "pair"])],
)
def test_a_later_version_reports_exports_and_verifies_it(stored, later_version, name, trials, pairs, reported):
    before = contents(stored / name)
    verdict = closedloop.verify(name)
    assert (verdict.difference, "(0.2.0)" in verdict.not_derived, contents(stored / name)) == ("", True, before)
    page = re.sub("<script.*?</script>", "", closedloop.write_report(name).read_text("utf-8"), flags=re.S)
    assert [text for text in reported if text not in page] == []
    closedloop.export_bids(name, "bids")
    [table] = (stored / "bids/sub-P01").rglob("*_events.tsv")
    with table.open(encoding="utf-8") as file:
        exported = [row["condition"] for row in csv.DictReader(file, delimiter="\t") if row["response"] != "n/a"]
    assert (len(exported), exported.count("pair")) == (trials, pairs)


class Counting(VirtualSubject):
    """With the `position` that a bench reads."""

    position = 0

    def read(self, n_samples):
        self.position += n_samples
        return super().read(n_samples)


def test_a_later_version_resumes_the_visit_to_its_end(stored, later_version):
    folder, settings = stored / "killed", closedloop.load_session("killed").header.settings
    before = rows(folder)
    bench = Killable(stored / "unused", settings, Counting(settings), size=25).kill()
    bench.folder = folder
    shutil.rmtree("study")  # what it needs of the first visit is in its own record
    bench.resume().until(lambda: bench.engine.summary)
    session = closedloop.load_session(bench.kill().folder)
    assert (rows(folder)[:2], session.summary.pulses, session.summary.stop_reason) == (before, 6, "completed")
    assert sorted(trial.condition for trial in session.trials[2:]) == ["pair", "single"]
    doses = [target.intensity / THRESHOLD for trial in session.trials[2:] for _, target in trial.each_pulse()]
    assert sorted(doses) == pytest.approx([0.8, 1.2, 1.2])
    assert closedloop.verify(folder).difference == ""


@pytest.mark.parametrize(("protocol", "name"), [("study.toml", "study"), ("visit.toml", "killed")])
def test_a_protocol_means_what_it_did(stored, protocol, name):
    then = json.loads((stored / name / "session.json").read_bytes())["settings"]
    config = closedloop.load_config(protocol, {"earlier.session": then["earlier"]["session"]})
    now = with_earlier(config).model_dump(mode="json")
    for key in ("name", "participant", "blind", "stages", "safety", "target", "search", "threshold", "mep"):
        assert holds(now[key], then[key]), key


def test_a_new_session_starts_from_the_studys_findings_and_calibration(stored):
    config = with_earlier(closedloop.load_config("visit.toml", {"earlier.session": "study"}))
    found = config.earlier.found
    assert (found.participant, found.unit, config.safety.motor_threshold) == ("P01", "V/m", pytest.approx(THRESHOLD))
    assert (found.best.x_mm, found.best.y_mm) == pytest.approx(HOT_SPOT_MM, abs=1e-6)
    rest = read_rest(stored / "study")
    assert (rest.participant, rest.samples.shape) == ("P01", (1000, 3))
    reusing = {"calibration.file": "study", "stages": [{"kind": "calibration"}], "safety.patterns": []}
    result = closedloop.simulate(closedloop.load_config("study.toml", reusing), out="next")
    assert result.summary.duration_s < 1
    np.testing.assert_array_equal(read_rest(result.folder).samples, rest.samples)


def test_a_drivers_file_sets_the_same_limits():
    settings = validate(MagVentureSettings, load_table(STORED / "driver.toml", {}))
    limits, [pattern] = settings.limits, settings.limits.patterns
    assert (settings.port, settings.trigger.port) == ("COM3", "COM4")
    assert (limits.max_intensity, limits.motor_threshold, limits.max_pulses) == (85, 70, 30)
    assert (pattern.offsets_s, pattern.max_percent_mt, pattern.max_count) == ((0, 0.004), (80, 120), 4)


@pytest.mark.parametrize(
    ("path", "pulses", "patterns"),
    [("format2/budget.json", 17, {(0, 4000): 2}), ("budget.json", 5 + 1, {})],  # version 0.1's driver died armed
)
def test_a_drivers_budget_stays_spent(tmp_path, path, pulses, patterns):
    shutil.copy(RELEASED / path, copy := tmp_path / "magventure.json")
    ledger = FileLedger(copy, new_budget=False)
    assert (ledger.spent()[0], ledger.counts()) == (pulses, patterns)


def test_an_analysis_still_writes_every_file_key_column_and_array(stored):
    """Only users' programs read a result, so what they rely on is its names."""

    def names(folder):
        found = {
            (path.name, key)
            for path in folder.glob("*.tsv")
            for key in path.read_text("utf-8").split("\n")[0].split("\t")
        }
        with np.load(folder / "arrays.npz") as arrays:
            found |= {("arrays.npz", key) for key in arrays}
        return found | {("result.json", key) for key in json.loads((folder / "result.json").read_bytes())}

    done = CliRunner().invoke(commands, ["analyse", "pathways", "average.npy", *ANALYSIS, "--out", "again"])
    assert done.exit_code == 0, done.output
    assert names(stored / "result") - names(stored / "again") == set()
    modules = json.loads((stored / "again/result.json").read_bytes())["modules"]
    assert [module["peak_s"] for module in modules] == pytest.approx([0.04, 0.1])
