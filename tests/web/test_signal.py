"""The signal view and the head map."""

import json
import threading
from types import SimpleNamespace

import numpy as np
import pylsl
import pytest
from playwright.sync_api import expect

from closedloop.core.channels import Stream
from closedloop.core.errors import InputError
from closedloop.core.records import Trial
from closedloop.web import head_map
from closedloop.web.follower import Recent
from closedloop.web.scrolling import MOST_POINTS, display_filter, scrolling
from closedloop.web.signal_choices import Room, SignalChoices
from tests.browsers import open_page
from tests.processes import wait_for
from tests.web.test_web import fetch, web

LABELS = ["Oz", "C3", "Cz", "E17", "Fz", "Pz", "C4", "F3", "F4", "P3", "FDI"]
# Pairs of texts that overlap, and texts that reach beyond their plot.
CLASHES = """() => ["eeg", "quality"].flatMap((id) => {
  const plot = document.querySelector(`#${id} .plot`), edge = plot.getBoundingClientRect();
  const texts = [...plot.querySelectorAll("text")].map((each) => [each.textContent, each.getBoundingClientRect()]);
  const shared = (a, b, low, high) => Math.min(a[high], b[high]) - Math.max(a[low], b[low]);
  return texts.flatMap(([text, a], at) => [
    ...texts.slice(0, at).filter(([, b]) => shared(a, b, "left", "right") > 1 && shared(a, b, "top", "bottom") > 1)
      .map(([other]) => `${text} on ${other}`),
    ...(shared(a, edge, "left", "right") < a.width - 1 ? [text] : []),
    ...(shared(a, edge, "top", "bottom") < a.height - 1 ? [text] : []),
  ]);
})"""


def following(samples, labels=LABELS, rate_hz=1000):
    session = SimpleNamespace(
        stream=Stream.from_labels("test", rate_hz, labels),
        header=SimpleNamespace(emg_stream=None),
        samples=len(samples),
        read=lambda start, stop: samples[start:stop],
        stages=[SimpleNamespace(site="C3")],
        bad_channels={},
        trials=[],
        events=[],
    )
    recent = Recent(session)
    recent.catch_up(session)
    return session, recent


def noise(channels=11):
    return np.random.default_rng(0).normal(0, 3, (8000, channels))


def names(figure):
    """From the top down."""
    texts = [
        pair
        for trace in figure["data"]
        if trace["mode"] == "text"
        for pair in zip(trace["y"], trace["text"], strict=True)
    ]
    return [text.strip() for _, text in sorted(texts, key=lambda pair: -pair[0])]


def test_the_muscle_is_on_top_of_all_channels_a_chosen_few_or_a_page():
    followed = following(noise())
    assert names(scrolling(*followed, 0, SignalChoices(show="all"))) == ["FDI", *LABELS[:-1]]
    assert names(scrolling(*followed, 0, SignalChoices(show="near")))[:2] == ["FDI", "C3"]
    assert names(scrolling(*followed, 0, SignalChoices(channels="fdi"))) == ["FDI"]
    few = scrolling(*followed, 0, SignalChoices(channels="pz, c3 Qz"))
    assert names(few) == ["FDI", "Pz", "C3"]
    assert "no channel Qz" in few["layout"]["xaxis"]["title"]["text"]
    pages = [names(scrolling(*followed, page, SignalChoices()))[1:] for page in range(3)]
    assert (len(pages[0]), sorted(pages[0] + pages[1]), pages[2]) == (8, sorted(LABELS[:-1]), pages[0])


def test_a_pulse_is_marked_and_its_artefact_is_not_drawn():
    samples = noise()
    samples[6000:6005, 1] += 5000
    session, recent = following(samples)
    session.trials = [Trial(attempt=1, stage=1, onset=6.0, status="delivered")]
    figure = scrolling(session, recent, 0, SignalChoices(channels="C3", gain_uv=100))
    axis = figure["layout"]["xaxis"]
    assert figure["data"][3]["x"][0] == pytest.approx(axis["tickvals"][axis["ticktext"].index("-2 s")])
    assert np.nanmax(np.abs(figure["data"][0]["y"])) < 0.1


def test_gain_scales_the_trace_and_a_brief_twitch_keeps_its_size():
    samples = np.zeros((8000, len(LABELS)))
    samples[:, 1] = 20 * np.cos(2 * np.pi * 5 * np.arange(8000) / 1000)
    samples[6001, -1] = 80
    for gain_uv in (50, 200):
        chosen = SignalChoices(channels="C3", gain_uv=gain_uv, emg_uv=200, reference="recorded")
        eeg, _, emg = scrolling(*following(samples), 0, chosen)["data"][:3]
        assert np.nanmax(eeg["y"]) == pytest.approx(20 / gain_uv, rel=0.02)
        assert np.nanmax(emg["y"]) - np.nanmin(emg["y"]) == pytest.approx(80 / 200)


@pytest.mark.parametrize(
    ("chosen", "kept_hz", "removed_hz"),
    [
        ({"band": "1-"}, 10, 0.2),
        ({"band": "1-40"}, 10, 90),
        ({"band": "20-"}, 70, 8),
        ({"notch": "50"}, 10, 50),
        ({"notch": "60"}, 10, 120),
    ],
)
def test_the_display_filter_holds_up_to_the_newest_sample(chosen, kept_hz, removed_hz):
    waves = np.cos(2 * np.pi * np.arange(2000)[:, None] / 250 * [kept_hz, removed_hz])
    kept, removed = np.abs(display_filter(waves, 250, SignalChoices(**chosen))[-250:]).max(axis=0)
    assert (kept, removed) == (pytest.approx(1, abs=0.05), pytest.approx(0, abs=0.05))


