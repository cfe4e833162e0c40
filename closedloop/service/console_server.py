"""Answer consoles. They ask for the state, so a slow one sees the present and costs the loop nothing."""

import asyncio
import threading

import zmq.asyncio
from pylsl import local_clock

from closedloop.blinding.screen import Screen
from closedloop.core.errors import InputError
from closedloop.core.messages import Command, Reply
from closedloop.core.records import Event
from closedloop.core.status import Status
from closedloop.engine.io import Fault
from closedloop.safety.attendance import Attendance
from closedloop.service.archive import Archive
from closedloop.service.hub import Hub
from closedloop.wire.codec import WireError, decode, encode
from closedloop.wire.news import Attended, Look, ToDaemon
from closedloop.wording import EARLY_ENDINGS, describe_ending

_LONGEST_TEXT = 10_000
_LAST_LOOK_S = 0.6  # a live console asks five times a second
_STILL_CONNECTING = "the daemon is still waiting for "


class ConsoleServer:
    """Passes commands to the engine, and replies with the status."""

    def __init__(
        self,
        socket: zmq.asyncio.Socket,
        protocol: str,
        folder: str,
        stop: threading.Event,
        screen: Screen | None = None,
    ) -> None:
        self._screen = screen or Screen()
        self._socket, self._protocol, self._folder, self._stop = socket, protocol, folder, stop
        self.hub: Hub | None = None
        self.archive: Archive | None = None
        self.connecting = "the stream and the driver"
        self._disarms = 0
        self._attendance = Attendance()
        self._was_attended = False

    def disarm_if_unattended(self) -> None:
        hub = self.hub
        if hub and (problem := self._attendance.problem(local_clock(), armed=hub.engine.arming.armed_or_asked)):
            hub.feed(Fault(reason=problem))

    async def show_ending(self) -> None:
        """Stay for a live console to learn how the session ended."""
        if self._was_attended:
            await asyncio.sleep(_LAST_LOOK_S)

    async def serve(self) -> None:
        # A task per request, so that an arm that awaits the driver does not hold up a disarm.
        async with asyncio.TaskGroup() as requests:
            while True:
                requests.create_task(self._answer(await self._socket.recv_multipart()))

    async def _answer(self, frames: list[bytes]) -> None:
        *route, frame = frames
        try:
            answer = await self._frames_for(decode(frame, ToDaemon))
        except WireError as error:
            answer = self._reply(str(error))
        await self._socket.send_multipart([*route, *answer], copy=False)

    async def _frames_for(self, request: ToDaemon) -> list[bytes]:
        if isinstance(request, Attended):
            self._was_attended = True
            self._attendance.see_console(local_clock())
            return self._reply(await self._obey(request.command, by_console=True))
        if isinstance(request, Command):
            return self._reply(await self._obey(request))
        if self.archive is None:
            return self._reply(_STILL_CONNECTING + self.connecting)
        try:
            if isinstance(request, Look):
                return [encode(self.archive.news(request.since))]
            return await asyncio.to_thread(self.archive.read, request)
        except (InputError, OSError) as error:
            return self._reply(str(error))

    def _reply(self, denial: str) -> list[bytes]:
        return [encode(Reply(ok=not denial, message=denial, status=self._status().model_dump(mode="json")))]

    def _status(self) -> Status:
        if self.hub is None:
            status = Status(
                state="connecting", protocol=self._protocol, waiting_for=self.connecting, disarms=self._disarms
            )
            return self._screen.status(status)
        status = self._screen.status(self.hub.status()).replace(folder=self._folder, disarms=self._disarms)
        summary = self.hub.engine.summary
        if summary and summary.stop_reason in EARLY_ENDINGS:  # also if the coil was disarmed before, for another reason
            return status.replace(disarm_reason=describe_ending(self._screen.record(summary)))
        return status

    async def _obey(self, command: Command, *, by_console: bool = False) -> str:
        if command.action == "status":
            return ""
        self._disarms += command.action == "disarm"
        if command.action in ("arm", "pulse", "placed") and command.disarms not in (None, self._disarms):
            return f"{'not armed' if command.action == 'arm' else 'no pulse'}: a disarm came after this request"
        if len(command.text) > _LONGEST_TEXT and command.action != "disarm":
            return f"the text has more than {_LONGEST_TEXT} characters"
        if self.hub is None:
            if command.action == "stop":
                self._stop.set()
            return "" if command.action in ("stop", "disarm") else _STILL_CONNECTING + self.connecting
        arming = self.hub.engine.arming
        was_armed, disarms = arming.armed_or_asked, arming.disarms
        outputs = self.hub.feed(command)
        denials = [output.text for output in outputs if isinstance(output, Event) and output.kind == "denied"]
        if denials or command.action != "arm":
            return "".join(map(self._screen.text, denials))
        # Another thread may have disarmed between the look and the command.
        self._attendance.arm(local_clock(), by_console=by_console, was_armed=was_armed and arming.disarms == disarms)
        while arming.armed_or_asked and not arming.armed:
            await asyncio.sleep(0.002)
        return "" if arming.armed else f"not armed: {self._screen.text(arming.reason)}"
