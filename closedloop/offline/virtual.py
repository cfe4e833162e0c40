"""Engine and simulated coil, joined in virtual time. No socket is opened, so no real coil is in reach."""

from collections import deque
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any, Literal

from threadpoolctl import threadpool_limits

from closedloop.core.channels import Stream
from closedloop.core.errors import InputError
from closedloop.core.messages import (
    HEARTBEAT_S,
    Arm,
    Command,
    Disarm,
    DriverState,
    FromDriver,
    Heartbeat,
    Pulse,
    PulseReport,
)
from closedloop.core.plugins import load_plugin
from closedloop.core.records import Event, Marker, Result, Revision, Trial
from closedloop.core.target import Target
from closedloop.engine.io import Block, End, Input, Job, JobDone, Output, Tick
from closedloop.engine.jobs import run_job
from closedloop.engine.status import placement
from closedloop.planners.manual.stand_in import stand_in
from closedloop.protocol.config import Config
from closedloop.protocol.outline import stated_unit
from closedloop.safety.interlock import Interlock
from closedloop.session.earlier import with_earlier
from closedloop.session.header import Header
from closedloop.session.resources import named_resources
from closedloop.session.writer import SessionWriter

Watcher = Callable[[Trial | Event], None]
Arrival = tuple[float, Callable[[], Iterable[Block | Marker]]]
_FLUSH_S = 1.0


def _as_held(stimulate: Callable[[float, Target], None], operator: Any, onset_s: float, target: Target) -> None:
    stimulate(onset_s, operator.reaching(target))


class VirtualRig:
    """Runs an engine against the simulated coil, and plays the operator."""

    def __init__(
        self,
        config: Config,
        stream: Stream,
        *,
        mode: Literal["simulate", "replay"],
        seed: int,
        emg: Stream | None = None,
        out: Path | None = None,
        stimulate: Callable[[float, Target], None] | None = None,
        watch: Watcher | None = None,
    ) -> None:
        if mode != "replay" or not config.earlier.found:  # a session that is played again brings its own
            config = with_earlier(config)
        self.operator = None
        if config.coil.by_hand or config.navigator.present or "on_target" in config.gates:
            if config.navigator.kind != "none":
                config = config.replace(navigator=config.navigator.replace(kind=config.navigator.kind or "virtual"))
            self.operator = load_plugin("parts", "operator")(config, seed=seed)
            stimulate = partial(_as_held, stimulate, self.operator) if stimulate else None
        coil = load_plugin("drivers", "simulated")(
            {
                "limits": config.safety.for_simulated_coil(),
                "grid": config.simulation.grid,
                "intensity_unit": stated_unit(config) or "V/m",
            },
            on_fire=stimulate,
        )
        header = Header(
            mode=mode, seed=seed, stream=stream, emg_stream=emg, device=coil.info, settings=config.replace(seed=seed)
        )
        self.engine = header.engine(named_resources(config))
        self.interlock = Interlock(coil, "virtual")
        self._heartbeat = Heartbeat(link="virtual", limits=config.safety, device=coil.info)
        self._writer = SessionWriter(out, header, self.engine) if out else None
        self._watch = watch
        self._queue: deque[Input] = deque()
        self._beat_s = self._flushed_s = -HEARTBEAT_S
        self.now_s = 0.0
        self.trials: list[Trial] = []

    def run(self, arrivals: Iterable[Arrival]) -> Result:
        """Arm, start, and go on to the end. An input is made only after the pulses that precede it."""
        try:
            with threadpool_limits(1):
                self._play(arrivals)
        finally:
            if self._writer:
                self._writer.close()
        summary = self.engine.summary
        if summary is None or summary.stop_reason == "bad_input":
            raise InputError(summary.detail if summary else "the session has no end")
        return Result(summary, self.trials, self._writer.folder if self._writer else None)

    def advance(self, to_s: float) -> None:
        """Let the driver act up to that time."""
        # The amplifier's next sample may be the pulse's own.
        while (due_s := self.interlock.due_s) <= to_s + 1 / self.engine.feed.stream.rate_hz:
            self.now_s = max(self.now_s, min(due_s, to_s))
            self._answer(self.interlock.fire(lambda fire_s: fire_s))
            self._drain()
        self.now_s = max(self.now_s, to_s)

    def feed(self, item: Input) -> None:
        self._queue.append(item)
        if self.now_s - self._beat_s >= HEARTBEAT_S:
            self._beat_s = self.now_s
            beat = self._heartbeat.replace(limits=self.engine.pacing.limits)
            self._answer(self.interlock.handle(beat, self.now_s))
        self._drain()

    def _play(self, arrivals: Iterable[Arrival]) -> None:
        engine, arming = self.engine, self.engine.arming
        self.feed(Command(action="start"))
        for at_s, make in arrivals:
            self.advance(at_s)
            for item in make():
                self.feed(item)
            if not arming.armed and arming.disarms:
                self.feed(End(stop_reason="fault", detail=arming.reason))  # nobody is here to arm again
            elif not arming.armed and all(signal.ring.end for signal in engine.feed.signals):
                self.feed(Command(action="arm", deadline_s=self.now_s))
            if engine.control.hold:
                self.feed(Command(action="resume"))  # the hold is on the record, and nobody is here to judge it
            self._stand_in_for_hands()
            self.move_coil()
            if engine.summary:
                return
        self.feed(End(stop_reason="source_ended"))
        while not engine.summary:
            self.advance(self.now_s + HEARTBEAT_S)
            self.feed(Tick())

    def _stand_in_for_hands(self) -> None:
        if self.engine.arming.armed and (order := stand_in(self.engine.stage.manual)):
            self.feed(Command(action=order[0], text=order[1], deadline_s=self.now_s))

    def move_coil(self) -> None:
        """Let the virtual operator look at the console and act, and the virtual navigator report."""
        if self.operator and not self.engine.summary:
            may_confirm = self.engine.arming.armed and not self.engine.control.paused
            for item in self.operator.act(self.now_s, placement(self.engine), may_confirm=may_confirm):
                self.feed(item)

    def _drain(self) -> None:
        while self._queue and not self.engine.summary:
            item = self._queue.popleft()
            outputs = self.engine.step(self.now_s, item)
            if self._writer:
                self._writer.add(self.now_s, item, outputs)
                if self.now_s - self._flushed_s > _FLUSH_S:
                    self._flushed_s = self.now_s
                    self._writer.flush()
            for output in outputs:
                self._route(output)

    def _route(self, output: Output) -> None:
        if isinstance(output, Arm | Disarm | Pulse):
            self._answer(self.interlock.handle(output, self.now_s))
        elif isinstance(output, Job) and run_job(output):
            self._queue.append(JobDone(id=output.id))
        elif isinstance(output, Trial):
            self.trials.append(output)
        elif isinstance(output, Revision):
            self.trials[:] = output.applied_to(self.trials)
        if self._watch and isinstance(output, Trial | Event):
            self._watch(output)

    def _answer(self, answers: list[FromDriver]) -> None:
        self._queue.extend(answer for answer in answers if isinstance(answer, DriverState | PulseReport))
