"""Recordings in the formats that labs have."""

from pathlib import Path

from closedloop.core.errors import InputError
from closedloop.core.settings.rig import AmplifierSettings
from closedloop.core.sizes import check_file
from closedloop.sources.labelling import without_sensors
from closedloop.sources.recording import Recording

_HEADERS = {".eeg": (".vhdr", ".ahdr"), ".dat": (".vhdr",), ".vmrk": (".vhdr",), ".amrk": (".ahdr",), ".fdt": (".set",)}


def open_recording(path: Path, settings: AmplifierSettings | None = None) -> Recording:
    """XDF, or any continuous format that MNE reads. Any file of a set stands for the whole."""
    from closedloop.sources.files import brainvision, edf, through_mne, xdf

    headers = [path.with_suffix(suffix) for suffix in _HEADERS.get(path.suffix.lower(), ())]
    path = next((header for header in headers if header.is_file()), path)
    check_file(path)
    readers = {".vhdr": brainvision, ".ahdr": brainvision, ".edf": edf, ".bdf": edf, ".xdf": xdf, ".xdfz": xdf}
    reader = readers.get(Path(path.name.lower().removesuffix(".gz")).suffix, through_mne)
    try:
        recording: Recording = reader.read(path, settings or AmplifierSettings())
    except InputError:
        raise
    except Exception as error:  # readers raise every kind on a damaged file
        cause = str(error).splitlines()[0] if str(error) else f"it is damaged ({type(error).__name__})"
        lone = f"there is no {headers[0].name} beside it" if headers and path not in headers else ""
        raise InputError(f"cannot read {path} as a recording: {lone or cause}") from None
    if not recording.samples:
        raise InputError(f"{path} holds no samples")
    return without_sensors(recording, settings or AmplifierSettings())
