"""The daemon's status, asked for once for all pages, on a thread that no drawing can hold up."""

import threading
import time
from collections import deque
from dataclasses import asdict
from typing import Any

from closedloop.coil_wording import PLACING_PERIOD_S, describe_range, guidance, is_being_placed
from closedloop.core.errors import ClosedLoopError
from closedloop.core.status import Level, Status
from closedloop.core.target import Target
from closedloop.wire.client import Client
from closedloop.wording import (
    Units,
    describe_best,
    describe_count,
    describe_dose,
    describe_health,
    describe_state,
    describe_threshold,
    doubts,
    findings,
)

_PERIOD_S = 0.2
HISTORY_S = 20.0


class Watcher:
    """Keeps the daemon's latest status, and tells it whether a page is watching."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._seen: tuple[Status | None, float] = None, 0.0
        self._problem = "waiting for the daemon"
        self._pages_heard = self._pages_told = 0
        self._asked: dict[int, Target] = {}
        """The last target of the coil, by its placement's number."""
        self.levels: deque[tuple[float, list[Level]]] = deque(maxlen=round(HISTORY_S / _PERIOD_S))

    @property
    def status(self) -> Status | None:
        return self._seen[0]

    def hear_page(self) -> None:
        """A page has shown that it runs. This process alone is no console, since nobody can see it."""
        self._pages_heard += 1

    def run(self, stop: threading.Event) -> None:
        sampled_s = -HISTORY_S
        while not stop.is_set():
            asked_s = time.monotonic()
            try:
                told, self._pages_told = self._pages_told, self._pages_heard
                status = self._client.attend() if told != self._pages_told else self._client.status()
                self._seen, self._problem = (status, asked_s), ""
                if status.placement and status.placement.target:
                    self._asked = {status.placement.number: status.placement.target}
                if asked_s - sampled_s >= _PERIOD_S:
                    sampled_s = asked_s
                    self.levels.append((status.clock_s, status.levels))
            except (ClosedLoopError, ValueError) as error:
                self._problem, self._asked = str(error), {}
            fast = is_being_placed(self.status) and not self._problem
            stop.wait(max(0.01, asked_s + PLACING_PERIOD_S - time.monotonic()) if fast else _PERIOD_S)

    def view(self) -> dict[str, Any]:
        """The last status with its age, by which the page judges it. `View` in static/types.d.ts mirrors this."""
        status, seen_s = self._seen
        if status is None:
            return {"status": None, "age_s": 0, "problem": self._problem}
        unit = Units.of(status).intensity
        found = [
            status.best and describe_best(status.best, unit),
            status.threshold and describe_threshold(status.threshold, unit),
        ]
        doubted = doubts(status.best, status.threshold)
        words = {
            "found": "\n".join(text for text in found if isinstance(text, str)),
            "findings": [asdict(each) for each in findings(status.best, status.threshold, unit)],
            "doubtful": bool(doubted),
            "doubts": doubted,
            "stage_state": describe_state(status),
            "counted": describe_count(status.count) if status.count else "",
            "dose_lines": describe_dose(status.dose) if status.dose and status.state != "finished" else [],
            "health": describe_health(status.signal) if status.signal else "",
            "unhealthy": bool(status.signal and status.signal.problem),
        }
        fields = status.model_dump(exclude={"trials", "curve", "best", "threshold", "signal", "levels"})
        fields |= words | self._coil(status)
        return {"status": fields, "age_s": time.monotonic() - seen_s, "problem": self._problem}

    def _coil(self, status: Status) -> dict[str, Any]:
        placement = status.placement
        if placement is None or status.state == "finished":
            return {"guidance": None, "range": ""}
        return {
            "guidance": asdict(guidance(placement, self._asked.get(placement.number))),
            "range": describe_range(placement.range_deg),
        }
