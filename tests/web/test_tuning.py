"""The numbers and words for tuning a TEP, against what was planted."""

import json
from dataclasses import dataclass, replace

import numpy as np
import pytest
from scipy.signal import lfilter

import closedloop
from closedloop import InputError, Session, Trial, read_teps
from closedloop.core.channels import Stream
from closedloop.report.plot import as_json
from closedloop.web.tuning_figures import cells_of
from closedloop.web.tuning_numbers import peak_to_peak
from closedloop.web.tuning_view import TuningView
from simulators.background import CAP

LABELS = list(CAP)
SHOWN = {"tune.shown": "true"}


@dataclass(frozen=True)
class Held(Session):
    data: np.ndarray

    def read(self, start=0, stop=None, *, emg=False):
        return self.data[start:stop]


@pytest.fixture(scope="module")
def template(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tuning")
    (folder / "one.toml").write_text(
        'extends = "tep-orientation-tervo"\n[[stages]]\nkind = "stimulation"\npulses = 1\n'
    )
    closedloop.simulate(closedloop.load_config(folder / "one.toml"), out=folder / "session", seed=1)
    return closedloop.load_session(folder / "session")


def bump(ms, at, width):
    return np.exp(-(((ms - at) / width) ** 2) / 2)


def tep(ms, size=8):
    return size / 2 * (bump(ms, 20, 5) - bump(ms, 40, 6))


def decay(ms):
    return 380 * (5 / np.maximum(ms, 2)) ** 1.7 * (ms > 0)


def slow_decay(ms):
    return -60 * np.exp(-np.abs(ms) / 35) * (ms > 0)


def muscle(ms):
    return 400 * np.sin(2 * np.pi * ms / 11) * np.exp(-np.abs(ms) / 6) * (ms > 0)


def vertex(ms):
    return 9 * (bump(ms, 190, 30) - bump(ms, 105, 18))


def noise(rng, shape, rate_hz=1000, sd=4.0):
    pole = np.exp(-2 * np.pi * 10 / rate_hz)
    return sd * lfilter([np.sqrt(1 - pole**2)], [1, -pole], rng.standard_normal(shape))


def planted(template, waves=(), count=20, rate_hz=1000, sd=4.0, seed=0, changes=None):
    """Pulses 0.6 s apart, each with a spike, on offsets and on hum that is locked to them."""
    rng, length = np.random.default_rng(seed), round(0.6 * rate_hz)
    ms = 1e3 * (np.arange(length) - length // 2) / rate_hz
    one = 6000.0 * ((ms >= 0) & (ms < 2)) + rng.normal(0, 5, (len(LABELS), 1)) * np.sin(np.pi * ms / 10)
    one += rng.normal(0, 1e4, (len(LABELS), 1))
    for label, wave in waves:
        one[LABELS.index(label)] += wave(ms)
    data = np.tile(one, count) + noise(rng, (len(LABELS), count * length), rate_hz, sd)
    usual = {"stage": 1, "status": "delivered", "accepted": True, "intensity": 50.0}
    trials = [Trial(attempt=n + 1, onset=0.3 + 0.6 * n, **usual | (changes or {}).get(n + 1, {})) for n in range(count)]
    header = template.header.replace(stream=Stream.from_labels("planted", rate_hz, LABELS))
    fields = {name: getattr(template, name) for name in Session.__dataclass_fields__}
    fields |= {"header": header, "samples": data.shape[1], "trials": trials, "bad_channels": {}}
    return Held(**fields, data=data.T.astype(np.float32))


def panel(session, view=None, **choices):
    view = view or TuningView(session)
    view.catch_up(session, 100)
    return json.loads(as_json(view.panel(session, SHOWN | {f"tune.{key}": value for key, value in choices.items()})))


@pytest.mark.parametrize("size_uv", [0, 8])
def test_the_peak_to_peak_is_not_inflated_and_its_error_is_its_scatter(size_uv):
    ms = np.arange(15, 51)
    runs = noise(np.random.default_rng(1), (600, 20, 150))[..., -len(ms) :] + tep(ms, size_uv)
    sizes, errors = np.array([peak_to_peak(run) for run in runs]).T
    truth = np.ptp(tep(ms, size_uv))
    assert np.ptp(runs.mean(axis=1), axis=1).mean() > truth + 0.4, "the plain range is inflated here"
    assert truth - 0.08 * size_uv - 0.15 < sizes.mean() < truth + 0.15
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(sizes.std(), rel=0.2)
    assert np.mean(sizes - truth > 2 * errors) < 0.07


@pytest.mark.parametrize("rate_hz", [500, 1000, 5000])
def test_a_planted_tep_is_measured_through_spike_offsets_and_hum(template, rate_hz):
    [reading] = read_teps(planted(template, [("FC1", tep)], rate_hz=rate_hz, sd=1))
    assert (reading.channel, reading.trials, reading.words) == ("FC1", 20, [])
    assert reading.peak_to_peak_uv == pytest.approx(8, abs=1.2)


def test_nothing_is_found_in_noise(template):
    readings = [read_teps(planted(template, count=10, sd=10, seed=seed))[0] for seed in range(12)]
    assert [reading.findings for reading in readings] == [{}] * 12
    assert sum(reading.words == ["The early response cannot be told from noise."] for reading in readings) >= 10


@pytest.mark.parametrize(
    ("waves", "expected"),
    [
        ([("C3", decay)], {"decay": "C3"}),
        ([("F3", slow_decay)], {"decay": "F3"}),
        ([("FC5", muscle)], {"muscle": "FC5"}),
        ([("Cz", vertex)], {"vertex": "Cz"}),
        ([("C3", decay), ("FC5", muscle), ("Cz", vertex)], {"decay": "C3", "muscle": "FC5", "vertex": "Cz"}),
        ([("C3", decay), ("C3", muscle)], {"decay": "C3", "muscle": "C3"}),
        ([("FC1", lambda ms: tep(ms, 30)), ("Cz", vertex)], {}),
        ([("C3", lambda ms: decay(ms) / 20), ("FC5", lambda ms: muscle(ms) / 20)], {}),
    ],
)
def test_the_words_name_what_was_planted_and_where(template, waves, expected):
    [reading] = read_teps(planted(template, [("FC1", tep), *waves]))
    assert set(reading.findings) == set(expected)
    assert all(f"in {label}." in reading.findings[kind] for kind, label in expected.items())


def test_an_artefact_is_named_when_it_has_every_trial_rejected(template):
    session = planted(template, [("FC5", muscle)], count=3, changes={n: {"accepted": False} for n in (1, 2, 3)})
    [reading] = read_teps(session)
    assert (reading.trials, reading.left_out, reading.peak_to_peak_uv) == (0, 3, None)
    assert panel(session)["readings"][0]["findings"] == ["muscle"]


def test_the_reference_and_the_cut_are_the_viewers(template):
    session = planted(template, [("FC1", tep), ("Pz", lambda ms: -tep(ms)), ("FC5", muscle)], sd=0.5)

    def size(reference):
        return read_teps(session, reference=reference)[0].peak_to_peak_uv

    assert [size("recorded"), size("Pz"), size("pz, Oz")] == pytest.approx([7.7, 15.4, 11.5], abs=1)
    assert read_teps(session, reference="FC1")[0].channel != "FC1"
    [late] = read_teps(session, cut_ms=(-2, 22))
    assert (late.window_ms, late.findings) == ((22, 50), {})
    assert np.isnan(late.mean_uv[:, (late.times_ms >= -2) & (late.times_ms <= 22)]).all()
    for wrong, message in [({"reference": "Qz"}, "no channel 'Qz'"), ({"cut_ms": (0, np.nan)}, "the cut must")]:
        with pytest.raises(InputError, match=message):
            read_teps(session, **wrong)
    assert "two numbers" in panel(session, to="x")["message"]
    assert "not a good EEG" in panel(replace(session, bad_channels={"Pz": "loose"}), reference="Pz")["message"]


def test_a_bad_channel_and_lost_samples_spoil_nothing(template):
    session = replace(planted(template, [("FC1", tep), ("C3", decay)], sd=1), bad_channels={"C3": "loose"})
    session.data[320:330], session.data[900, 5] = np.nan, np.inf
    [reading] = read_teps(session)
    assert (reading.findings, reading.peak_to_peak_uv) == ({}, pytest.approx(8, abs=1.2))


def test_the_average_starts_anew_with_the_target_and_leaves_out_sham_and_rejected_trials(template):
    changes = {n: {"intensity": 55.0} for n in range(9, 15)} | {2: {"accepted": False}}
    changes |= {4: {"values": {"sham": 1.0}, "intensity": 0.0}, 16: {"values": {"sham": 1.0}}}
    session = planted(template, [("FC1", tep)], count=16, sd=1, changes=changes)
    for attempt in (2, 4, 16):
        session.data[600 * attempt - 280 : 600 * attempt - 275, LABELS.index("FC1")] += 900
    readings = read_teps(session)
    assert [(each.target.intensity, each.trials, each.left_out) for each in readings] == [
        (50, 6, 1),
        (55, 6, 0),
        (50, 1, 0),
    ]
    assert readings[0].peak_to_peak_uv == pytest.approx(8, abs=2)
    shown = panel(session)
    assert [each["size"] for each in shown["readings"]] == [each.size for each in readings[::-1]]
    raw = shown["figures"]["tune-raw"]
    assert "pulse 16, sham" in raw["layout"]["xaxis"]["title"]["text"]
    trace = raw["data"][0]
    assert (trace["name"], trace["x"][-1]) == ("FC1", 50)
    assert [trace["y"][trace["x"].index(ms)] for ms in (1, 22, 26)] == pytest.approx([6000, 900, 0], abs=25)


def test_shuffled_conditions_each_have_their_average(template):
    changes = {n: {"condition": "ab"[n % 2], "intensity": 50.0 + n % 2} for n in range(1, 7)}
    readings = read_teps(planted(template, count=6, changes=changes))
    assert [(each.condition, each.trials) for each in readings] == [("b", 3), ("a", 3)]


def test_the_average_starts_anew_when_the_stage_is_repeated(template):
    waves = [("FC1", tep)]
    session = planted(template, waves, count=12, sd=1, changes={n: {"take": 2} for n in range(8, 13)})
    session.data[7 * 600 :] *= 2
    first, second = read_teps(session)
    assert [(each.take, each.trials) for each in (first, second)] == [(1, 7), (2, 5)]
    assert [first.peak_to_peak_uv, second.peak_to_peak_uv / 2] == pytest.approx([8, 8], abs=2)
    assert [each["title"] for each in panel(session)["readings"]] == [f"take 2, {first.title}", first.title]


def test_a_trial_that_is_left_out_later_leaves_the_average_and_can_come_back(template):
    session = planted(template, [("FC1", tep)], count=8)
    view = TuningView(session)
    before, state = panel(session, view), view.state(session)
    without = replace(session, trials=[each.replace(accepted=each.attempt != 3) for each in session.trials])
    after = panel(without, view)
    assert view.state(without) != state
    assert (after, after["readings"][0]["trials"]) == (panel(without), 7)
    assert panel(session, view) == before


def test_a_blind_session_shows_nothing(template):
    session = planted(template, [("FC1", tep)], count=6)
    session = replace(session, header=session.header.replace(settings=session.header.settings.replace(blind=True)))
    shown = panel(session)
    assert "blind" in shown.pop("message")
    assert not any(shown.values())
    with pytest.raises(InputError, match="blind"):
        read_teps(session)


def test_each_channel_has_a_cell_of_its_own_as_on_the_head():
    cells = dict(zip(LABELS, map(tuple, cells_of(LABELS)), strict=True))
    assert len(set(cells.values())) == len(LABELS)
    assert cells["T7"][0] < cells["C3"][0] < cells["Cz"][0] < cells["C4"][0] < cells["T8"][0]
    assert cells["Oz"][1] < cells["Pz"][1] < cells["Cz"][1] < cells["Fz"][1] < cells["Fp1"][1]
    assert len({tuple(cell) for cell in cells_of([f"E{n}" for n in range(128)])}) == 128
