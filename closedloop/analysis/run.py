"""What every step of one analysis shares."""

from collections.abc import Callable, Collection, Iterator
from typing import TypeVar

import numpy as np

from closedloop.analysis.settings import AnalysisSettings

Progress = Callable[[str, int, int], None]
"""Called with a step's name, how much of it is done, and how much there is."""
T = TypeVar("T")


class Run:
    """One analysis's settings, warnings and progress."""

    def __init__(self, settings: AnalysisSettings, progress: Progress | None = None) -> None:
        self.settings, self.rng = settings, np.random.default_rng(settings.seed)
        # Its own stream, so that the test for a response changes no other result of a seed.
        self.response_rng = np.random.default_rng([settings.seed, 1])
        self.warnings: list[str] = []
        self._progress = progress or (lambda step, done, total: None)

    def warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)

    def each(self, step: str, items: Collection[T]) -> Iterator[T]:
        for done, item in enumerate(items):
            self._progress(step, done, len(items))
            yield item
        self._progress(step, len(items), len(items))
