"""Write a session as it happens. After each `flush`, the folder opens."""

import os
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

from closedloop.core.errors import InputError
from closedloop.core.records import Event, Summary, Trial
from closedloop.engine.io import Block, Input, Job, Output
from closedloop.session import brainvision, journal, table
from closedloop.session.header import Header, check_free

# Samples first and the journal next, so that no file refers to what an earlier one lacks.
_APPENDED = ("eeg.eeg", "events.jsonl", "eeg.vmrk", "trials.tsv")


class SessionWriter:
    def __init__(self, folder: Path, header: Header, columns: Sequence[str]) -> None:
        check_free(folder)
        self.folder = folder
        self._rate_hz, self._columns = header.stream.rate_hz, columns
        self._pending = {name: bytearray() for name in _APPENDED}
        self._markers = 1
        self._summary: Summary | None = None
        self._stack = ExitStack()
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._create("session.json", header.model_dump_json(indent=2) + "\n")
            self._create("eeg.vhdr", brainvision.header_text(header.stream))
            self._files = {
                name: self._stack.enter_context((folder / name).open("xb", buffering=0)) for name in _APPENDED
            }
            self._add("eeg.vmrk", brainvision.MARKER_HEADER)
            self._add("trials.tsv", table.header_line(columns))
            self.flush()
        except OSError as error:
            self._stack.close()
            raise InputError(f"cannot write a session in {folder}: {error.strerror}") from None

    @property
    def pending_bytes(self) -> int:
        return len(self._pending["eeg.eeg"])

    def add(self, at_s: float, item: Input, outputs: Sequence[Output]) -> None:
        """One step of the engine."""
        if isinstance(item, Block):
            self._pending["eeg.eeg"] += item.samples.astype(brainvision.SAMPLE, copy=False).tobytes()
        self._add("events.jsonl", journal.line(at_s, item))
        for output in outputs:
            if isinstance(output, Job):
                continue
            self._add("events.jsonl", journal.line(at_s, output))
            if isinstance(output, Trial):
                self._add_trial(output)
            elif isinstance(output, Event) and output.kind == "gap":
                self._mark("Comment", "gap", output.onset)
            elif isinstance(output, Summary):
                self._summary = output

    def flush(self) -> None:
        for name, pending in self._pending.items():
            while pending:
                del pending[: self._files[name].write(pending)]

    def sync(self) -> None:
        """Onto the disk itself, against a power cut."""
        for name in _APPENDED:
            # Opened anew, so that closing the session never waits for this.
            with (self.folder / name).open("ab") as file:
                os.fsync(file.fileno())

    def close(self) -> None:
        with self._stack:
            self.flush()
            if self._summary:
                # Renamed into place, so that it exists only when the session is whole.
                self._create("summary.part", self._summary.model_dump_json(indent=2, exclude={"type"}) + "\n")
                (self.folder / "summary.part").rename(self.folder / "summary.json")

    def _add_trial(self, trial: Trial) -> None:
        self._add("trials.tsv", "\t".join(table.cells(trial, self._columns)) + "\n")
        if trial.given:
            self._mark("Stimulus", "S  1" if trial.status == "delivered" else "S  2", trial.onset)

    def _mark(self, kind: str, text: str, onset: float) -> None:
        self._markers += 1
        self._add("eeg.vmrk", brainvision.marker_line(self._markers, kind, text, round(onset * self._rate_hz)))

    def _add(self, name: str, text: str) -> None:
        self._pending[name] += text.encode()

    def _create(self, name: str, text: str) -> None:
        with (self.folder / name).open("xb") as file:
            file.write(text.encode())
