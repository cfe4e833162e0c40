"""Failures that labs have reported, each with its right result. Those that need real sockets are at the end."""

import multiprocessing
import signal
import sys
import threading
import time

import numpy as np
import pylsl
import pytest
import zmq

from closedloop import InputError, load_session, simulate
from closedloop.core.messages import Arm, Command, Describe, Description, DriverState, PulseReport
from closedloop.core.records import Marker
from closedloop.rig.probe import BreachError
from closedloop.service.children import stop_event
from closedloop.service.daemon import run_daemon
from closedloop.sources.lsl import MarkerInlet, find
from closedloop.wire.client import Client, NoAnswerError, ask
from closedloop.wire.codec import encode
from closedloop.wire.sockets import bind, connect, plain_socket
from tests.cli.test_cli import TERVO, assert_one_message
from tests.processes import cli, free_endpoint, wait_for
from tests.rigs import probing, rig, serving
from tests.subjects import Bench, Planted, Rhythmic, config, gated

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and pseudo-terminals")


def test_01_a_silent_sender_disarms_within_250_ms():
    bench = Bench().begin()
    bench.until(lambda: bench.trials)
    bench.run(0.24, send=False)
    assert not bench.armed
    assert not bench.rig.interlock.armed
    assert "stale EEG" in bench.said("disarmed")[0]


def test_04_no_decision_uses_a_window_across_20_missing_ms():
    bench = Bench(gated({"phase.patience_s": 0, "phase.amplitude_quantile": 0}), Rhythmic(), size=10).begin()
    bench.until(lambda: bench.fired)
    bench.run(1.0)
    bench.step(send=False)
    gap_s = bench.rig.now_s
    bench.until(lambda: len(bench.fired) == 2)
    assert bench.said("gap") == ["samples are missing (20 ms)"]
    assert bench.fired[1] > gap_s + 0.5


def test_05_uneven_blocks_at_125_hz_are_no_gap():
    bench, rng = (
        Bench(config({"onset.source": "driver"}), Planted(rate_hz=125.0), size=4).begin(),
        np.random.default_rng(0),
    )
    while bench.rig.now_s < 60:
        bench.size = int(rng.integers(1, 12))
        bench.step(shift_s=rng.uniform(0, 0.03))
    assert bench.said("gap") == []
    assert len(bench.fired) > 15


def test_06_stamps_that_step_back_and_forward_time_no_pulse():
    bench = Bench(subject=Planted(extra=["Trig1"])).begin()
    bench.until(lambda: bench.trials)
    bench.run(4, shift_s=-10)
    bench.command("arm")
    bench.run(4, shift_s=-10)
    assert len(bench.fired) == 1
    bench.run(2)
    bench.command("arm")
    bench.until(lambda: len(bench.trials) == 2)
    assert bench.said("gap") == ["the stamps stepped back (10000 ms)", "samples are missing (10000 ms)"]
    assert abs(bench.trials[1].onset_lag_ms) <= 1


@pytest.mark.slow
def test_07_a_rate_that_is_slightly_off_keeps_pulses_within_a_sample_for_an_hour():
    fixed = {"stages.1": {"kind": "stimulation", "measure": [], "pulses": 61}, "timing.interval_s": 60}
    subject = Planted()
    bench = Bench(config({**fixed, "onset.source": "driver", "safety.max_pulses": 99}), subject, size=100)
    subject.rate_hz = 1000.012  # declared as 1000
    bench.begin().until(lambda: bench.engine.summary)
    assert bench.fired[-1] > 3600
    assert np.abs([1000 * trial.onset for trial in bench.trials] - 1000.012 * np.array(bench.fired)).max() < 1


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_08_a_wrong_unit_is_refused_at_calibration(scale):
    with pytest.raises(InputError, match=r"eeg\.unit"):
        simulate(config(), subject=Planted(noise_uv=10 * scale))


