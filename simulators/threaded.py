"""What the emulators of stimulators and of navigators share."""

import threading
from abc import ABC, abstractmethod
from typing import Self


class Threaded(ABC):
    """Runs `_run` on a thread for as long as a `with` block lasts. `_run` must return once `_closing` is set."""

    def __init__(self) -> None:
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)

    @abstractmethod
    def _run(self) -> None: ...

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *error: object) -> None:
        self._closing.set()
        self._thread.join()
