"""A session folder or a recording, as one kind of thing."""

from pathlib import Path

from closedloop.core.errors import InputError
from closedloop.core.paths import user_path
from closedloop.session.reader import Session, load_session
from closedloop.settings.rig import AmplifierSettings
from closedloop.sources.electrodes import stated_kinds
from closedloop.sources.files import is_folder_format, open_recording
from closedloop.sources.files.sets import SUFFIXES, suffix_of
from closedloop.sources.labelling import with_montage
from closedloop.sources.recording import Recording


def open_source(path: Path, settings: AmplifierSettings | None = None) -> tuple[Recording, Session | None]:
    path = user_path(path)
    if path.name in ("session.json", "events.jsonl") and path.is_file():
        path = path.parent
    if not path.is_dir():
        return open_recording(path, settings), None
    if not any((path / name).exists() for name in ("session.json", "events.jsonl", "eeg.eeg")):
        if is_folder_format(path):
            return open_recording(path, settings), None
        if held := sorted(own.name for own in path.iterdir() if suffix_of(own) in SUFFIXES):
            raise InputError(f"{path} is a folder, and no session; name a recording in it: {', '.join(held[:10])}")
    session = load_session(path)
    stream = session.header.stream
    if settings and settings.montage != session.header.settings.eeg.montage:
        stream = with_montage(stream, settings.montage)
    if settings and settings.kinds != session.header.settings.eeg.kinds:
        stream = stream.with_kinds(stated_kinds(stream, settings.kinds))
    gaps = [round(event.onset * stream.rate_hz) for event in session.events if event.kind == "gap"]
    return Recording(stream, session.samples, session.read, sorted(session.markers), gaps), session
