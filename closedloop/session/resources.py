"""Calibrations and head models on disk, as plain NumPy archives with no pickle."""

import io
import json
import zipfile
from pathlib import Path

import numpy as np

from closedloop.core.channels import Stream
from closedloop.core.errors import InputError
from closedloop.core.failures import system_reason
from closedloop.core.rest import CALIBRATION_FORMAT, LeadField, Resources, Rest
from closedloop.protocol.config import Config

REST_FILE = "calibration.npz"
HEAD_FILE = "head.npz"
_DAMAGE = (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile)


def calibration_stem(number: int) -> str:
    return "calibration" if number == 1 else f"calibration-{number}"


def named_resources(config: Config) -> Resources:
    """From the files that a protocol names."""
    rest = read_rest(Path(config.calibration.file)) if config.calibration.file else None
    return Resources(rest, read_forward(Path(config.sources.forward)) if config.sources.forward else None)


def stored_resources(config: Config, folder: Path) -> Resources:
    """From a session's own copies, since the originals may have moved.

    Version 0.1 copied a calibration only when its stage began, so that copy may be missing.
    """
    return Resources(
        read_rest(folder) if config.calibration.file and (folder / REST_FILE).exists() else None,
        _read_head(folder / HEAD_FILE) if config.sources.forward else None,
    )


def rest_bytes(rest: Rest, participant: str = "") -> bytes:
    file = io.BytesIO()
    stream = rest.stream.model_dump_json()
    np.savez(
        file,
        format=CALIBRATION_FORMAT,
        stream=stream,
        samples=rest.samples,
        participant=participant or rest.participant,
    )
    return file.getvalue()


def head_bytes(lead_field: LeadField) -> bytes:
    file = io.BytesIO()
    np.savez(file, channels=lead_field.channels, sources_mm=lead_field.sources_mm, gain=lead_field.gain)
    return file.getvalue()


def read_rest(path: Path) -> Rest:
    """A session folder, or either of its calibration files."""
    path = path / REST_FILE if path.is_dir() else path.with_suffix(".npz")
    try:
        with path.open("rb") as file, np.load(file) as archive:
            if (version := int(archive["format"])) > CALIBRATION_FORMAT:
                raise InputError(
                    f"it has format {version}, and this closedloop reads up to {CALIBRATION_FORMAT}; "
                    "install a newer one"
                )
            stream, participant = Stream(**json.loads(str(archive["stream"]))), str(archive.get("participant", ""))
            rest = Rest(archive["samples"].astype(np.float32), stream, participant)
        if rest.samples.shape[1:] != (len(rest.stream.channels),) or len(rest.samples) < rest.stream.rate_hz:
            raise InputError("its samples do not fit its description")
    except _DAMAGE as error:
        raise InputError(f"calibration.file: cannot read {path}: {getattr(error, 'strerror', None) or error}") from None
    return rest


def _read_head(path: Path) -> LeadField:
    try:
        with path.open("rb") as file, np.load(file) as archive:
            return LeadField(tuple(archive["channels"].tolist()), archive["sources_mm"], archive["gain"])
    except _DAMAGE as error:
        raise InputError(f"cannot read {path}: {system_reason(error)}") from None


def read_forward(path: Path) -> LeadField:
    """Each free source keeps its strongest orientation, as in Marzetti et al. 2024, pointing outward."""
    import mne

    try:
        with mne.use_log_level("error"):
            forward = mne.pick_types_forward(mne.read_forward_solution(path), meg=False, eeg=True)
    except Exception as error:  # MNE raises every kind on a damaged file
        raise InputError(f"sources.forward: cannot read {path} as an EEG forward model: {error}") from None
    places_m, gain = forward["source_rr"], forward["sol"]["data"].astype(float)
    gain -= gain.mean(axis=0)
    if gain.shape[1] == 3 * len(places_m):
        gain = gain.reshape(len(gain), -1, 3)
        strongest = np.linalg.eigh(np.einsum("csk,csl->skl", gain, gain))[1][..., -1]
        outward = np.where(np.einsum("sk,sk->s", strongest, places_m - (0, 0, 0.04)) < 0, -1, 1)
        gain = np.einsum("csk,sk->cs", gain, strongest * outward[:, None])
    if forward["coord_frame"] == mne.io.constants.FIFF.FIFFV_COORD_HEAD:
        places_m = mne.transforms.apply_trans(mne.transforms.invert_transform(forward["mri_head_t"]), places_m)
    seen = np.linalg.norm(gain, axis=0) > 0
    return LeadField(tuple(forward["sol"]["row_names"]), 1e3 * places_m[seen], gain[:, seen])
