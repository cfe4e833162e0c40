"""From datagrams to stamped samples: their order, their losses, and where a measurement begins. It does no I/O."""

import logging
import math
from collections import Counter, deque
from typing import Protocol

from closedloop.bridges.clock import CountClock
from closedloop.bridges.packets import Decoder, End, Layout, MalformedError, Samples, Trigger
from closedloop.core.arrays import Array
from closedloop.sources.bridged import Counts

log = logging.getLogger("closedloop")
_RUN_S, _RUN_PACKETS = 0.1, 5  # stray packets must follow each other for this long to be a new measurement
_RUN_HOLE, _RUN_MISSES, _RUN_MOST = 2000, 3, 200_000
_EARLY_S = 0.1  # a count that is further ahead of the clock is no loss
_LATE_S, _LATE_FOR_S = 0.5, 2.0  # a backlog clears sooner; this is an amplifier that has paused
_FLOWING_S = 0.25
_MOST_SHIFT_MS = 25.0  # two of the longest packets
_LINGER_S = 0.3  # for the last samples to leave


class Sink(Protocol):
    """Where a relay's streams go."""

    def open(self, layout: Layout) -> None:
        """A new stream, in place of any other."""

    def push(self, values: Array, stamp_s: float, /) -> None:
        """The stamp is the last sample's."""

    def mark(self, text: str, stamp_s: float) -> None: ...

    def close(self) -> None: ...


