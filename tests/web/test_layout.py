"""No text is clipped or overprinted, in any view of any preset. Set CLOSEDLOOP_SCREENSHOTS to a folder to see each."""

import os
from contextlib import ExitStack
from pathlib import Path

import pytest

from closedloop.protocol.loading import preset_names
from closedloop.web import server
from closedloop.web.watcher import Watcher
from tests.browsers import open_page
from tests.processes import wait_for
from tests.protocol.test_own_components import GATE, PLANNER, PROTOCOL
from tests.web.scenes import play, served

FAULTS = Path(__file__).with_name("faults.js").read_text("utf-8")
SIZES = [(1366, 768), (1920, 1080)]
THOROUGH = bool(os.environ.get("CLOSEDLOOP_THOROUGH"))
QUICK = {"calibration.duration_s": 12}
FEW = {"search.min_pulses": 7, "search.max_pulses": 7, "safety.min_interval_s": 1.3, "simulation.block_s": 0.1}
STAIRCASE = {"threshold.min_pulses": 6, "threshold.max_pulses": 6, "threshold.intensity": [45, 80]}
SHORTER = {
    "mep-hotspot": FEW | {"search.min_pulses": 12, "search.max_pulses": 12},
    "mep-recruitment": STAIRCASE | {"simulation.block_s": 0.1},
    "mu-triplets": STAIRCASE | QUICK | {"stages.2.pulses": 2, "stages.3.pulses": 3, "simulation.block_s": 0.05},
    "sici": STAIRCASE | {"simulation.block_s": 0.1},
    "tep-orientation": FEW | QUICK,
}
# Each plot in view has the size of its place, and has drawn all that the server has.
SETTLED = """async () => {
  const panels = await import("./panels.js");
  const status = await import("./status.js");
  const frame = () => new Promise((resolve) => requestAnimationFrame(() => setTimeout(resolve)));
  const fits = (plot) => plot.layout?.width === plot.clientWidth && plot.layout?.height === plot.clientHeight;
  // Twice in a row, since the server lays some figures out for the size that the page last told it.
  for (let settled = 0; settled < 2; ) {
    await status.fetchStatus();
    status.showStatus();
    const fetched = await panels.fetchPanels().then(() => true, () => false); // a busy machine may time it out
    await frame();
    await panels.drawPanels();
    const plots = [...document.querySelectorAll("section:not([hidden]) .plot")];
    settled = fetched && status.current() && plots.every(fits) ? settled + 1 : 0;
  }
}"""


class Stage:
    """The client of one server, which shows one scene after another."""

    def __init__(self, scene):
        self.scene, self.watcher = scene, None

    def __getattr__(self, name):
        return getattr(self.scene, name)


@pytest.fixture
def show(browser, monkeypatch):
    """Opens a scene, and gives the page and a function that changes the scene."""

    def opened(scene):
        stage = Stage(scene)

        class Still(Watcher):
            def __init__(self, client):
                super().__init__(client)
                self.levels = History(scene.levels)
                stage.watcher = self

            def view(self):
                return super().view() | {"age_s": 0}

        monkeypatch.setattr(server, "Watcher", Still)
        page = open_page(browser, stack.enter_context(served(stage)), *SIZES[1])
        page.evaluate("() => { performance.now = () => 1e7; }")  # so that a busy machine cannot make the status stale
        page.wait_for_selector("section:not([hidden]) .main-svg")

        def change(other):
            stage.scene = other
            wait_for(lambda: stage.watcher.status == other.now)

        return page, change

    with ExitStack() as stack:
        yield opened


class History(list):
    """The gates' last seconds, to which a scene that stands still adds nothing."""

    def append(self, item):
        pass


def faults_in_view(page, name, width, view):
    if folder := os.environ.get("CLOSEDLOOP_SCREENSHOTS"):
        page.screenshot(path=Path(folder) / f"{name}-{width}-{view}.png")
    return [f"{name}, {view}, {width}: {fault}" for fault in page.evaluate(FAULTS)]


