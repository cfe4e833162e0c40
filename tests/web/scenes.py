"""Moments of simulated sessions, which the real server and page show in place of a daemon's."""

import threading
from contextlib import contextmanager
from dataclasses import dataclass, replace
from queue import Queue

import numpy as np

from closedloop import load_config
from closedloop.blinding.screen import screen_of
from closedloop.core.messages import Command
from closedloop.core.plugins import load_plugin
from closedloop.core.status import Status
from closedloop.core.subject import split_streams
from closedloop.engine.io import Block
from closedloop.engine.status import snapshot
from closedloop.offline.simulate import _arrivals, _following_stages
from closedloop.offline.virtual import VirtualRig
from closedloop.session.header import Header
from closedloop.web.server import serve
from closedloop.wire.news import News, Record

DOUBT = "the response does not depend on the place or the orientation; the interval of x is 28 mm wide, and may be 12"
WARNING = "no link shows a consistent lag at rest, so the gate may follow noise; see the calibration's report"


@dataclass(frozen=True)
class Scene:
    """Stands in for `Client`. Time stands still in it."""

    name: str
    now: Status
    levels: list
    header: dict
    records: list
    samples: np.ndarray

    def status(self):
        return self.now

    attend = status

    def news(self, since=0):
        counts = {"samples": len(self.samples), "emg_samples": 0}
        return News(run=self.name, header=self.header, records=self.records[since:], more=False, **counts)

    def read(self, start, stop, *, emg=False):
        return self.samples[start:stop]

    def troubled(self):
        """With all the text that can come at once: a hold, a warning, and a doubt about each result."""
        doubted = {"reliable": False, "doubt": DOUBT}
        results = {name: own.replace(**doubted) for name in ("best", "threshold") if (own := getattr(self.now, name))}
        hold = f"the estimate of stage 1 is not reliable: {DOUBT}"
        waiting = {"state": "paused", "waiting_for": "the operator to resume"}
        return replace(self, now=self.now.replace(hold=hold, warnings=[WARNING], **waiting, **results))


class Keeping(VirtualRig):
    """Keeps what a daemon would have for its consoles."""

    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self.records, self.blocks = [], []

    def feed(self, item):
        if isinstance(item, Block):
            self.blocks.append(item.samples)
        super().feed(item)

    def _route(self, output):
        if isinstance(output, Record):
            self.records.append(output)
        super()._route(output)


def play(preset, overrides=(), pulses=5):
    """The session after that many pulses of its last stage."""
    config = load_config(preset, {"simulation.block_s": 0.02, **dict(overrides)})
    subject = load_plugin("parts", "subject")(config, seed=1, background=None)
    [(stream, columns)] = split_streams(subject, "simulated", "")
    rig = Keeping(config, stream, mode="simulate", seed=1, stimulate=subject.stimulate)
    engine, screen, levels = rig.engine, screen_of(config), []
    rig.feed(Command(action="start"))
    for at_s, make in _following_stages(_arrivals(subject, [columns], config), subject, rig):
        rig.advance(at_s)
        for item in make():
            rig.feed(item)
        if not engine.arming.armed:
            rig.feed(Command(action="arm", deadline_s=rig.now_s))
        if engine.control.hold:
            rig.feed(Command(action="resume"))
        if engine.stage.manual and not engine.stage.manual.left:
            rig.feed(Command(action="pulse", text="20", deadline_s=rig.now_s))
        rig.move_coil()
        if not levels or at_s - levels[-1][0] >= 0.2:
            levels.append((at_s, engine.stage.levels))
        given = sum(trial.given and trial.stage == len(config.stages) for trial in rig.trials)
        if given >= pulses and not engine.stage.busy:
            break
        assert not engine.summary, engine.summary
        assert at_s < 600
    header = Header(mode="simulate", seed=1, stream=stream, device=engine.services.device, settings=config)
    records = list(filter(None, map(screen.record, rig.records)))
    status = screen.status(snapshot(engine, rig.now_s))
    return Scene(str(preset), status, levels[-100:], screen.header(header), records, np.concatenate(rig.blocks))


@contextmanager
def served(client):
    """The page's address."""
    stop, addresses = threading.Event(), Queue()
    thread = threading.Thread(target=serve, args=(client, 0, stop, addresses.put))
    thread.start()
    try:
        yield addresses.get(timeout=60)
    finally:
        stop.set()
        thread.join()
