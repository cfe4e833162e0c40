"""A session folder or a recording, as one kind of thing."""

from pathlib import Path

from closedloop.core.settings.rig import AmplifierSettings
from closedloop.session.reader import Session, load_session
from closedloop.sources.electrodes import stated_kinds
from closedloop.sources.files import open_recording
from closedloop.sources.labelling import with_montage
from closedloop.sources.recording import Recording


def open_source(path: Path, settings: AmplifierSettings | None = None) -> tuple[Recording, Session | None]:
    if not path.is_dir():
        return open_recording(path, settings), None
    session = load_session(path)
    stream = session.header.stream
    if settings and settings.montage != session.header.settings.eeg.montage:
        stream = with_montage(stream, settings.montage)
    if settings and settings.kinds != session.header.settings.eeg.kinds:
        stream = stream.with_kinds(stated_kinds(stream, settings.kinds))
    gaps = [round(event.onset * stream.rate_hz) for event in session.events if event.kind == "gap"]
    return Recording(stream, session.samples, session.read, sorted(session.markers), gaps), session
