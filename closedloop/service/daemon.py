"""The live runner: connect, then move messages until the engine is done."""

import asyncio
import gc
import logging
import secrets
import sys
import threading
import time
from collections.abc import Awaitable, Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import zmq.asyncio
from threadpoolctl import threadpool_limits

from closedloop.blinding.screen import screen_of
from closedloop.core.errors import ClosedLoopError, InputError
from closedloop.core.failures import describe_exception
from closedloop.core.messages import HEARTBEAT_S, Command, DriverState, PulseReport, Reply
from closedloop.core.records import Summary
from closedloop.core.rest import Resources
from closedloop.engine.io import End, Fault
from closedloop.navigators.follower import Follower
from closedloop.protocol.checks import check_protocol
from closedloop.protocol.config import Config
from closedloop.protocol.outline import units_of
from closedloop.protocol.people import check_participant
from closedloop.scheduling import DAEMON
from closedloop.service.archive import Archive
from closedloop.service.console_server import ConsoleServer
from closedloop.service.driver_link import DriverLink
from closedloop.service.hub import Hub
from closedloop.service.markers import MarkerPublisher
from closedloop.service.readers import Reader
from closedloop.service.recorder import Recorder
from closedloop.service.right_of_way import RightOfWay, YieldingSelector
from closedloop.session.consent import remember_navigator
from closedloop.session.earlier import with_earlier
from closedloop.session.header import Header, check_free
from closedloop.session.resources import named_resources
from closedloop.session.resume import Restored
from closedloop.session.writer import SessionWriter
from closedloop.sources.lsl import MarkerInlet, SampleInlet
from closedloop.sources.lsl_config import configure
from closedloop.sources.outlets import feedback_outlet, marker_outlet
from closedloop.wire.keys import admitting
from closedloop.wire.sockets import bind, start_threads

log = logging.getLogger("closedloop")
T = TypeVar("T")
_TICK_S = 0.02
_SWITCH_INTERVAL_S = 1e-4  # how long the slow path may keep the interpreter from the fast one


class _StoppedError(Exception):
    """Asked to stop before there was a session."""


def run_daemon(config: Config, folder: Path, stop: threading.Event, restored: Restored | None = None) -> Summary | None:
    """Run one session, or the rest of one. None if it was stopped before it had begun."""
    if restored is None:
        check_free(folder)
        config = with_earlier(config)
    check_protocol(config)
    configure(config.eeg.scope)
    sys.setswitchinterval(_SWITCH_INTERVAL_S)
    # pyzmq needs a selector loop, which is not the default on Windows.
    way = RightOfWay()
    with (
        asyncio.Runner(loop_factory=lambda: asyncio.SelectorEventLoop(YieldingSelector(way))) as runner,
        threadpool_limits(1),
    ):
        try:
            return runner.run(_Daemon(config, folder, stop, way, restored).run())
        except _StoppedError:
            return None