def faults_in_every_view(page, name, sizes):
    found = []
    for width, height in sizes:
        page.set_viewport_size({"width": width, "height": height})
        for button in page.locator("nav button:visible").all():
            view = button.get_attribute("data-view")
            button.dispatch_event("click")
            page.evaluate(SETTLED)
            found += faults_in_view(page, name, width, view)
    return found


def check(show, scene, name):
    """The page scales with its width, so by default each state gets one size, and the crowded one the smaller."""
    page, change = show(scene)
    found = faults_in_every_view(page, name, SIZES if THOROUGH else SIZES[1:])
    change(scene.troubled())
    found += faults_in_every_view(page, f"{name}-troubled", SIZES if THOROUGH else SIZES[:1])
    assert page.locator("#hold").is_visible()
    assert not found + page.errors, "\n".join(found + page.errors)
    return page


@pytest.mark.slow
@pytest.mark.parametrize("preset", preset_names())
def test_no_text_is_clipped_or_overlaps_in_any_view(show, preset):
    scene = play(preset, SHORTER.get(preset, QUICK), pulses=10 if preset == "mep-recruitment" else 5)
    check(show, scene, preset)


@pytest.mark.slow
def test_nor_with_a_labs_own_components_and_a_contraction(show, tmp_path, monkeypatch):
    for name, text in {"steady.py": GATE, "turning.py": PLANNER, "own.toml": PROTOCOL}.items():
        (tmp_path / name).write_text(text, "utf-8")
    monkeypatch.chdir(tmp_path)
    scene = play("own.toml", {"mep.contraction_uv": [0.1, 40]}, pulses=2)
    page = check(show, scene, "own")
    assert "contraction, µV" in page.locator("#levels").text_content()
    assert "gate_Steady" in page.locator("#plugins").text_content()


@pytest.mark.slow
def test_nor_in_a_stage_by_hand(show):
    scene = play("tep-orientation-tervo", {"stages.1.where": "manual", "simulation.block_s": 0.1}, pulses=8)
    page = check(show, scene, "manual")
    assert page.locator("#pulse").inner_text() == "End run (12)"
    assert "8 pulses" in page.locator("header").inner_text()
    assert page.locator("#coil-view").is_hidden()


@pytest.mark.slow
def test_nor_with_a_coil_that_is_moved_by_hand(show):
    scene = play("tep-orientation-tervo", {"coil.steering": "hand", "simulation.block_s": 0.1}, pulses=4)
    assert " mm" in check(show, scene, "hand").locator("#coil-place").inner_text()


@pytest.mark.slow
def test_planted_faults_are_found(show):
    page, _ = show(play("tep-map", {"calibration.duration_s": 1}, pulses=2))
    page.evaluate(SETTLED)
    assert page.evaluate(FAULTS) == []
    relayout = "Plotly.relayout(tep.querySelector('.plot'), %s)"
    planted = {
        "#health overlaps": "health.style.marginTop = '-1.2rem'",
        "#waiting is clipped": "waiting.style.cssText = 'width: 4rem; white-space: nowrap; overflow: hidden'",
        "#dose is clipped": "dose.style.cssText = 'height: 0.5rem; overflow: hidden'",
        "#tep is clipped": relayout % "{'yaxis.title.text': 'long '.repeat(60)}",
        "#tep overlaps": relayout % "{'xaxis.dtick': 2, 'xaxis.tickangle': 45}",
        "#tep is hidden": relayout % "{xaxis: {tickvals: [200], ticktext: ['long '.repeat(20)], tickangle: 0}}",
    }
    for said, script in planted.items():
        assert not any(said in fault for fault in page.evaluate(FAULTS))
        found = page.evaluate(f"async () => {{ await ({script}); return ({FAULTS.strip().rstrip(';')})(); }}")
        assert any(said in fault for fault in found), said