def _ahead(count: int, of: int, modulus: int) -> int:
    return (count - of + modulus // 2) % modulus - modulus // 2


class _Run:
    """Packets that follow each other and not the present stream. They may be a new measurement."""

    def __init__(self, packet: Samples, now_s: float) -> None:
        self.heard = [(packet, packet.length - 1, now_s)]
        self.dropped: Counter[str] = Counter()
        self.misses, self.joined, self.due_s = 0, 0, now_s + _RUN_S

    def add(self, packet: Samples, now_s: float, modulus: int) -> None:
        last, count, _ = self.heard[-1]
        hole = _ahead(packet.first, last.first + last.length, modulus)
        if packet.width == last.width and 0 <= hole <= _RUN_HOLE:
            self.heard.append((packet, count + hole + packet.length, now_s))
            self.misses, self.joined = 0, self.joined + (not hole)
        else:
            self.misses += 1
        if len(self.heard) > _RUN_MOST:
            del self.heard[: _RUN_MOST // 2]


class Relay:
    """Takes each datagram with the time of its arrival, and feeds a sink."""

    def __init__(self, decoder: Decoder, sink: Sink) -> None:
        self._decoder, self._sink = decoder, sink
        self.tally: Counter[str] = Counter()
        self.layout: Layout | None = None
        self.announced = False
        """A start packet has come."""
        self._fault, self._shift_ms = "", 0.0
        self._heard_s, self._close_s = -math.inf, math.inf
        self._reset(1.0)

    def _reset(self, rate_hz: float) -> None:
        self._clock = CountClock(rate_hz)
        self._next: int | None = None
        """The amplifier's count at the sample that is due."""
        self._count = 0
        """Ours, which starts at 0 and never wraps."""
        self._holes: deque[range] = deque(maxlen=256)
        self._triggers: deque[tuple[int, int]] = deque(maxlen=256)
        self._marked: deque[Trigger] = deque(maxlen=256)
        self._run: _Run | None = None
        self._restarting, self._late_since_s = False, math.inf

    def take(self, datagram: bytes, now_s: float) -> bool:
        """Whether it was one of the amplifier's packets, in order or not."""
        try:
            packet = self._decoder.decode(datagram)
        except MalformedError as error:
            self.tally["malformed"] += 1
            self._fault = str(error)
            return False
        if isinstance(packet, Samples):
            layout = self.layout
            if layout and packet.first == self._next and packet.width == layout.width:
                self._send(layout, packet, now_s)
            else:
                self._sort(packet, now_s)
        elif isinstance(packet, Layout):
            self._announce(packet, now_s)
        elif isinstance(packet, End):
            self._end(now_s, "the measurement has ended")
        elif packet:
            self._mark(packet)
        return packet is not None

    def tick(self, now_s: float) -> None:
        if now_s >= self._close_s:
            self._close_s = math.inf
            self._sink.close()

    def counts(self) -> Counts:
        return Counts.model_validate(
            {**self.tally, "fault": self._fault, "rate_hz": self._clock.measured_hz, "shift_ms": self._shift_ms}
        )

    def _send(self, layout: Layout, packet: Samples, now_s: float) -> None:
        """The hot path. All that can wait comes after the push."""
        values, last = layout.convert(packet), self._count + packet.length - 1
        if self._triggers:
            self._lay_triggers(values, layout.stream.rate_hz)
        stamp_s = self._clock.stamp(last, now_s)
        self._sink.push(values, stamp_s)
        self._clock.observe(last, now_s)
        self._count, self._next = last + 1, (packet.first + packet.length) % self._decoder.modulus
        self._heard_s, self._run, self._restarting = now_s, None, False
        self.tally["packets"] += 1
        self._late_since_s = math.inf if now_s - stamp_s < _LATE_S else min(self._late_since_s, now_s)
        if now_s - self._late_since_s > _LATE_FOR_S:
            self._end(now_s, f"the count of samples has fallen {now_s - stamp_s:.1f} s behind the clock")

    def _sort(self, packet: Samples, now_s: float) -> None:
        """A packet that is not the one that was due."""
        layout = self.layout
        if layout is None:
            return self._stray(packet, now_s, "")
        if packet.width != layout.width:
            self._fault = f"{packet.width} channels in a stream of {layout.width}"
            return self._stray(packet, now_s, "malformed")
        if self._next is None or (self._restarting and packet.first == 0):
            if self._next is not None:
                self._open(layout)
            return self._send(layout, packet, now_s)
        ahead = _ahead(packet.first, self._next, self._decoder.modulus)
        if ahead < 0:
            missed = any(self._count + ahead in hole for hole in self._holes)
            return self._stray(packet, now_s, "late" if missed else "repeated")
        if self._clock.time_s(self._count + ahead) > now_s + _EARLY_S:
            self._fault = f"a count {ahead} samples ahead"
            return self._stray(packet, now_s, "malformed")
        self._holes.append(range(self._count, self._count + ahead))
        self._count += ahead
        self.tally.update(gaps=1, lost_samples=ahead)
        return self._send(layout, packet, now_s)

    def _stray(self, packet: Samples, now_s: float, reason: str) -> None:
        if run := self._run:
            run.add(packet, now_s, self._decoder.modulus)
        if run is None or run.misses >= _RUN_MISSES:
            run = self._run = _Run(packet, now_s)
        if reason:
            self.tally[reason] += 1
            run.dropped[reason] += not run.misses
        if run.misses or run.joined + 1 < _RUN_PACKETS or now_s < run.due_s:
            return
        run.due_s = now_s + _RUN_S
        if layout := self._decoder.infer(run.heard):
            self.tally.subtract(run.dropped)  # they were no faults after all
            self._open(layout)
            for _, count, arrived_s in run.heard[:-1]:
                self._clock.observe(count, arrived_s)
            self._count = run.heard[-1][1] + 1 - packet.length
            self._send(layout, packet, now_s)

    def _announce(self, layout: Layout, now_s: float) -> None:
        """A start packet also comes in mid-measurement, whenever a receiver asks to join."""
        self.announced = True
        if layout == self.layout and (self._next is None or now_s - self._heard_s < _FLOWING_S):
            self._restarting = True
        else:
            self._open(layout)

    def _open(self, layout: Layout) -> None:
        self._reset(layout.stream.rate_hz)
        self.layout, self._close_s = layout, math.inf
        self.tally["measurements"] += 1
        self._sink.open(layout)

    def _end(self, now_s: float, why: str) -> None:
        if self.layout:
            log.info("%s, so the stream ends", why)
            self.layout, self._run, self._close_s = None, None, now_s + _LINGER_S

    def _mark(self, triggers: list[Trigger]) -> None:
        if self.layout is None or self._next is None:
            return
        for trigger in triggers:
            ahead = _ahead(trigger.at, self._next, self._decoder.modulus)
            if abs(ahead) > self.layout.stream.rate_hz:
                self.tally["late" if ahead < 0 else "malformed"] += 1
            elif trigger in self._marked:
                self.tally["repeated"] += 1
            else:
                self._marked.append(trigger)
                self._sink.mark(trigger.text, self._clock.stamp_of(self._count + ahead))
                if trigger.value and not self.layout.has_triggers:
                    self._triggers.append((self._count + ahead, trigger.value))

    def _lay_triggers(self, values: Array, rate_hz: float) -> None:
        """A trigger packet follows its samples, which have left. It goes on the next, since none is held back."""
        for at, value in [each for each in self._triggers if each[0] < self._count + len(values)]:
            self._triggers.remove((at, value))
            row = max(0, at - self._count)
            shift_ms = 1e3 * (self._count + row - at) / rate_hz
            if shift_ms <= _MOST_SHIFT_MS:
                values[row, -1] = int(values[row, -1]) | value
            self._shift_ms = max(self._shift_ms, shift_ms)
