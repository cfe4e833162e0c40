"""The Coil view in Chromium, on an engine in virtual time. The page's clock is the test's too."""

from contextlib import ExitStack

import pytest
from playwright.sync_api import expect

from closedloop.core.pose import Pose
from closedloop.web import server
from closedloop.web.watcher import Watcher
from tests.browsers import open_page
from tests.console.desk import BY_EYE, SEARCH, Desk
from tests.engine.test_placing import AT, HAND, pose
from tests.processes import wait_for
from tests.session.test_resume import _close_files  # noqa: F401
from tests.web.scenes import served
from tests.web.test_layout import SIZES, faults_in_view

pytestmark = pytest.mark.slow
PREPARE = """() => {
  window.nowMs = 1e7;
  performance.now = () => nowMs;
  window.tones = 0;
  OscillatorNode.prototype.start = OscillatorNode.prototype.stop = () => { tones += 0.5; };
}"""
LOOK_AT = """async (number) => {
  const [status, coil] = [await import("./status.js"), await import("./coil.js")];
  do await status.fetchStatus();
  while (status.current()?.placement.number !== number || !status.current().placement.target);
  coil.showCoil();
  nowMs += 600;
}"""
CENTRE = """(id) => {
  const { x, y, width, height } = document.querySelector(id).getBoundingClientRect();
  return [x + width / 2, y + height / 2, width / 2];
}"""


@pytest.fixture
def opened(browser, monkeypatch):
    def open_view(desk):
        class Aged(Watcher):
            def view(self):
                return super().view() | {"age_s": desk.age_s}

        desk.age_s = 0
        monkeypatch.setattr(server, "Watcher", Aged)
        page = open_page(browser, stack.enter_context(served(desk)), *SIZES[0])
        stack.callback(page.close)
        page.evaluate(PREPARE)
        page.wait_for_selector("#coil-view")
        page.keyboard.press("8")
        return page

    with ExitStack() as stack:
        yield open_view


def reads(page, name, text):
    expect(page.locator(f"#{name}")).to_contain_text(text, timeout=60_000)


def turn_of(placement):
    angle_deg = round(placement.target.orientation_deg) % 360
    return f"{angle_deg}°" if angle_deg <= 180 else f"{360 - angle_deg}° clockwise"


def laid_out(page, name):
    for width, height in SIZES:
        page.set_viewport_size({"width": width, "height": height})
        assert faults_in_view(page, f"coil-{name}", width, "coil") == []
        assert all(page.is_visible(part) for part in ("#disarm", "#state", "#dose"))


def test_the_operator_marks_and_follows_and_sees_no_old_pose(opened, tmp_path):
    desk = Desk(tmp_path, HAND | AT)
    desk.see(pose(), 0.1)
    page = opened(desk)
    reads(page, "coil-headline", "NOT MARKED")
    with page.expect_response("**/command"):
        page.keyboard.press("m")
    desk.arm(), desk.start(), desk.see(pose(2, -3, 90), 0.2)
    reads(page, "coil-place", "5.0 mm")
    reads(page, "coil-turn", "45° clockwise")
    (x, y, _), (aim_x, aim_y, _) = (page.evaluate(CENTRE, part) for part in ("#coil-own circle", "#coil-aim circle"))
    assert ((aim_x - x) / (y - aim_y), x < aim_x) == (pytest.approx(4 / 3, rel=0.02), True)  # left of it, and behind
    laid_out(page, "move")
    page.click("#coil-frame")
    reads(page, "coil-up", "the coil's front")
    (x, y, _), (aim_x, aim_y, _) = (page.evaluate(CENTRE, part) for part in ("#coil-own circle", "#coil-aim circle"))
    assert ((aim_x - x) / (aim_y - y), x < aim_x) == (pytest.approx(3 / 4, rel=0.02), True)  # left of it, and ahead

    for tones in (0, 1):  # the tone is off until it is asked for
        desk.see(pose(6, 0, 45, tilt_deg=20), 0.1)
        reads(page, "coil-details", "tilted by 15°")
        desk.see(pose(7, 0, 47), 0.1)
        reads(page, "coil-headline", "ON TARGET")
        assert page.evaluate("tones") == tones
        if not tones:
            page.click("#coil-tone")
    expect(page.locator("#coil-caution")).to_be_visible()
    laid_out(page, "there")

    for says, desk.age_s, words in ((pose(7), 0.8, "NOT LIVE"), (Pose(), 0, "COIL HIDDEN"), (None, 0, "SILENT")):
        desk.see(says, 0.4)
        reads(page, "coil-headline", words)
        assert (page.is_visible("#coil-own"), page.inner_text("#coil-place")) == (False, "")
    laid_out(page, "silent")
    page.keyboard.press("m")
    reads(page, "question", "Every target moves")
    assert ([each.action for each in desk.sent], page.errors) == (["mark", "arm", "start"], [])


def test_a_pedal_confirms_only_a_target_that_was_seen(opened, tmp_path):
    desk = Desk(tmp_path, BY_EYE, SEARCH)
    desk.arm(), desk.start(), desk.see(None, 1)
    page, placement = opened(desk), desk.status().placement
    desk.sent.clear()
    reads(page, "coil-turn", turn_of(placement))
    laid_out(page, "by-eye")
    page.keyboard.down("b")
    reads(page, "notice", "This target is new")
    page.evaluate("nowMs += 600")
    page.keyboard.down("b")  # it is still held, and repeats
    page.keyboard.up("b")
    page.keyboard.type("gb")
    assert page.input_value("#coil-range") == "b"
    page.fill("#coil-range", "-150 -30")
    page.keyboard.press("Enter")
    wait_for(lambda: desk.sent)
    desk.see(None, 0.2)
    expect(page.locator("#coil-range")).not_to_be_focused(timeout=60_000)

    for key in ("o", "PageDown"):
        placement = desk.status().placement
        reads(page, "coil-turn", turn_of(placement))
        page.evaluate(LOOK_AT, placement.number)
        with page.expect_response("**/command"):
            page.keyboard.press(key)
        assert (desk.sent[-1].text, desk.bench.fired) == (str(placement.number), [])
        desk.see(None, 0.2)
    reads(page, "coil-headline", "CONFIRMED")
    page.keyboard.type("1b")  # the target cannot be seen in another view
    desk.see(None, 1.5)
    assert ([each.action for each in desk.sent], page.errors) == (["range", "decline", "placed"], [])
    assert desk.bench.trials[0].orientation_deg == placement.target.orientation_deg
