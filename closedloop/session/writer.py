"""Write a session as it happens. After each `flush`, the folder opens."""

import errno
import os
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from closedloop.core.channels import Stream
from closedloop.core.errors import InputError
from closedloop.core.messages import Pulse
from closedloop.core.records import Revision, Summary, Trial
from closedloop.core.renaming import replace_file
from closedloop.core.rest import CalibrationReport
from closedloop.engine.engine import Engine
from closedloop.engine.io import Block, Decision, Input, Output, Rested, Resume
from closedloop.session import brainvision, journal, resources, table
from closedloop.session.consent import remember_code
from closedloop.session.header import Header, check_free
from closedloop.session.trimmed import Trimmed
from closedloop.stages.prose import pattern_in_words


@dataclass(frozen=True)
class Past:
    """What resuming has found in an interrupted session."""

    lengths: dict[str, int]
    """In bytes, of what is whole in the files that cannot be made again."""
    outputs: list[Output]
    """From which the others are."""
    calibrations: int
    """How many calibration stages have their result."""


class SessionWriter:
    """Appends each step of the engine to a session's files."""

    def __init__(self, folder: Path, header: Header, engine: Engine, past: Past | None = None) -> None:
        """With `past`, it goes on with the session that is in `folder`."""
        if past is None:
            check_free(folder)
        self.folder = folder
        self._participant, self._reused = header.settings.participant, engine.resources.rest
        patterned = any(pattern_in_words(each) for stage in engine.sequence.stages for each in stage.variants)
        asked = table.ASKED_COLUMNS * header.settings.coil.by_hand
        self._marked, self._columns = header.marked, [*table.PATTERN_COLUMNS * patterned, *asked, *engine.columns]
        streams = {"eeg": header.stream} | ({"emg": header.emg_stream} if header.emg_stream else {})
        # Samples first and the journal next, so that no file refers to what an earlier one lacks.
        appended: tuple[str, ...] = (*(f"{stem}.eeg" for stem in streams), "events.jsonl")
        appended += (*(f"{stem}.vmrk" for stem in self._marked), "trials.tsv")
        appended += (journal.COMMANDS_FILE,) * (header.mode == "run")
        self._pending = {name: bytearray() for name in appended}
        self._markers = dict.fromkeys(self._marked, 1)
        self._trials: list[Trial] = []
        self._revised = False
        self._calibrations = self._fitted = past.calibrations if past else 0
        self._summary: Summary | None = None
        self._stack = ExitStack()
        self._trimmed = Trimmed(folder) if past else None
        try:
            folder.mkdir(parents=True, exist_ok=True)
            for stem in self._marked:
                self._add(f"{stem}.vmrk", brainvision.marker_header(stem))
            self._add("trials.tsv", table.header_line(self._columns))
            if past and self._trimmed:
                self._restore(past, self._trimmed)
            mode: Literal["ab", "xb"] = "ab" if past else "xb"
            self._files = {
                name: self._stack.enter_context((folder / name).open(mode, buffering=0)) for name in appended
            }
            if not past:
                self._describe(header, streams, engine)
            self.flush()
        except OSError as error:
            self._stack.close()
            raise InputError(f"cannot write a session in {folder}: {error.strerror}") from None

    def add(self, at_s: float, item: Input, outputs: Sequence[Output]) -> None:
        """One step of the engine."""
        if isinstance(item, Block):
            samples = item.samples.astype(brainvision.SAMPLE, copy=False)
            self._pending["emg.eeg" if item.emg else "eeg.eeg"] += samples.tobytes()
        elif isinstance(item, Resume):
            # A calibration without a result is recorded again, under the same name.
            self._summary, self._calibrations = None, self._fitted
        self._add("events.jsonl", journal.line(at_s, item))
        for output in outputs:
            if isinstance(output, Decision):
                self._add("events.jsonl", journal.line(at_s, output))
            for name, content in self._note(output).items():
                self._create(name, content)

    def write_ahead(self, pulse: Pulse) -> None:
        """At once, and from any thread."""
        line = journal.line(pulse.fire_s, pulse).encode()
        if self._files[journal.COMMANDS_FILE].write(line) < len(line):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def flush(self) -> None:
        for name, pending in self._pending.items():
            while pending:
                del pending[: self._files[name].write(pending)]

    def sync(self) -> None:
        """Onto the disk itself, against a power cut."""
        for name in self._files:
            # Opened anew, so that closing the session never waits for this.
            with (self.folder / name).open("ab") as file:
                os.fsync(file.fileno())

    def close(self) -> None:
        with self._stack:
            self.flush()
            if self._revised:
                self._files["trials.tsv"].close()  # Windows replaces no file that is open
                self._create("trials.tsv", self._table())
                self._revised = False
            if self._summary:
                self._create("summary.json", self._summary.model_dump_json(indent=2, exclude={"type"}) + "\n")

    def _restore(self, past: Past, trimmed: Trimmed) -> None:
        """A kill may have cut any file anywhere, so the table and the markers are written anew."""
        for name, length in past.lengths.items():
            trimmed.cut(name, length)
        for output in past.outputs:
            self._note(output)  # the calibrations' files were whole before the journal spoke of them
        self._pending["trials.tsv"][:] = self._table().encode()
        for name in (*(f"{stem}.vmrk" for stem in self._marked), "trials.tsv"):
            self._create(name, bytes(self._pending[name]))
            self._pending[name].clear()
        trimmed.remove("summary.json")

    def _describe(self, header: Header, streams: dict[str, Stream], engine: Engine) -> None:
        for stem, stream in streams.items():
            self._create(f"{stem}.vhdr", brainvision.header_text(stream, stem))
        if lead_field := engine.resources.lead_field:
            self._create(resources.HEAD_FILE, resources.head_bytes(lead_field))
        if self._reused:  # now, since the session may be killed and resumed before the stage that uses it
            self._create(resources.REST_FILE, resources.rest_bytes(self._reused))
        self._create("session.json", header.model_dump_json(indent=2) + "\n")
        if header.mode != "replay":  # whose protocol may be someone else's
            remember_code(header.settings)

    def _note(self, output: Output) -> dict[str, bytes]:
        """Add to the table and the markers, and return any file that the output makes."""
        for stem, stream in self._marked.items():
            for marker in brainvision.markers_of(output, stream.rate_hz, stem):
                self._markers[stem] += 1
                self._add(f"{stem}.vmrk", brainvision.marker_line(self._markers[stem], *marker))
        match output:
            case Trial():
                self._trials.append(output)
                self._add("trials.tsv", self._row(output))
            case Revision():
                self._trials, self._revised = output.applied_to(self._trials), True
            case Rested():
                self._calibrations += 1
                # A copy bears the code of its source, so that reusing a calibration cannot make it this person's.
                code = self._reused.participant if self._reused and self._calibrations == 1 else self._participant
                return {
                    f"{resources.calibration_stem(self._calibrations)}.npz": resources.rest_bytes(output.rest, code)
                }
            case CalibrationReport():
                self._fitted = self._calibrations
                text = output.model_dump_json(indent=2, exclude={"type"}) + "\n"
                return {f"{resources.calibration_stem(self._calibrations)}.json": text.encode()}
            case Summary():
                self._summary = output
        return {}

    def _row(self, trial: Trial) -> str:
        return "\t".join(table.cells(trial, self._columns)) + "\n"

    def _table(self) -> str:
        """With each trial as the operator has left it."""
        return table.header_line(self._columns) + "".join(map(self._row, self._trials))

    def _add(self, name: str, text: str) -> None:
        self._pending[name] += text.encode()

    def _create(self, name: str, content: str | bytes) -> None:
        """Renamed into place, so that it exists only when it is whole."""
        data = content.encode() if isinstance(content, str) else content
        if self._trimmed:
            self._trimmed.before_replacing(name, data)
        part = self.folder / f"{name}.part"
        part.write_bytes(data)
        replace_file(part, self.folder / name)
