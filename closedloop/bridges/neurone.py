"""Bittium NeurOne's Digital Out, after appendix 10 of its user manual. Everything is big-endian."""

import struct
from collections.abc import Callable, Sequence
from dataclasses import replace
from statistics import median

import numpy as np

from closedloop.bridges.packets import (
    LONGEST_LOOK_S,
    End,
    Heard,
    Layout,
    MalformedError,
    Packet,
    Samples,
    Trigger,
    named,
    with_trigger,
)
from closedloop.core.arrays import Array
from closedloop.core.errors import InputError
from closedloop.core.sizes import HIGHEST_RATE_HZ, MOST_CHANNELS

JOIN, JOIN_PORT = b"\x80\0\0\0", 5050
TYPES = {"exg-ac": 0x00, "exg-dc": 0x01, "tesla-ac": 0x08, "tesla-dc": 0x09, "trigger": 0x80}
UV_PER_COUNT = {"exg-ac": 0.001, "exg-dc": 0.1, "tesla-ac": 0.02, "tesla-dc": 0.1}
_NAMES = {code: name for name, code in TYPES.items()}
_SAMPLES, _START, _TRIGGER = struct.Struct(">8xHHQ8x"), struct.Struct(">4xII4xH"), struct.Struct(">8xQBB2x")
_FORMAT, _INT32 = 0x80000018, np.dtype(">i4")
_PORT_A, _PORT_B, _PARALLEL = 0x06, 0x18, 0xFF00
_BOX, _BOX_EEG = 40, 32
_LEAST_UV = 2.0  # a tenth of a second of raw EEG varies by more
_ADD_TYPES = f"turn on NeurOne's start packets, or give the bridge --types with one of {', '.join(UV_PER_COUNT)}"
_ADD_INPUTS = (
    ". No start packet came, so the inputs were taken to be 1, 2, 3 and so on, with the last 8 of each 40 as EMG. "
    "Add --inputs with those in use (such as 1-34,41-72), or name every channel in the montage"
)


class NeurOne:
    """Decodes one unit's packets. A start packet overrides `types` and `inputs`."""

    kind, modulus = "neurone", 2**64

    def __init__(
        self,
        name: str,
        montage: str = "",
        *,
        rate_hz: float | None = None,
        types: Sequence[str] = (),
        inputs: Sequence[int] = (),
        unit: int | None = None,
        keep_port_b: bool = False,
    ) -> None:
        if unknown := [own for own in types if own not in TYPES]:
            raise InputError(f"--types: {unknown[0]!r} is none of {', '.join(TYPES)}")
        if "trigger" in (*types[:1], *types[:-1]):
            raise InputError("--types: trigger can only come last, after the inputs' types")
        self._name, self._montage, self._rate_hz = name, montage, rate_hz
        self._types, self._inputs = list(types), list(inputs)
        self._units = (0, 1) if unit is None else (unit,)
        self._mask = _PORT_A | _PARALLEL | _PORT_B * keep_port_b
        self._announced: tuple[list[int], list[str]] = [], []

    def decode(self, datagram: bytes) -> Packet:
        size = len(datagram)
        if size > _SAMPLES.size and datagram[0] == 2 and datagram[1] in self._units:
            width, length, first = _SAMPLES.unpack_from(datagram)
            if size != _SAMPLES.size + 3 * width * length or width >= MOST_CHANNELS:
                raise MalformedError(f"{size} bytes for {length} samples of {width} channels")
            return Samples(first, length, width, datagram)
        if not size:
            return None
        if size > 1 and datagram[1] not in self._units:
            raise MalformedError(f"a packet of unit {datagram[1]}; see --unit")
        if datagram[0] == 1 and size > _START.size:
            return self._start(datagram)
        if datagram[0] == 3 and size == 8 + _TRIGGER.size * int.from_bytes(datagram[2:4]):
            found = (_trigger(*record) for record in _TRIGGER.iter_unpack(datagram[8:]))
            return [trigger for trigger in found if not trigger.value & ~self._mask]
        if (datagram[0], size) in ((4, 12), (5, 22)):
            return End() if datagram[0] == 4 else None
        raise MalformedError(f"a packet of type {datagram[0]} and {size} bytes")

    def _start(self, datagram: bytes) -> Layout:
        rate_hz, form, width = _START.unpack_from(datagram)
        if len(datagram) != _START.size + 3 * width or form != _FORMAT or width >= MOST_CHANNELS:
            raise MalformedError(f"a start packet of {len(datagram)} bytes, {width} channels and format {form:#x}")
        types = [_NAMES.get(code, "") for code in datagram[-width:]]
        if not all(types) or "trigger" in (types[0], *types[:-1]) or not 0 < rate_hz <= HIGHEST_RATE_HZ:
            raise MalformedError(f"a start packet with unknown channel types, or a rate of {rate_hz} Hz")
        inputs = list(struct.unpack_from(f">{width - types.count('trigger')}H", datagram, _START.size))
        self._announced = inputs, types
        return self._layout(self._agreed(rate_hz), inputs, types)

    def infer(self, heard: Heard) -> Layout | None:
        rate_hz = self._agreed(_rate_of(heard))
        if not rate_hz:
            if heard[-1][2] - heard[0][2] < LONGEST_LOOK_S:
                return None
            raise InputError("the packets' times give no sampling rate; add --rate with NeurOne's")
        width = heard[0][0].width
        if len(self._announced[1]) == width:  # its own start packet was lost
            return self._layout(rate_hz, *self._announced)
        counts = np.concatenate([_words(packet, width) >> 8 for packet, _, _ in heard])
        if "trigger" in self._types or self._inputs or len(self._types) > 2:
            has_triggers = "trigger" in self._types or len(self._inputs or self._types) == width - 1
            return self._guessed(rate_hz, counts, has_triggers)
        # An input is never silent, and a trigger channel nearly always is.
        if width > 1 and 2 * np.count_nonzero(counts[:, -1]) < len(counts):
            try:
                return self._guessed(rate_hz, counts, True)
            except InputError:
                pass  # the montage may name it as an electrode
        return self._guessed(rate_hz, counts, False)

    def _agreed(self, rate_hz: float) -> float:
        if rate_hz and self._rate_hz and abs(rate_hz / self._rate_hz - 1) > 0.001:
            raise InputError(f"--rate is {self._rate_hz:g} Hz, but the packets say {rate_hz:g} Hz")
        return self._rate_hz or rate_hz

    def _guessed(self, rate_hz: float, counts: Array, has_triggers: bool) -> Layout:
        signals = counts.shape[1] - has_triggers
        inputs = self._inputs or list(range(1, signals + 1))
        types = [own for own in self._types if own != "trigger"] or ["exg-ac"]
        if len(types) <= 2:
            types = [types[-1] if _is_bipolar(number) else types[0] for number in inputs]
        for option, given in (("--inputs", inputs), ("--types", types)):
            if len(given) != signals:
                raise InputError(f"{option} lists {len(given)} inputs, but the packets hold {signals}")
        layout = self._layout(rate_hz, inputs, types + ["trigger"] * has_triggers, _ADD_INPUTS * (not self._inputs))
        if self._types:
            return layout
        sd_uv = UV_PER_COUNT["exg-ac"] * float(np.median(counts[:, layout.stream.of_kind("eeg") or [0]].std(axis=0)))
        problem = f"taken as exg-ac, the EEG varies by only {sd_uv:.2g} µV; {_ADD_TYPES}" * (sd_uv < _LEAST_UV)
        return replace(layout, assumed=True, problem=problem)

    def _layout(self, rate_hz: float, inputs: list[int], types: list[str], advice: str = "") -> Layout:
        has_triggers, signals = types[-1] == "trigger", types[: len(inputs)]
        stream = with_trigger(named(self._name, rate_hz, list(map(_label, inputs)), self._montage, advice))
        scale = ", ".join(f"{own} at {UV_PER_COUNT[own]:g} µV a count" for own in dict.fromkeys(signals))
        convert = _converter([UV_PER_COUNT[own] for own in signals], self._mask * has_triggers)
        return Layout(stream, len(types), scale, convert, has_triggers)