class _Daemon:
    def __init__(
        self, config: Config, folder: Path, stop: threading.Event, way: RightOfWay, restored: Restored | None
    ) -> None:
        self._config = config.replace(seed=secrets.randbits(31)) if config.seed is None else config
        self._folder, self._stop, self._way = folder, stop, way
        self._restored = restored
        self._resources = Resources() if restored else named_resources(config)
        check_participant(config, self._resources)  # before the wait for the rig
        self._navigator = Follower(config.navigator, way.stand_aside) if config.navigator.present else None
        if self._navigator and not restored:
            remember_navigator(config)
        self._screen = screen_of(config)
        self._tasks: list[asyncio.Task[None]] = []

    async def run(self) -> Summary:
        config = self._config
        with ExitStack() as stack:
            context = stack.enter_context(zmq.asyncio.Context())
            start_threads(context, DAEMON)
            stack.enter_context(admitting(context, config.console.keys))
            socket = stack.enter_context(
                bind(context.socket(zmq.ROUTER), config.console.endpoint, "daemon", config.console.keys)
            )
            console = ConsoleServer(socket, config.name, str(self._folder), self._stop, self._screen)
            driver = DriverLink(context, config.driver)
            stack.callback(driver.close)
            self._tasks.append(asyncio.create_task(console.serve()))
            try:
                return await self._session(stack, console, driver)
            finally:
                await asyncio.sleep(0.05)  # for the reply to a stop
                for task in self._tasks:
                    task.cancel()
                await asyncio.gather(*self._tasks, return_exceptions=True)

    async def _session(self, stack: ExitStack, console: ConsoleServer, driver: DriverLink) -> Summary:
        config = self._config
        readers = _readers(config)
        _, device, *inlets = await _all(
            self._await_navigator(stack, console),
            self._await(driver.describe, driver.not_found, config.driver.wait_s),
            *(
                self._await(partial(asyncio.to_thread, own.connect), own.not_found, config.eeg.wait_s)
                for own in readers
            ),
        )
        eeg, emg = inlets[0].stream, inlets[1].stream if config.emg.stream else None
        header = Header(mode="run", seed=config.seed or 0, stream=eeg, emg_stream=emg, device=device, settings=config)
        restored = self._restored
        if restored:
            restored.check_nothing_changed(_without_virtual_flags(header, restored.header))
            header = header.replace(stream=eeg.replace(kinds=restored.header.stream.kinds))
        engine = restored.engine if restored else header.engine(self._resources)
        archive = Archive(self._folder, header, self._way, restored.past.outputs if restored else ())
        markers = MarkerPublisher(marker_outlet(config.markers.stream), self._screen)
        writer = SessionWriter(self._folder, header, engine, restored.past if restored else None)
        units = units_of(engine.sequence.stages, header.device.intensity_unit)
        recorder = Recorder(writer, self._way, archive.follow, markers.follow, screen=self._screen, units=units)
        stack.callback(recorder.close)
        publish = feedback_outlet(self._screen.feedback_stream(engine.sequence.stages))
        hub = Hub(engine, driver, recorder, publish, self._way)
        if restored:
            hub.feed(restored.resume())
        gc.freeze()  # keeps collections short
        for reader, inlet in zip(readers, inlets, strict=True):
            stack.callback(reader.stop)
            reader.start(inlet, hub.feed, self._way if reader is readers[0] else None)
        if self._navigator:
            self._navigator.feed = hub.feed
        stack.callback(hub.close)
        self._tasks += [asyncio.create_task(work) for work in (_listen(driver, hub), _beat(driver, hub, header))]
        await _await_first_inputs(hub)
        console.hub, console.archive = hub, archive
        log.info("reading %r, recording to %s; disarmed", header.stream.name, self._folder)
        if engine.stage_number:
            log.info("resumed after %d pulses; to go on: `closedloop console arm`", engine.pacing.pulses)
        else:
            log.info("to begin: `closedloop console arm`, then `closedloop console start`")
        summary = await self._supervise(hub, recorder, console)
        await asyncio.to_thread(recorder.close)
        await asyncio.gather(archive.wait_for_consoles(), console.show_ending())
        return summary.replace(stop_reason="fault", detail=recorder.problem) if recorder.problem else summary

    async def _await_navigator(self, stack: ExitStack, console: ConsoleServer) -> None:
        """Until it answers. The coil need not be in view yet."""
        if (navigator := self._navigator) is None:
            return
        stack.enter_context(navigator)
        console.connecting = "the stream, the driver and the navigator"
        log.info("connecting to the navigator (%r)", self._config.navigator.kind)

        async def connected() -> bool | None:
            return navigator.connected.is_set() or None

        await self._await(connected, navigator.not_found, self._config.navigator.wait_s)

    async def _await(
        self, attempt: Callable[[], Awaitable[T | None]], failure: Callable[[], InputError], wait_s: float
    ) -> T:
        deadline_s = time.monotonic() + wait_s
        while (found := await attempt()) is None:
            if self._stop.is_set():
                raise _StoppedError
            if time.monotonic() > deadline_s:
                raise failure()
            await asyncio.sleep(0.05)
        return found

    async def _supervise(self, hub: Hub, recorder: Recorder, console: ConsoleServer) -> Summary:
        while hub.engine.summary is None:
            failure = hub.crash or next((task.exception() for task in self._tasks if task.done()), None)
            if failure:
                raise ClosedLoopError(
                    f"the daemon failed, and has disarmed: {describe_exception(failure)}"
                ) from failure
            if not hub.engine.control.ending:
                if recorder.problem:
                    hub.feed(End(stop_reason="fault", detail=recorder.problem))
                elif self._stop.is_set():
                    hub.feed(Command(action="stop", text="by a signal"))
            console.disarm_if_unattended()
            hub.tick(_TICK_S)
            await asyncio.sleep(_TICK_S)
        return hub.engine.summary


def _readers(config: Config) -> list[Reader]:
    """The EEG's comes first, and then the EMG's, if there is one."""
    eeg = config.eeg
    readers = [Reader(eeg.stream, "eeg.stream", partial(SampleInlet, settings=eeg))]
    if config.emg.stream:
        readers.append(Reader(config.emg.stream, "emg.stream", partial(SampleInlet, settings=config.emg)))
    if eeg.marker_stream:
        make = partial(MarkerInlet, amplifier=eeg.amplifier, channel=eeg.marker_channel)
        readers.append(Reader(eeg.marker_stream, "eeg.marker_stream", make))
    return readers


def _without_virtual_flags(now: Header, then: Header) -> Header:
    """Version 0.1.0 did not record that a rig was virtual, so for its sessions that is no change of rig."""
    if "emulated" in then.device.model_fields_set:
        return now
    return now.replace(
        device=now.device.replace(emulated=False),
        stream=now.stream.replace(virtual=False),
        emg_stream=now.emg_stream and now.emg_stream.replace(virtual=False),
    )


async def _all(*waits: Awaitable[Any]) -> list[Any]:
    """Their results. When several things are missing, one message names them all."""
    tasks = [asyncio.ensure_future(wait) for wait in waits]
    await asyncio.wait(tasks, return_when=asyncio.FIRST_EXCEPTION)
    _, late = await asyncio.wait(tasks, timeout=1.0)
    for task in late:
        task.cancel()
    errors = [error for task in tasks if task not in late and (error := task.exception())]
    if errors and all(isinstance(error, InputError) for error in errors):
        raise InputError(". Also, ".join(map(str, errors)))
    if errors:
        raise errors[0]
    return [task.result() for task in tasks]


async def _await_first_inputs(hub: Hub) -> None:
    """Wait briefly for the first samples and the driver's first state, so that an early arm succeeds."""
    deadline_s = time.monotonic() + 2.0
    engine = hub.engine
    while (
        not (engine.arming.token and all(signal.ring.end for signal in engine.feed.signals))
        and time.monotonic() < deadline_s
    ):
        await asyncio.sleep(0.01)


async def _listen(driver: DriverLink, hub: Hub) -> None:
    said = ""
    async for message in driver.messages():
        if isinstance(message, DriverState | PulseReport):
            hub.feed(message)
        elif isinstance(message, Reply) and message.message != said:
            said = message.message
            hub.feed(Fault(reason=f"driver: {said}"))


async def _beat(driver: DriverLink, hub: Hub, header: Header) -> None:
    """On the loop that also feeds the engine, so a stuck engine stops the heartbeat."""
    while True:
        # The limits tighten once the session has measured a threshold.
        await driver.beat(hub.engine.pacing.limits, header.device)
        await asyncio.sleep(HEARTBEAT_S)
