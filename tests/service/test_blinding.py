"""A blind session shows the same whichever condition a pulse has, and its record keeps everything."""

import json
import re
import urllib.request

import pylsl
import pytest
from click.testing import CliRunner

import closedloop
from closedloop.blinding.screen import screen_of
from closedloop.cli import commands
from closedloop.console.view import lines
from closedloop.core.records import Event, Trial
from closedloop.engine.status import snapshot
from closedloop.protocol.loading import preset_names
from closedloop.protocol.resolve import resolve
from closedloop.service.archive import Archive
from closedloop.service.markers import MarkerPublisher
from closedloop.service.right_of_way import RightOfWay
from closedloop.session.header import Header
from closedloop.wording import describe
from tests.processes import rows, wait_for
from tests.subjects import Bench, Muscle, Rhythmic, gated, mep_study

SECRETS = re.compile(r"sham\b|verum|placebo|phase_(condition|target)|trough\b|\b(37|53)\.25", re.IGNORECASE)
VERUM = {"name": "verum", "target": {"intensity": 53.25, "x_mm": 3}}
PLACEBO = {"name": "placebo", "target": {"intensity": 37.25, "x_mm": -3}}


def header_of(bench):
    engine = bench.engine
    return Header(
        mode="run", started="", seed=7, stream=engine.feed.stream, device=engine.services.device, settings=engine.config
    )


def shown(settings, subject, folder):
    """All that leaves the engine for consoles, logs and markers, and the trials as they are recorded."""
    bench, screen, seen = Bench(settings, subject, size=50), screen_of(settings), []
    archive = Archive(folder, header_of(bench), RightOfWay(), ())
    markers, step = MarkerPublisher(lambda text, at_s: seen.append(text), screen), bench.engine.step

    def watched(now_s, item):
        outputs = step(now_s, item)
        markers.follow(now_s, item, outputs)
        archive.follow(now_s, item, outputs)
        records = [screen.record(each) for each in outputs if isinstance(each, Trial | Event)]
        status = screen.status(snapshot(bench.engine, now_s))
        seen.extend([*map(describe, filter(None, records)), status.model_dump_json()])
        return outputs

    bench.engine.step = watched
    bench.begin().until(lambda: bench.engine.summary)
    (folder / "eeg.eeg").touch()
    return [*seen, archive.news(0).model_dump_json(exclude={"run"})], bench.trials


class Deaf(Muscle):
    """Its response does not depend on the pulse, so whatever differs between two sessions is a leak."""

    def stimulate(self, onset_s, target):
        super().stimulate(onset_s, target.replace(intensity=50))


@pytest.mark.parametrize("blind", [True, False])
def test_two_sessions_with_swapped_conditions_show_the_same(tmp_path, blind):
    def run(conditions, sham, name):
        stage = {"kind": "stimulation", "name": name, "measure": ["mep"], "pulses": 4, "conditions": conditions}
        settings = mep_study([stage, stage | {"sham": sham}], {"blind": blind, "name": name})
        return shown(settings, Deaf(), tmp_path)

    (one, trials), (other, swapped) = run([VERUM, PLACEBO], 0, "verum"), run([PLACEBO, VERUM], 0, "placebo")
    assert len(trials) == 8 and all(a.condition != b.condition for a, b in zip(trials, swapped, strict=True))
    assert (one == other) == blind
    assert any(re.search(r"pulse 1 at a hidden place, intensity hidden: [\d.]+$", text) for text in one) == blind


def test_neither_phase_nor_sham_is_shown_and_a_shared_dose_is(tmp_path):
    overrides = {"phase.target_deg": [0, 180], "stages.1.sham": 0.5, "stages.1.name": "trough", "blind": True}
    seen, trials = shown(gated(overrides, pulses=4), Rhythmic(), tmp_path)
    assert {(trial.values["phase_condition"], trial.values["sham"]) for trial in trials} == {
        (phase, sham) for phase in (0, 180) for sham in (0, 1)
    }
    *live, news = seen
    assert not [text for text in live if SECRETS.search(text) or re.search(r'"phase_deg":\d|phase \d', text)]
    statuses = [status for status in map(json.loads, filter(lambda text: text[0] == "{", live)) if "dose" in status]
    assert {status["dose"]["next"] for status in statuses} == {60, None}
    assert not any(status["levels"] or "phase" in status["waiting_for"] for status in statuses)
    news = json.loads(news)
    assert news["records"][-1]["phase"] == [] and news["header"]["seed"] == 0
    assert not any(stage["sham"] or stage["when"] for stage in news["header"]["settings"]["stages"])


def test_the_highest_dose_stays_in_view_and_refusals_name_no_condition():
    stage = {"kind": "stimulation", "measure": ["mep"], "pulses": 4, "conditions": [VERUM, PLACEBO]}
    bench = Bench(mep_study([stage], {"blind": True}), Muscle()).begin()
    screen = screen_of(bench.engine.config)
    text = "\n".join(line.plain for line in lines(screen.status(snapshot(bench.engine, 0))))
    assert "next dose: hidden (blind)" in text and "highest dose: 53.25 V/m" in text
    bench.command("set", "timing.interval_s=0.2")
    [denial] = bench.said("denied")
    assert "verum" in denial and "verum" not in screen.text(denial)
    assert screen.text("pulse 3 was refused: intensity 37.25 is too high").startswith("pulse 3 was refused: see the")
    for harmless in ("driver: the daemon's heartbeat was lost", "stale EEG: the newest sample is 0.52 s old"):
        assert screen.text(harmless) == harmless


