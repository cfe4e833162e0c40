"""Recordings in the formats that labs have."""

from pathlib import Path
from typing import TYPE_CHECKING

from closedloop.core.errors import InputError
from closedloop.core.paths import user_path
from closedloop.core.sizes import check_file
from closedloop.settings.rig import AmplifierSettings
from closedloop.sources.files import sets
from closedloop.sources.labelling import without_sensors
from closedloop.sources.recording import Recording

if TYPE_CHECKING:
    from closedloop.sources.files.bids import Sidecars


def open_recording(path: Path, settings: AmplifierSettings | None = None) -> Recording:
    """XDF, or any continuous format that MNE reads, with its BIDS sidecars. Any file of a set stands for the whole."""
    from closedloop.sources.files.bids import Sidecars

    given = user_path(path)
    path = sets.main_file(given)
    if not is_folder_format(path):
        check_file(path)
    sidecars = Sidecars.of(given, path, path.resolve())
    try:
        recording = _read(path, settings or AmplifierSettings(), sidecars)
    except InputError:
        raise
    except Exception as error:  # readers raise every kind on a damaged file
        cause = " ".join(str(error).split())[:300] or "it is damaged"
        if (headers := sets.main_suffixes(path)) and not sets.sibling(path, (".dap",)):
            cause = f"there is no {path.with_suffix(headers[0]).name} beside it"
        raise InputError(f"cannot read {path} as a recording: {cause}") from None
    if not recording.samples:
        raise InputError(f"{path} holds no samples")
    return without_sensors(sidecars.with_events(recording), settings or AmplifierSettings())


def is_folder_format(path: Path) -> bool:
    """Whether it is a recording that is a folder, as EGI's are."""
    return path.is_dir() and sets.main_file(path).suffix.lower() in sets.FOLDERS


def _read(path: Path, settings: AmplifierSettings, sidecars: "Sidecars") -> Recording:
    from closedloop.sources.files import brainvision, edf, tails, through_mne, xdf

    match sets.suffix_of(path):
        case ".vhdr" | ".ahdr":
            return tails.with_zeros_spoilt(tails.readable_part(brainvision.read(path, settings, sidecars)))
        case ".edf" | ".bdf":
            return edf.read(path, settings, sidecars)
        case ".xdf" | ".xdfz":
            return tails.with_zeros_spoilt(xdf.read(path, settings))
        case _:
            return tails.readable_part(through_mne.read(path, settings, sidecars))
