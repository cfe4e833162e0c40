"""The outputs of one step of the engine."""

from collections.abc import Callable

from closedloop.core.records import Event, EventKind
from closedloop.engine.io import Output
from closedloop.stages.signal import Signal

_MOST_WARNINGS = 5


class Outbox:
    """Collects the step's outputs, and keeps the warnings that still hold for the consoles."""

    def __init__(self, signal: Signal) -> None:
        self._signal = signal
        self.outputs: list[Output] = []
        self._warnings: dict[str, tuple[EventKind | None, Callable[[], bool]]] = {}

    @property
    def warnings(self) -> list[str]:
        """The last few whose cause is not known to be gone, the oldest first."""
        return [text for text, (_, holds) in self._warnings.items() if holds()][-_MOST_WARNINGS:]

    def emit(self, output: Output) -> None:
        self.outputs.append(output)

    def tell(self, kind: EventKind, text: str) -> None:
        if kind == "warning":
            self.warn(text)
            return
        self.emit(Event(kind=kind, text=text, onset=self._signal.onset))
        self._warnings = {said: life for said, life in self._warnings.items() if life[0] != kind}

    def warn(self, text: str, *, until: EventKind | None = None, holds: Callable[[], bool] = lambda: True) -> None:
        """It stays on the record. Consoles show it `until` the next event of that kind, and while it `holds`."""
        self.emit(Event(kind="warning", text=text, onset=self._signal.onset))
        self._warnings.pop(text, None)
        self._warnings[text] = until, holds

    def gap(self, index: int, text: str) -> None:
        self.emit(Event(kind="gap", text=text, onset=index / self._signal.stream.rate_hz))