def test_a_contraction_stays_in_view_since_no_condition_can_change_it():
    stage, overrides = {"kind": "stimulation", "measure": ["mep"], "pulses": 2}, {"mep.contraction_uv": [50, 150]}
    with pytest.raises(closedloop.InputError, match="cannot differ between conditions"):
        mep_study([stage | {"conditions": [{"name": "a", "mep": {"contraction_uv": [10, 20]}}]}], overrides)
    bench = Bench(mep_study([stage], overrides | {"blind": True}), Muscle()).begin()
    bench.run(2)
    status = screen_of(bench.engine.config).status(snapshot(bench.engine, 0))
    assert status.waiting_for == "a steady contraction of 50 to 150 µV" and len(status.levels) == 1


@pytest.mark.parametrize("preset", preset_names())
def test_every_preset_has_a_blind_header_that_a_console_can_read(preset):
    settings = closedloop.load_config(preset, {"blind": True})
    header = header_of(Bench()).replace(settings=settings)
    seen = Header.model_validate(screen_of(settings).header(header)).settings
    assert len(seen.stages) == len(settings.stages) and not seen.gates and seen.seed is None
    assert [each.where == "search" for each in seen.stages] == [
        each.where == "search" and "phase_deg" not in settings.search.parameters for each in settings.stages
    ]


@pytest.mark.parametrize(("levels", "name"), [([20, 40], ""), ([20], "closedloop-erd")])
def test_feedback_is_published_only_if_it_tells_no_condition(levels, name):
    [preset] = [each for each in preset_names() if "erd" in closedloop.load_config(each).gates]
    settings = closedloop.load_config(preset, {"blind": True, "erd.levels_percent": levels, "erd.fixed_delays_s": []})
    assert screen_of(settings).feedback_stream(resolve(settings)) == name


def test_simulate_prints_no_result_by_condition_and_records_them(tmp_path):
    settings = ["blind=true", "calibration.duration_s=15", "stages.1.pulses=4", "phase.target_deg=[0, 180]"]
    arguments = ["simulate", "mu-phase", "--out", str(tmp_path), *(f"--set={each}" for each in settings)]
    output = CliRunner().invoke(commands, arguments, catch_exceptions=False).output
    assert "4 pulses" in output and not re.search(r"phase (0|180)|locking", output)
    assert {hit.condition for hit in closedloop.load_session(tmp_path).summary.phase} == {"0", "180"}


@pytest.mark.paired
@pytest.mark.may_stall
def test_real_processes_show_no_condition(processes):
    protocol, name = processes.folder / "placebo.toml", f"markers-{processes.stream[6:-1]}"
    protocol.write_text(
        'extends = "mep-hotspot"\nblind = true\n[[stages]]\nkind = "stimulation"\nname = "verum or placebo"\n'
        'measure = ["mep"]\npulses = 40\nsham = 0.5\ntarget.intensity = 60\nconditions = [\n'
        '{name = "verum", target.intensity = 53.25}, {name = "placebo", target.intensity = 37.25}]\n'
        '[[stages]]\nkind = "stimulation"\npulses = 1\ntarget.intensity = 60\n'
    )
    processes.lab({"markers.stream": name}, protocol)
    daemon = processes.daemon({"markers.stream": name}, protocol)
    web = processes.start(
        "web", "--no-browser", "--daemon", processes.daemon_endpoint, "--driver", processes.driver_endpoint
    )
    inlet = pylsl.StreamInlet(pylsl.resolve_byprop("name", name, timeout=90)[0])
    inlet.open_stream(30)
    address = wait_for(lambda: re.search(r"http\S+", web.log.read_text()))[0]

    def fetch(route):
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(address + route) as response:
            return response.read().decode()

    processes.begin()
    processes.run_until(lambda: sum(trial.given for trial in processes.client.status().trials) >= 4)
    wait_for(lambda: "pulse 3" in fetch("panels"))
    seen = [fetch("status"), fetch("panels"), processes.client.command("pause").model_dump_json()]
    news = processes.client.news()
    seen += [news.model_dump_json(include={"records"}), json.dumps(news.header).replace('"sham": 0.0', "")]
    processes.client.command("stop")
    markers = [text for [text], _ in iter(lambda: inlet.pull_sample(0.2), (None, None))]
    assert daemon.wait(60) == 0 and sum('"pulse"' in text for text in markers) >= 4
    assert not [found for text in [*seen, *markers, daemon.log.read_text()] if (found := SECRETS.search(text))]
    assert "highest dose: 60 V/m" in seen[0] and "could not be made" not in web.log.read_text()
    given = {(row["condition"], float(row["sham"])) for row in rows(processes.out) if row["status"] == "delivered"}
    assert len(given) == 4 and "verum" in closedloop.write_report(processes.out).read_text(encoding="utf-8")
