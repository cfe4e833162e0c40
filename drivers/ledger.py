"""A real driver's budget and last-pulse time, on disk."""

import math
import os
import time
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Literal

from filelock import FileLock, Timeout
from pydantic import NonNegativeInt, ValidationError
from pylsl import local_clock

from closedloop.core.errors import InputError
from closedloop.core.model import Model, NonNegative, Number
from closedloop.core.renaming import replace_file
from closedloop.safety.device import Ledger


class Entry(Model):
    """The content of a driver's ledger file."""

    format: Literal[1] = 1
    pulses: NonNegativeInt
    last_unix_s: Number | None
    armed: bool
    patterns: list[tuple[tuple[int, ...], NonNegativeInt]] = []
    """Each pattern's offsets in µs, and how often it was given."""
    approved: list[tuple[int, ...]] = []
    runs_on_s: NonNegative = 0.0
    """How long the stimulator may go on by itself, with a pattern that is set on it."""

    def counts(self) -> dict[tuple[int, ...], int]:
        """Which pattern a driver that died armed gave last is not known, so each counts once more."""
        counts = Counter(dict(self.patterns))
        counts.update(self.approved if self.armed else [])  # `+` would drop a count of 0, whose interval still holds
        return counts

    def spent(self, now_s: float, now_unix_s: float) -> tuple[int, float]:
        """A driver that died armed may have fired once more than it wrote down, at any time until now."""
        if self.armed:
            return self.pulses + max(map(len, self.approved), default=1), now_s + self.runs_on_s
        if self.last_unix_s is None:
            return self.pulses, -math.inf
        return self.pulses, now_s + min(self.runs_on_s, self.last_unix_s - now_unix_s)


class FileLedger(Ledger):
    """Keeps the ledger in a file, which one driver at a time may hold."""

    def __init__(self, path: Path, new_budget: bool) -> None:
        self._path, self.runs_on_s = path, 0.0
        try:
            entry = Entry.model_validate_json(path.read_bytes())
        except FileNotFoundError:
            entry = Entry(pulses=0, last_unix_s=None, armed=False)
        except (OSError, ValidationError):
            if not new_budget:
                raise InputError(
                    f"cannot read {path}, so the spent budget is unknown; add --new-budget to count from 0 again"
                ) from None
            entry = Entry(pulses=0, last_unix_s=None, armed=True)
        pulses, last_s = entry.spent(local_clock(), time.time())
        self._spent = 0 if new_budget else pulses, last_s
        self._counts = dict.fromkeys(entry.counts(), 0) if new_budget else entry.counts()  # their intervals still hold
        self.note_patterns(self._counts, [])
        self.store(*self._spent, armed=False)
        if self.problem:
            raise InputError(self.problem)

    def spent(self) -> tuple[int, float]:
        return self._spent

    def counts(self) -> Mapping[tuple[int, ...], int]:
        return self._counts

    def note_patterns(self, counts: Mapping[tuple[int, ...], int], approved: Sequence[tuple[int, ...]]) -> None:
        self._patterns, self._approved = list(counts.items()), list(approved)

    def store(self, pulses: int, last_s: float, *, armed: bool) -> None:
        last_unix_s = time.time() + last_s - local_clock() if math.isfinite(last_s) else None
        entry = Entry(pulses=pulses, last_unix_s=last_unix_s, armed=armed)
        runs_on_s = max(self.runs_on_s, last_s - local_clock())
        entry = entry.replace(patterns=self._patterns, approved=self._approved, runs_on_s=runs_on_s)
        part = self._path.with_suffix(".part")
        try:
            with part.open("w", encoding="utf-8") as file:
                file.write(entry.model_dump_json())
                file.flush()
                os.fsync(file.fileno())
            replace_file(part, self._path)
            self.problem = ""
        except OSError as error:
            self.problem = f"the driver cannot write {self._path}: {error.strerror}"


@contextmanager
def open_ledger(name: str, new_budget: bool) -> Iterator[FileLedger]:
    """It also keeps a second driver of that name from starting."""
    folder = Path(os.environ.get("CLOSEDLOOP_STATE") or Path.home() / ".closedloop")
    lock = FileLock(folder / f"{name}.lock", timeout=0)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise InputError(f"another {name} driver is running; it holds {lock.lock_file}") from None
    except OSError as error:
        raise InputError(f"the driver cannot write in {folder} (CLOSEDLOOP_STATE): {error.strerror}") from None
    try:
        yield FileLedger(folder / f"{name}.json", new_budget)
    finally:
        lock.release()
