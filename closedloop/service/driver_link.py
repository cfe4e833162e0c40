"""The daemon's connection to its driver."""

import secrets
from collections.abc import AsyncIterator
from contextlib import suppress

import zmq
import zmq.asyncio

from closedloop.core.errors import InputError
from closedloop.core.limits import DeviceInfo, Limits
from closedloop.core.messages import Describe, Description, FromDriver, Heartbeat, ToDriver
from closedloop.core.model import Model
from closedloop.settings.rig import DriverSettings
from closedloop.wire.codec import WireError, decode, encode
from closedloop.wire.sockets import connect

_NO_WAIT = int(zmq.NOBLOCK)


class DriverLink:
    """Two sockets, so that a pulse leaves from the thread that decided it, with no hop to the event loop."""

    def __init__(self, context: zmq.asyncio.Context, settings: DriverSettings) -> None:
        self._settings = settings
        self._inbox = connect(context.socket(zmq.DEALER), settings.endpoint, settings.keys)
        self._outbox: zmq.Socket[bytes] = connect(
            zmq.Context.shadow(context.underlying).socket(zmq.DEALER), settings.endpoint, settings.keys
        )
        self._link = secrets.token_hex(8)
        self._held = False

    async def describe(self) -> DeviceInfo | None:
        """One try. None while the driver is absent or held."""
        await self._post(Describe())
        while await self._inbox.poll(100):
            answer = decode(await self._inbox.recv(), FromDriver)
            if isinstance(answer, Description):
                self._held = answer.held
                return None if answer.held else answer.device
        return None

    def not_found(self) -> InputError:
        if self._held:
            return InputError(f"another daemon holds the driver at {self._settings.endpoint}; stop that one first")
        return InputError(
            f"no driver answers at {self._settings.endpoint} (driver.endpoint, driver.keys); "
            "start one with `closedloop driver` or `closedloop lab`"
        )

    async def beat(self, limits: Limits, device: DeviceInfo) -> None:
        await self._post(Heartbeat(link=self._link, limits=limits, device=device))

    async def messages(self) -> AsyncIterator[FromDriver]:
        while True:
            with suppress(WireError):  # as good as lost, which the timeouts cover
                yield decode(await self._inbox.recv(), FromDriver)

    def send(self, message: ToDriver) -> None:
        """Never waits. The caller holds the engine's lock."""
        try:  # noqa: SIM105 (suppress costs microseconds here)
            self._outbox.send(encode(message), _NO_WAIT)
        except zmq.Again:
            pass

    def discard_echoes(self) -> None:
        """The driver also answers the outbox. The caller holds the engine's lock."""
        while self._outbox.poll(0):
            self._outbox.recv()

    def close(self) -> None:
        self._inbox.close()
        self._outbox.close(linger=200)  # for the last disarm

    async def _post(self, message: Model) -> None:
        with suppress(zmq.Again):
            await self._inbox.send(encode(message), zmq.NOBLOCK)
