"""What other programs get from a running daemon: the client's records and samples, and the LSL markers."""

import json

import numpy as np
import pylsl
import pytest

import closedloop
from closedloop.report.evoked import Evoked
from closedloop.web.follower import Follower
from tests.processes import wait_for


@pytest.mark.may_stall
def test_the_client_follows_a_session_and_the_markers_give_its_pulses(processes):
    name = f"markers-{processes.stream[6:-1]}"
    settings = {"markers.stream": name, "simulation.rate_hz": 5000, "search.max_pulses": 4, "search.count": "pulses"}
    processes.lab(settings)
    daemon, client = processes.daemon(settings), closedloop.Client(processes.daemon_endpoint, processes.driver_endpoint)
    [found] = pylsl.resolve_byprop("name", name, timeout=60)
    inlet = pylsl.StreamInlet(found)
    inlet.open_stream(30)
    wait_for(lambda: client.status().state == "ready")
    client.note("a\tb")
    assert client.set("timing.jitter_s", 0.01).settings["timing.jitter_s"] == 0.01
    assert client.mark_bad("O1").signal.bad_channels == ["O1"]
    assert client.mark_bad("o1", bad=False).signal.bad_channels == []
    with pytest.raises(closedloop.DeniedError, match="no second stream"):
        client.read(0, 10, emg=True)
    assert client.read(10**15, 10**16).shape == (0, 66)
    processes.begin()
    wait_for(lambda: client.news().samples > 12_000)
    samples, follower = client.read(7, 12_000), Follower(client)  # more than one message holds
    wait_for(lambda: follower.turn() or follower.session.summary.stop_reason != "interrupted")
    markers = list(iter(lambda: inlet.pull_sample(0.2), (None, None)))
    assert daemon.wait(60) == 0

    session = closedloop.load_session(processes.out)
    np.testing.assert_array_equal(samples, session.read(7, 12_000))
    for part in ("trials", "events", "estimates", "summary", "bad_channels", "calibration"):
        assert getattr(follower.session, part) == getattr(session, part)
    evoked = Evoked(session)
    evoked.catch_up(session, ended=True)
    np.testing.assert_allclose(follower.evoked.latest, evoked.latest)

    said = [(json.loads(text), stamp_s) for [text], stamp_s in markers]
    assert [fields["type"] for fields, _ in said] == ["stage"] * 2 + ["pulse"] * 4 + ["end"]
    journal = map(json.loads, (processes.out / "events.jsonl").read_text().splitlines())
    fired_s = [entry["fired_s"] for entry in journal if entry.get("fired_s")]
    given = [trial for trial in session.trials if trial.given]
    for (fields, stamp_s), trial, at_s in zip(said[2:6], given, fired_s, strict=True):
        assert (fields["attempt"], fields["orientation_deg"], stamp_s) == (trial.attempt, trial.orientation_deg, at_s)