def test_09_a_trigger_as_channel_0_stays_out_of_the_eeg():
    class First(Planted):
        def read(self, n_samples):
            return np.c_[np.full(n_samples, -8191999), self.inner.read(n_samples)]

        def stimulate(self, onset_s, target):
            self.inner.stimulate(onset_s, target)

    subject, settings = First(), config({"search.max_pulses": 5})
    subject.inner, subject.channels = Planted(), ["Trig1", *subject.channels]
    responses = [[trial.response for trial in simulate(settings, subject=each).trials] for each in (subject, Planted())]
    assert responses[0] == responses[1]


@pytest.mark.parametrize("cut", range(-1, 12))
def test_10_a_trigger_split_over_two_blocks_is_one_event(cut):
    bench = Bench(subject=Planted(extra=["Trig1"], lag_s=0.05)).begin()
    bench.until(lambda: bench.fired)
    edge = round((bench.fired[0] + 0.05) * 1000)
    bench.size = edge + cut - bench.subject.position
    bench.step()
    bench.size = 20
    bench.run(1)
    assert [(trial.onset_source, round(1000 * trial.onset)) for trial in bench.trials] == [("trigger", edge)]


@pytest.mark.parametrize("after_s", [0, 0.4])
def test_10_a_marker_before_or_after_its_eeg_is_one_event(after_s):
    bench = Bench(config({"eeg.marker_stream": "markers", "onset.marker": "TMS"})).begin()
    bench.until(lambda: bench.fired)
    bench.run(after_s)
    bench.rig.feed(Marker(stamp_s=bench.fired[0] + 0.05, text="TMS"))
    bench.run(1)
    assert [trial.onset_source for trial in bench.trials] == ["marker"]
    assert bench.trials[0].onset == pytest.approx(bench.fired[0] + 0.05, abs=0.0006)


@pytest.mark.parametrize("method", ["published", "matched"])
@pytest.mark.parametrize("value", [np.nan, 0.0, 3276.7])
def test_11_a_spoilt_channel_never_reaches_the_model(method, value):
    def run(spoilt):
        bench = Bench(config({"tep.method": method, "calibration.duration_s": 5, "search.max_pulses": 6})).begin()
        bench.until(lambda: bench.trials)
        bench.until(lambda: bench.engine.summary, change=spoilt and (lambda samples: samples[:, 5].fill(value)))
        return np.array([trial.response for trial in bench.trials if trial.accepted])

    spoilt = run(True)
    assert np.isfinite(spoilt).all()
    assert spoilt.max() < 1.5 * run(None).max()


def test_13_a_pulse_that_the_stimulator_ignored_is_not_learnt_from():
    """This one cannot say so itself: only the missing artefact shows it."""
    subject = Planted(artefact_uv=3000)
    bench = Bench(subject=subject).begin()
    services = bench.engine.services
    vars(services)["device"] = services.device.replace(confirms=False)
    bench.until(lambda: len(bench.trials) == 3)
    best, subject.artefact_uv, subject.size_uv = bench.run(0.1) or services.latest.best, 0, 0
    bench.run(5)
    assert [trial.status for trial in bench.trials] == ["delivered"] * 3 + ["unconfirmed"]
    assert (bench.trials[3].response, bench.armed) == (None, False)
    assert services.latest.best.orientation_deg == best.orientation_deg


@pytest.mark.paired
@pytest.mark.live
@posix
@pytest.mark.parametrize(
    ("kind", "status"), [("mtms", "refused"), ("magventure", "unconfirmed"), ("magstim", "refused")]
)
def test_13_a_recharging_stimulator_reports_no_delivery(kind, status):
    with rig(kind, serial=True) as (emulator, probe):
        probe.arm()
        emulator.faults.add("recharging")
        report = wait_for(lambda: not (report := probe.ask(probe.pulse(), PulseReport)).late and report)
        assert (report.status, emulator.fired) == (status, [])


@pytest.mark.paired
@pytest.mark.live
@posix
@pytest.mark.parametrize("kind", ["mtms", "magventure", "magstim"])
def test_14_no_pulse_at_the_old_intensity_when_the_new_one_is_refused(kind):
    with rig(kind) as (emulator, probe):
        probe.fires()
        emulator.faults.add("stubborn")
        probe.target = probe.target.replace(intensity=40)
        with pytest.raises(BreachError, match="device fault"):
            probe.arm()
        probe.refuses(probe.pulse())
        assert [target.intensity for _, target in emulator.fired] == [50]


