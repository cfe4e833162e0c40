"""Brain Products' TurboLink, as NeuroSimo's adapter reads it. Everything is little-endian.

A record is a token, a counter, trigger bits, 8 auxiliary channels and the EEG, each of 4 bytes.
"""

import struct

import numpy as np

from closedloop.bridges.clock import floor_slope
from closedloop.bridges.packets import LONGEST_LOOK_S, Heard, Layout, MalformedError, Samples, named, with_trigger
from closedloop.core.arrays import Array
from closedloop.core.errors import InputError
from closedloop.core.sizes import MOST_CHANNELS

_HEAD, _TOKEN, _AUX = struct.Struct("<II"), 0x50, 8
_BEFORE_EEG = 3 + _AUX
_SHORTEST = 4 * (_BEFORE_EEG + 1)
_RATES_HZ = (100, 200, 250, 500, 1000, 2000, 2500, 4000, 5000, 10_000, 20_000, 25_000, 50_000, 100_000)
_SHORTEST_LOOK_S = 0.5
_EXACT_BITS = 0xFFFFFF  # a float32 holds no more


class TurboLink:
    """Decodes datagrams of one record or several."""

    kind, modulus = "turbolink", 2**32

    def __init__(
        self, name: str, montage: str = "", *, rate_hz: float | None = None, channels: int | None = None
    ) -> None:
        self._name, self._montage, self._rate_hz, self._channels = name, montage, rate_hz, channels

    def decode(self, datagram: bytes) -> Samples | None:
        size = len(datagram)
        if size < _SHORTEST:
            if not size:
                return None
            raise MalformedError(f"only {size} bytes")
        token, first = _HEAD.unpack_from(datagram)
        if token != _TOKEN:
            raise MalformedError(f"the token is {token:#x}, not {_TOKEN:#x}")
        if self._channels:
            record = 4 * (_BEFORE_EEG + self._channels)
        elif (record := datagram.find(_HEAD.pack(_TOKEN, (first + 1) % 2**32), _SHORTEST)) < 0:
            record = size  # no second record begins in it
        width = record // 4 - _BEFORE_EEG
        if size % record or record % 4 or width + _AUX >= MOST_CHANNELS:
            raise MalformedError(f"{size} bytes are no whole records of {width} EEG channels")
        for number in range(1, size // record):
            if _HEAD.unpack_from(datagram, number * record) != (_TOKEN, (first + number) % 2**32):
                raise MalformedError(f"record {number + 1} of a datagram has a wrong token or counter")
        return Samples(first, size // record, width, datagram)

    def infer(self, heard: Heard) -> Layout | None:
        if not (rate_hz := self._rate_hz or _rate_of(heard)):
            return None
        width = heard[0][0].width
        labels = [f"Ch{number + 1}" for number in range(width)] + [f"AUX{number + 1}" for number in range(_AUX)]
        order = np.array([*range(_BEFORE_EEG, _BEFORE_EEG + width), *range(3, _BEFORE_EEG), 2])

        def convert(packet: Samples) -> Array:
            words = np.ndarray((packet.length, _BEFORE_EEG + width), "<u4", packet.datagram).take(order, 1)
            values: Array = words.view("<f4")
            values[:, -1] = words[:, -1] & _EXACT_BITS
            return values

        stream = with_trigger(named(self._name, rate_hz, labels, self._montage))
        return Layout(stream, width, "microvolts as sent", convert)


def _rate_of(heard: Heard) -> float | None:
    """The packets do not say it, so it is timed, and must then be one that amplifiers have."""
    if (span_s := heard[-1][2] - heard[0][2]) < _SHORTEST_LOOK_S:
        return None
    measured_hz = 1 / max(floor_slope((count, arrived_s) for _, count, arrived_s in heard), 1e-9)
    rate_hz = next((float(own) for own in _RATES_HZ if abs(measured_hz / own - 1) < 0.01), None)
    if rate_hz is None and span_s >= LONGEST_LOOK_S:
        raise InputError(f"about {measured_hz:.0f} samples come each second, which is no usual rate; add --rate")
    return rate_hz
