"""Which EEG channels are left out, and why."""

from closedloop.core.errors import InputError
from closedloop.core.records import BadChannels
from closedloop.engine.outbox import Outbox
from closedloop.stages.signal import Signal

_BY_HAND = "by the operator"
_FEWEST_GOOD = 3


class Channels:
    """The bad channels, and those that the protocol cannot do without."""

    def __init__(self, signal: Signal, outbox: Outbox) -> None:
        self._signal, self._outbox = signal, outbox
        self.reasons = dict.fromkeys(signal.bad, "left out")
        """Why each of `signal.bad` is."""
        self.required: set[int] = set()

    def mark_bad(self, reasons: dict[int, str]) -> None:
        if new := {index: reason for index, reason in reasons.items() if index not in self._signal.bad}:
            self._set(self.reasons | new)
            listed = ", ".join(f"{self._signal.stream.channels[index]} ({reason})" for index, reason in new.items())
            self._outbox.warn(f"bad channels: {listed}", holds=lambda: not self._signal.bad.isdisjoint(new))

    def leave_out(self, label: str) -> None:
        """At the operator's word."""
        index, good = self._signal.stream.index(label, "bad"), self._signal.good
        if index not in good:
            raise InputError(f"{label} is {'bad already' if index in self._signal.bad else 'not an EEG channel'}")
        if index in self.required:
            raise InputError(f"{label} cannot be left out: the protocol depends on it")
        if len(good) <= _FEWEST_GOOD:
            raise InputError(f"{label} cannot be left out: only {len(good)} good channels remain")
        self.mark_bad({index: _BY_HAND})

    def take_back(self, label: str) -> None:
        index = self._signal.stream.index(label, "good")
        if self.reasons.get(index) != _BY_HAND:
            cause = f"was found bad ({self.reasons[index]})" if index in self.reasons else "is not marked bad"
            raise InputError(f"{label} {cause}; only an operator's mark can be taken back")
        self._set({other: reason for other, reason in self.reasons.items() if other != index})

    def restore(self, reasons: dict[int, str]) -> None:
        """As the record has them."""
        self.reasons, self._signal.bad = reasons, frozenset(reasons)

    def _set(self, reasons: dict[int, str]) -> None:
        self.reasons, self._signal.bad, labels = reasons, frozenset(reasons), self._signal.stream.channels
        self._outbox.emit(BadChannels(reasons={labels[index]: reasons[index] for index in sorted(reasons)}))