def sender(processes, rate_hz=500, labels=("FC1", "Cz", "Pz")):
    process = processes.launch([sys.executable, "-m", "tests.senders", processes.stream, str(rate_hz), *labels])
    wait_for(lambda: "sending" in process.log.read_text())
    return process


@pytest.mark.paired
@posix
@pytest.mark.parametrize(("number", "cause"), [("SIGKILL", "lost"), ("SIGSTOP", "stale")])
def test_01_a_sender_that_exits_or_is_suspended_and_returns(processes, number, cause):
    first = sender(processes)
    processes.driver()
    processes.daemon()
    processes.begin()
    first.send_signal(getattr(signal, number))
    assert cause in wait_for(lambda: processes.client.status().disarm_reason)
    wait_for(lambda: processes.client.status().signal.problem)
    first.send_signal(signal.SIGCONT) if number == "SIGSTOP" else sender(processes)
    wait_for(lambda: not processes.client.status().signal.problem)
    assert not wait_for(processes.client.status).armed
    processes.arm()


@pytest.mark.paired
def test_02_the_sender_may_start_later_but_not_return_changed(processes):
    processes.driver()
    processes.daemon()
    wait_for(lambda: processes.client.status().state == "connecting")
    current = sender(processes)
    processes.begin()
    for change, said in (
        ({"rate_hz": 250}, "at 250 Hz, not 500 Hz"),
        ({"labels": ["FC1", "Cz", "Oz"]}, "other channels"),
    ):
        current.kill()
        current = sender(processes, **change)
        warning = wait_for(lambda said=said: [each for each in processes.client.status().warnings if said in each])
        assert processes.stream in warning[0]
        assert not processes.client.status().armed


@pytest.mark.paired
def test_03_two_matching_streams_are_both_listed(processes):
    senders = [sender(processes), sender(processes)]
    processes.driver()
    done = cli("run", TERVO, "--out", processes.out, *processes.settings())
    assert_one_message(done, "more than one stream")
    assert all(f"source '{each.pid}'" in done.stderr for each in senders)


@pytest.mark.paired
@pytest.mark.live
def test_10_a_marker_that_is_not_utf_8_is_kept():
    outlet = pylsl.StreamOutlet(pylsl.StreamInfo("latin", "Markers", 1, 0, "string", "latin"))
    inlet = MarkerInlet(wait_for(lambda: find("latin", "")[0]))
    inlet.open()
    outlet.push_sample(["Reiz ü".encode("latin-1")])
    assert [marker.text for marker in wait_for(inlet.read)] == ["Reiz \\xfc"]


def daemon_with_driver(stream, endpoint, folder):
    stop = stop_event()
    with serving("simulated", {}) as driver:
        settings = {"eeg.stream": stream, "console.endpoint": endpoint, "driver.endpoint": driver, "eeg.wait_s": 60}
        run_daemon(config(settings), folder, stop)


@posix
def test_12_fifty_stops_while_the_source_is_gone(processes):
    forks = multiprocessing.get_context("forkserver")
    forks.set_forkserver_preload([__name__])
    for turn in range(5):
        source, endpoints = sender(processes), [free_endpoint() for _ in range(10)]
        folders = [processes.folder / f"{turn}-{number}" for number in range(10)]
        daemons = [
            forks.Process(target=daemon_with_driver, args=(processes.stream, *own))
            for own in zip(endpoints, folders, strict=True)
        ]
        try:
            for daemon in daemons:
                daemon.start()
            for endpoint in endpoints:
                wait_for(lambda endpoint=endpoint: Client(endpoint).status().state == "ready")
            source.send_signal(signal.SIGSTOP if turn == 0 else signal.SIGKILL)
        finally:
            for daemon in daemons:
                daemon.terminate()
                time.sleep(0.03)  # so that each is caught at another point of its reconnecting
            for daemon in daemons:
                daemon.join(30)
            source.kill()
        assert [daemon.exitcode for daemon in daemons] == [0] * 10
        assert {load_session(folder).summary.stop_reason for folder in folders} == {"stopped"}