@pytest.mark.parametrize("channels", [8, 64, 256])
def test_the_points_sent_are_bounded_whatever_the_cap_and_the_screen(channels):
    followed = following(noise(channels), [f"E{number}" for number in range(channels)])
    figure = scrolling(*followed, 0, SignalChoices(show="all", width_px=10_000, height_px=5000))
    assert MOST_POINTS / 2 < np.isfinite(figure["data"][0]["y"]).sum() <= MOST_POINTS
    assert len(names(figure)) == channels


def test_grades_differ_in_shape_and_a_channel_with_no_position_is_drawn_and_listed():
    samples = noise()
    samples[:, 3] += 60_000
    followed = following(samples)
    figure = head_map.quality(*followed, Room())
    marks = {trace["name"]: trace for trace in figure["data"] if "customdata" in trace}
    assert len({trace["marker"]["symbol"] for trace in marks.values()}) == len(marks)
    assert (marks["1 poor"]["customdata"], sorted(names(figure))) == (["E17"], sorted(LABELS[:-1]))
    first = head_map.table(*followed)["rows"][0]
    assert (first["name"], first["figures"][2], first["remark"]) == ("▲ E17", "60.0", "poor: offset; no position")


@pytest.mark.parametrize("chosen", [{"gain_uv": "0"}, {"gain_uv": "nan"}, {"band": "3-4"}, {"gian": "1"}])
def test_a_choice_that_makes_no_sense_is_named(chosen):
    with pytest.raises(InputError, match=f"panel eeg, .*{next(iter(chosen))}"):
        SignalChoices.parse("eeg", chosen)


@pytest.fixture
def second_stream(processes):
    name, stop = f"emg-{processes.stream[6:-1]}", threading.Event()
    info = pylsl.StreamInfo(name, "EMG", 1, 2000, "float32", name)
    info.set_channel_labels(["thumb"])
    info.set_channel_units("microvolts")
    outlet = pylsl.StreamOutlet(info)

    def send():
        begun_s, sent = pylsl.local_clock(), 0
        while not stop.wait(0.02):
            at = np.arange(sent, sent := int(2000 * (pylsl.local_clock() - begun_s)))
            burst = 60 * np.sin(at / 3) * (at % 4000 < 600)
            outlet.push_chunk(burst[:, None].astype("float32"), begun_s + sent / 2000)

    thread = threading.Thread(target=send)
    thread.start()
    yield name
    stop.set()
    thread.join()


def check_whole_cap(page, grades):
    page.keyboard.press("2")
    expect(page.locator("#grades tbody")).to_have_count(64)
    expect(page.locator("#mains")).to_have_text("60 Hz µV")
    for panel in ("eeg", "quality"):
        texts = page.locator(f"#{panel} .textpoint")
        wait_for(
            lambda texts=texts: (
                {each["label"] for each in grades} <= {text.strip("\xa0 ×") for text in texts.all_text_contents()}
            )
        )
    wait_for(lambda: not page.evaluate(CLASHES))


def test_the_signal_is_checked_before_the_start_on_two_pages_and_in_the_terminal(processes, browser, second_stream):
    processes.lab({"simulation.mains_hz": 60, "simulation.mains_uv": 15})
    processes.daemon({"emg.stream": second_stream, "emg.stale_s": 1.0})
    wait_for(lambda: processes.client.status().state == "ready")
    server, address = web(processes)
    processes.client.mark_bad("Oz")
    wait_for(lambda: processes.client.news().samples > 5000)
    grades = json.loads(processes.console("channels", "--json").stdout)["channels"]
    assert (len(grades), {each["mains_hz"] for each in grades}) == (64, {60})
    assert [each["label"] for each in grades if each["grade"] == "bad"] == ["Oz"]
    assert "bad: by the operator" in processes.console("channels").stdout

    small = open_page(browser, address, 1366, 768)
    check_whole_cap(small, grades)
    small.fill('[data-choice="eeg.channels"]', "C3 Cz")
    small.select_option('[data-choice="eeg.gain_uv"]', "2000")
    expect(small.locator("#eeg .textpoint")).to_have_text(["C3", "Cz", "thumb"])
    expect(small.locator("#eeg .plot")).to_contain_text("rows 2000 µV")
    large = open_page(browser, address, 1920, 1080)
    check_whole_cap(large, grades)
    expect(small.locator("#eeg .textpoint")).to_have_count(3)
    small.close()
    large.close()

    released = json.loads(fetch(f"{address}panels?page=1")[1])["panels"]["eeg"]["content"]
    assert "page 2 of 9" in released["layout"]["xaxis"]["title"]["text"]
    muscle = np.array(released["data"][2]["y"], float)
    assert np.nanmax(muscle) - np.nanmin(muscle) == pytest.approx(120 / 200, rel=0.02)
    assert fetch(f"{address}panels?eeg.gain_uv=0")[0] == 400
    status = processes.client.status()
    assert (status.state, status.armed, small.errors, large.errors) == ("ready", False, [], [])
    assert "warning" not in server.log.read_text()
