"""Stand-ins for amplifiers that send UDP. They share no code with the bridges, and can misbehave."""

import struct
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Literal

import numpy as np

from closedloop.core.arrays import Array

Mishap = Literal["drop", "repeat", "reorder", "garble"]
Send = Callable[[bytes], object]
_LARGEST = 1472
_NANOVOLTS = {0x00: 1, 0x01: 100, 0x08: 20, 0x09: 100}
PORT_A_IN, PORT_B_IN = 1 << 1, 1 << 3


class AmplifierEmulator(ABC):
    """`mishaps` says what befalls a packet of samples, by its number from 0. A garbled one is cut short."""

    def __init__(self, send: Send, per_packet: int, first: int) -> None:
        self._send, self._per_packet = send, per_packet
        self.mishaps: dict[int, Mishap] = {}
        self.packets, self.index = 0, first
        self._held: list[bytes] = []

    def push(self, samples_uv: Array, triggers: Array | None = None) -> None:
        """`(samples, channels)`, and each sample's trigger bits."""
        bits = np.zeros(len(samples_uv), int) if triggers is None else np.asarray(triggers).astype(int)
        for start in range(0, len(samples_uv), self._per_packet):
            part = slice(start, start + self._per_packet)
            self._transmit(self._packet(samples_uv[part], bits[part]))
            self._after(bits[part])
            self.packets, self.index = self.packets + 1, self.index + len(bits[part])

    @abstractmethod
    def _packet(self, samples_uv: Array, bits: Array) -> bytes: ...

    def _after(self, bits: Array) -> None:
        """What follows a packet of samples."""
        return

    def _transmit(self, packet: bytes) -> None:
        mishap, held = self.mishaps.get(self.packets), self._held
        self._held = [packet] * (mishap == "reorder")
        own = {None: [packet], "drop": [], "repeat": [packet] * 2, "reorder": [], "garble": [packet[:-5]]}[mishap]
        for each in (*own, *held):
            self._send(each)


class NeurOneEmulator(AmplifierEmulator):
    """Digital Out. As on the device, a start packet is sent only if asked for, and triggers only if turned on."""

    def __init__(
        self,
        send: Send,
        rate_hz: int,
        inputs: Sequence[int],
        *,
        channel_type: int = 0x00,
        triggers: Literal["none", "channel", "packets"] = "none",
        per_packet: int = 5,
        first: int = 0,
    ) -> None:
        self._width = len(inputs) + (triggers == "channel")
        super().__init__(send, min(per_packet, (_LARGEST - 28) // (3 * self._width)), first)
        self._rate_hz, self._inputs, self._type, self._triggers = rate_hz, list(inputs), channel_type, triggers

    def start(self) -> None:
        """An empty datagram, and the start packet."""
        extra = self._width - len(self._inputs)
        head = struct.pack(">BBHIIIH", 1, 0, 0, self._rate_hz, 0x80000018, 0, self._width)
        numbers = struct.pack(f">{self._width}H", *self._inputs, *[65535] * extra)
        self._send(b"")
        self._send(head + numbers + bytes([self._type] * len(self._inputs) + [0x80] * extra))

    def end(self) -> None:
        self._send(struct.pack(">BBHQ", 4, 0, 0, self.index))

    def _micros(self, index: int) -> int:
        return index * 10**6 // self._rate_hz

    def _packet(self, samples_uv: Array, bits: Array) -> bytes:
        counts = np.clip(np.rint(samples_uv.astype(float) * 1e3 / _NANOVOLTS[self._type]), -(2**23), 2**23 - 1)
        if self._triggers == "channel":
            counts = np.column_stack([counts, bits])
        body = np.frombuffer(counts.astype(">i4").tobytes(), np.uint8).reshape(-1, 4)[:, 1:].tobytes()
        head = self.packets % 2**32, self._width, len(counts), self.index, self._micros(self.index)
        return struct.pack(">BBHIHHQQ", 2, 0, 0, *head) + body

    def _after(self, bits: Array) -> None:
        records = []
        for row in np.flatnonzero(bits).tolist() if self._triggers == "packets" else ():
            own, index = int(bits[row]), self.index + row
            for source, code, high in ((1, 0, own & PORT_A_IN), (2, 0, own & PORT_B_IN), (3, own >> 8, own >> 8)):
                records += [struct.pack(">QQBBH", self._micros(index), index, source << 4 | 1, code, 0)] * bool(high)
        if records:
            self._send(struct.pack(">BBHI", 3, 0, len(records), 0) + b"".join(records))


class TurboLinkEmulator(AmplifierEmulator):
    """The first 8 channels that it is given are the auxiliary ones."""

    def __init__(self, send: Send, *, per_packet: int = 1, first: int = 0) -> None:
        super().__init__(send, per_packet, first)

    def _packet(self, samples_uv: Array, bits: Array) -> bytes:
        return b"".join(
            struct.pack("<III", 0x50, (self.index + row) % 2**32, bits[row]) + sample.astype("<f4").tobytes()
            for row, sample in enumerate(samples_uv)
        )