@pytest.mark.paired
def test_15_an_arm_sent_while_the_receiver_is_down_does_not_arm_it(processes):
    sender(processes)
    deadline_s = pylsl.local_clock() + 2
    with plain_socket(zmq.DEALER) as to_daemon, plain_socket(zmq.DEALER) as to_driver:
        # Unlike ours, these sockets keep a message until somebody listens.
        to_daemon.connect(processes.daemon_endpoint)
        to_driver.connect(processes.driver_endpoint)
        to_daemon.send(encode(Command(action="arm", deadline_s=deadline_s)))
        to_driver.send(encode(Arm(token="guess", deadline_s=deadline_s + 60)))
        assert processes.console("arm").returncode == 1
        processes.driver()
        processes.daemon()
        assert (to_daemon.recv_json()["ok"], to_driver.recv_json()["armed"]) == (False, False)
    assert not wait_for(lambda: (status := processes.client.status()).state == "ready" and status).armed


@pytest.mark.paired
def test_16_a_client_times_out_on_a_server_that_restarts_and_recovers(processes):
    def swallow():
        with bind(plain_socket(zmq.ROUTER), processes.daemon_endpoint, "daemon") as socket:
            socket.recv_multipart()

    server = threading.Thread(target=swallow)
    server.start()
    with pytest.raises(NoAnswerError):
        processes.client.status()
    server.join()
    processes.daemon()
    assert wait_for(processes.client.status).state == "connecting"


def test_17_a_stalled_console_holds_nothing_up_and_a_late_one_sees_the_present(processes):
    sender(processes)
    processes.driver()
    processes.daemon()
    processes.begin()
    with connect(plain_socket(zmq.DEALER), processes.daemon_endpoint) as stalled:
        stalled.rcvhwm = 1
        for _ in range(300):
            stalled.send(encode(Command(action="status")))
        wait_for(lambda: Client(processes.daemon_endpoint).status().pulses >= 5)
        status = wait_for(Client(processes.daemon_endpoint).status)
    assert (status.armed, status.signal.gaps) == (True, 0)
    assert status.trials[-1].attempt >= 4


@pytest.mark.paired
def test_18_a_wrong_or_unlisted_key_is_refused_and_the_client_says_so(processes):
    ours, theirs = processes.folder / "ours", processes.folder / "theirs"
    for folder, names in ((ours, ["desk", "gone"]), (theirs, ["desk"])):
        assert cli("keys", folder, *names).returncode == 0
    assert_one_message(cli("keys", ours, "desk"), "never overwritten")
    (ours / "rig/allowed/gone.key").unlink()
    sender(processes)
    processes.driver("--keys", ours / "rig")
    processes.daemon({"console.keys": ours / "rig", "driver.keys": ours / "rig"})
    client = Client(processes.daemon_endpoint, processes.driver_endpoint, keys=str(ours / "desk"))
    wait_for(lambda: client.status().state == "ready")
    for keys in (ours / "gone", theirs / "desk", ""):
        assert_one_message(processes.console("arm", "--keys", keys), "refused the connection", 1)
    assert not wait_for(client.status).armed
    processes.client = client
    processes.arm()
    assert client.disarm() == ["driver", "daemon"]


@pytest.mark.paired
@pytest.mark.live
def test_an_oversized_message_is_dropped_and_the_driver_goes_on():
    with serving("simulated", {}) as endpoint, probing(endpoint) as probe:
        probe.arm()
        token = probe.state().token
        with connect(plain_socket(zmq.DEALER), endpoint) as socket:
            socket.send(b'{"v":1,"type":"disarm","reason":"%s"}' % (b"x" * 2_000_000))
            assert ask(endpoint, Describe(), Description, 5).held
            assert not socket.poll(200)
        for frame in (
            b'{"v":1,"type":"disarm","reason":"\\ud800"}',
            b'{"v":1,"type":"arm","\\ud800":1}',
            b"[" * 99_999,
        ):
            probe.send(frame)
        assert probe.ask(probe.heartbeat(), DriverState).token.split("-")[0] == token.split("-")[0]
