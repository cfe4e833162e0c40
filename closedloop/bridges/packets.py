"""What a decoder makes of a datagram, whichever amplifier sent it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from closedloop.core.arrays import Array
from closedloop.core.channels import Stream
from closedloop.core.errors import InputError
from closedloop.core.sizes import check_stream
from closedloop.sources.labelling import with_montage

TRIGGER = "Trigger"
LONGEST_LOOK_S = 5.0
"""How long a decoder may listen before it asks for the rate."""


class MalformedError(Exception):
    """A datagram that the amplifier cannot have sent."""


class Samples(NamedTuple):
    """A datagram of samples, checked but not yet converted."""

    first: int
    """The amplifier's count at its first sample."""
    length: int
    width: int
    """The channels in each sample, as the amplifier counts them."""
    datagram: bytes


class Trigger(NamedTuple):
    """A trigger that came apart from its sample."""

    at: int
    value: int
    """For the trigger channel."""
    text: str


@dataclass(frozen=True)
class Layout:
    """One measurement's stream, and how its datagrams become rows of it. The last channel is the trigger."""

    stream: Stream
    width: int
    scale: str
    """Where the microvolts come from, in words."""
    convert: Callable[[Samples], Array] = field(compare=False)
    has_triggers: bool = True
    """Whether the amplifier fills the trigger channel."""
    assumed: bool = field(default=False, compare=False)
    """Nothing told the bridge the scale."""
    problem: str = field(default="", compare=False)
    """Why the daemon must not believe the scale."""


class End:
    """The measurement is over."""


Packet = Samples | Layout | list[Trigger] | End | None
Heard = Sequence[tuple[Samples, int, float]]
"""Packets in order, each with the count at its last sample, unwrapped, and the time of its arrival."""


class Decoder(Protocol):
    """One amplifier's protocol. It does no I/O on the network, and reads no clock."""

    kind: str
    modulus: int
    """Its count of samples wraps here."""

    def decode(self, datagram: bytes) -> Packet:
        """None for one that is sound and of no use. Raises `MalformedError`."""

    def infer(self, heard: Heard) -> Layout | None:
        """The layout of a measurement that nothing announced. None if it needs to hear more."""


def named(name: str, rate_hz: float, labels: list[str], montage: str, advice: str = "") -> Stream:
    check_stream(name, len(labels) + 1, rate_hz)
    try:
        return with_montage(Stream.from_labels(name, rate_hz, labels), montage)
    except InputError as error:
        raise InputError(str(error).replace("eeg.montage", "--montage") + advice) from None


def with_trigger(stream: Stream) -> Stream:
    return stream.replace(channels=(*stream.channels, TRIGGER), kinds=(*stream.kinds, "trigger"))