def _is_bipolar(number: int) -> bool:
    return (number - 1) % _BOX >= _BOX_EEG


def _label(number: int) -> str:
    box, place = divmod(number - 1, _BOX)
    return f"EMG{box * (_BOX - _BOX_EEG) + place - _BOX_EEG + 1}" if _is_bipolar(number) else f"Ch{number}"


def _trigger(at: int, kind: int, code: int) -> Trigger:
    """With the value that the trigger channel would have had."""
    known = {1: (0x02, "A"), 2: (0x08, "B"), 3: (code << 8, str(code))}
    return Trigger(at, *known.get(kind >> 4, (0, f"source {kind >> 4}")))


def _rate_of(heard: Heard) -> float:
    """From index and time, over pairs of packets far apart. 0 if the times say nothing."""
    points = [(packet.first, int.from_bytes(packet.datagram[20:28])) for packet, _, _ in heard]
    pairs = zip(points, points[len(points) // 2 :], strict=False)
    rate_hz = median(1e6 * (n1 - n0) / (t1 - t0) if t1 > t0 else 0 for (n0, t0), (n1, t1) in pairs)
    rate_hz = float(f"{rate_hz:.4g}")  # the times are whole microseconds
    return rate_hz if 0 < rate_hz <= HIGHEST_RATE_HZ else 0.0


def _words(packet: Samples, columns: int) -> Array:
    """Each 24-bit value as the top of a 32-bit one, with no copy of its own. The low byte is its neighbour's."""
    padded = packet.datagram + b"\0\0\0\0"
    return np.ndarray((packet.length, columns), _INT32, padded, _SAMPLES.size, (3 * packet.width, 3))


def _converter(scales_uv: list[float], trigger_mask: int) -> Callable[[Samples], Array]:
    """One mask and one product. Where the amplifier sends no trigger channel, the mask makes a column of zeros."""
    masks = np.array([-256] * len(scales_uv) + [trigger_mask << 8], np.int32)
    factors, columns = np.array([*scales_uv, 1], np.float32) / 256, len(masks)

    def convert(packet: Samples) -> Array:
        values: Array = (_words(packet, columns) & masks).astype(np.float32)
        values *= factors
        return values

    return convert
