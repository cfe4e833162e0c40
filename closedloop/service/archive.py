"""The session so far, for consoles. Samples come from its files, so the engine is never asked and never waits."""

import asyncio
import math
import secrets
import time
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import get_args

from closedloop.blinding.screen import screen_of
from closedloop.core.errors import InputError
from closedloop.core.records import Estimate, Summary
from closedloop.engine.io import Input, Output
from closedloop.service.right_of_way import RightOfWay
from closedloop.session import brainvision
from closedloop.session.header import Header
from closedloop.wire.codec import encode
from closedloop.wire.news import News, Read, Record, Samples
from closedloop.wire.sockets import MAX_MESSAGE_BYTES

_KINDS = frozenset(get_args(Record))
_MOST_RECORDS = 50
_WATCHED_S = 2.0
_FAREWELL_S = 1.5


class Archive:
    """Gives consoles the session's records and samples."""

    def __init__(self, folder: Path, header: Header, way: RightOfWay, past: Iterable[Output]) -> None:
        self._folder, self._way, self._run = folder, way, secrets.token_hex(8)
        self._screen = screen_of(header.settings)
        self._header = self._screen.header(header)
        self._streams = {"eeg": header.stream, "emg": header.emg_stream}
        self._records: list[Record] = []
        self._looked_s = -math.inf
        self._keep(output for output in past if not isinstance(output, Summary))

    def follow(self, at_s: float, item: Input, outputs: Sequence[Output]) -> None:
        self._keep(outputs)

    def news(self, since: int) -> News:
        """A few records at a time: writing them out holds the interpreter."""
        self._looked_s = time.monotonic()
        records = self._records[since : since + _MOST_RECORDS]
        end = next((place + 1 for place, record in enumerate(records) if _is_large(record)), len(records))
        return News.model_construct(
            run=self._run,
            header=None if since else self._header,
            records=records[:end],
            more=since + end < len(self._records),
            samples=self._count("eeg"),
            emg_samples=self._count("emg"),
        )

    def read(self, request: Read) -> list[bytes]:
        """The answer's frames. It waits for the disk, so call it off the event loop."""
        stem = "emg" if request.emg else "eeg"
        if (stream := self._streams[stem]) is None:
            raise InputError("this session has no second stream")
        self._way.stand_aside()
        size = len(stream.channels) * brainvision.SAMPLE.itemsize
        count = min(min(request.stop, self._count(stem)) - request.start, MAX_MESSAGE_BYTES // size - 1)
        data = b""
        if count > 0:
            with (self._folder / f"{stem}.eeg").open("rb") as file:
                file.seek(request.start * size)
                data = file.read(count * size)
        return [encode(Samples(channels=len(stream.channels))), data]

    async def wait_for_consoles(self) -> None:
        """Stay a moment for a console that is following, so that it shows an end and not a lost connection."""
        if time.monotonic() - self._looked_s < _WATCHED_S:
            await asyncio.sleep(_FAREWELL_S)

    def _keep(self, outputs: Iterable[Output]) -> None:
        self._records += filter(None, (self._screen.record(output) for output in outputs if type(output) in _KINDS))

    def _count(self, stem: str) -> int:
        stream = self._streams[stem]
        return brainvision.count_samples(self._folder / f"{stem}.eeg", len(stream.channels)) if stream else 0


def _is_large(record: Record) -> bool:
    return isinstance(record, Estimate) or len(getattr(record, "text", "")) > 1000
