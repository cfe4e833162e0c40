"""What the engine has to say in one step."""

from collections import deque

from closedloop.core.records import Event, EventKind
from closedloop.engine.io import Output
from closedloop.stages.signal import Signal


class Outbox:
    """Collects the step's outputs, and keeps the last warnings for the consoles."""

    def __init__(self, signal: Signal) -> None:
        self._signal = signal
        self.outputs: list[Output] = []
        self.warnings: deque[str] = deque(maxlen=5)

    def emit(self, output: Output) -> None:
        self.outputs.append(output)

    def tell(self, kind: EventKind, text: str) -> None:
        self.emit(Event(kind=kind, text=text, onset=self._signal.onset))
        if kind == "warning":
            self.warnings.append(text)

    def gap(self, index: int, text: str) -> None:
        self.emit(Event(kind="gap", text=text, onset=index / self._signal.stream.rate_hz))
