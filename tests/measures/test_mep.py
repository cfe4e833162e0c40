import mne
import numpy as np
import pytest
from scipy.io import loadmat

from closedloop import Target, load_config, load_session, simulate, verify
from closedloop.core.channels import Stream
from closedloop.measures.mep.amplitude import Mep
from closedloop.stages.epoch import Epoch
from simulators.subject import VirtualSubject
from tests.subjects import column, gated


def measure(trace, rate_hz, zero, settings=()):
    config = load_config("mu-phase", dict(settings))
    stream = Stream.from_labels("emg", rate_hz, ["EMG"])
    return Mep(config.mep, stream).measure(Epoch(np.asarray(trace)[None], stream, zero), config.mep)


@pytest.mark.parametrize("name", ["ID01", "ID10_1"])
def test_amplitude_and_latency_agree_with_mepfeatx(data, name):
    sweeps = loadmat(data / f"mep/mepfeatx/{name}.mat")["meps"].T
    theirs = np.genfromtxt(data / f"mep/mepfeatx/{name}_features.csv", delimiter=",", names=True)
    clear = theirs["Amplitude"] > 100
    ours = [measure(sweep, 3000, 150, {"mep.baseline_s": [-0.05, -0.002]}).values for sweep in sweeps[clear]]
    assert np.median(abs([each["mep_uv"] for each in ours] / theirs["Amplitude"][clear] - 1)) < 0.03
    assert np.median(abs([each["mep_latency_ms"] for each in ours] - theirs["Latency"][clear])) < 1.0


def test_raw_emg_with_artefact_and_hum(data):
    folder = data / "mep/cunningham"
    raw = mne.io.read_raw_brainvision(folder / "Example Data 1.vhdr", verbose="error")
    trace = 1e6 * raw.get_data("RFDI")[0]
    pulses = [round(5000 * each["onset"]) for each in raw.annotations if each["description"].endswith("S255")]
    found = [measure(trace, 5000, pulse) for pulse in pulses]
    large = [each.values for each in found if each.values["mep_uv"] > 200]
    assert len(found) == 20
    assert sum(not each.rejection for each in found) >= 18
    assert len(large) >= 5
    assert all(18 < each["mep_latency_ms"] < 30 for each in large)
    # Half a second earlier there is only hum, which must not pass for an MEP.
    assert np.median([measure(trace, 5000, pulse - 2500).values["mep_uv"] for pulse in pulses]) < 50


@pytest.mark.parametrize("mains_hz", [50, 60])
def test_hum_is_no_preactivation_but_a_tense_muscle_is(mains_hz):
    time_s, rng = np.arange(-1000, 1000) / 5000, np.random.default_rng(0)
    trace = 300 + 80 * np.sin(2 * np.pi * mains_hz * time_s + 1) + rng.normal(0, 1, 2000)
    trace += 250 * np.sin(2 * np.pi * np.clip((time_s - 0.023) / 0.012, 0, 1))
    relaxed = measure(trace, 5000, 1000)
    assert relaxed.response == pytest.approx(500, abs=8)
    assert relaxed.values["mep_latency_ms"] == pytest.approx(23, abs=0.4)
    assert "pre-activation" in measure(trace + rng.normal(0, 30, 2000), 5000, 1000).rejection


@pytest.mark.slow
def test_a_second_stream_gives_the_same_meps(tmp_path):
    settings = {"stages.1.measure": ["mep"], "stages.1.optional": False}
    one = simulate(gated(settings, pulses=5))
    two = simulate(gated({**settings, "emg.stream": "muscles"}, pulses=5), out=tmp_path)
    assert column(two, "mep_uv") == pytest.approx(column(one, "mep_uv"), rel=0.05)
    assert len(load_session(tmp_path).read(emg=True)) == mne.io.read_raw(tmp_path / "emg.vhdr", verbose="error").n_times
    assert verify(tmp_path).ok


def test_the_virtual_meps_depend_on_phase_and_coupling():
    subject = VirtualSubject(load_config("mu-phase", {"simulation.rate_hz": 500, "simulation.channels": ["C3", "Cz"]}))
    rows = []
    for onset_s in 0.4 * np.arange(400):
        subject.stimulate(onset_s, Target(intensity=55))
        trough = -np.cos(np.radians(subject.network.phase_deg(onset_s)))
        rows.append([np.log(np.ptp(subject.read(200)[:, -2])), trough, subject.network.iplv(onset_s)])
    assert np.corrcoef(np.transpose(rows))[0, 1:].min() > 0.2
