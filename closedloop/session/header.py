"""`session.json`: all that is needed to build the session's engine again."""

import json
import platform
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Literal

from pydantic import Field

from closedloop.core.channels import Stream
from closedloop.core.errors import InputError
from closedloop.core.failures import system_reason
from closedloop.core.limits import DeviceInfo
from closedloop.core.model import Model
from closedloop.core.rest import Resources
from closedloop.core.validation import validate
from closedloop.engine.engine import Engine
from closedloop.protocol.config import Config

SESSION_FORMAT = 2
RULES = 2
FILES: tuple[str, ...] = (
    "session.json",
    "eeg.vhdr",
    "eeg.vmrk",
    "eeg.eeg",
    "trials.tsv",
    "events.jsonl",
    "summary.json",
)
FILES += ("commands.jsonl", "calibration.json", "calibration.npz", "head.npz", "emg.vhdr", "emg.vmrk", "emg.eeg")


def _versions() -> dict[str, str]:
    packages = ("closedloop", "numpy", "scipy", "scikit-learn", "mne", "pylsl", "pyzmq")
    return {"python": platform.python_version(), **{package: version(package) for package in packages}}


class Header(Model):
    """The protocol, the streams, the device and the versions of a session, as `session.json` holds them."""

    format: int = SESSION_FORMAT
    """The version of the session folder's format."""
    mode: Literal["run", "simulate", "replay"]
    """What made the session. A daemon's session is a `run`."""
    started: str = Field(default_factory=lambda: datetime.now(UTC).isoformat(timespec="seconds"))
    """When it was begun, as an ISO 8601 time in UTC."""
    seed: int
    """The seed of all its random choices."""
    versions: dict[str, str] = Field(default_factory=_versions)
    """The versions of Python, of closedloop and of its main libraries, by name."""
    rules: int = RULES
    """The edition of the safety rules, which says what its limits meant. Version 0.1 had the first."""
    stream: Stream
    """The EEG stream."""
    emg_stream: Stream | None = None
    """The second stream, or `None` if there was none."""
    device: DeviceInfo
    """What the driver declared about its stimulator."""
    settings: Config
    """The whole protocol, as it was at the start."""

    @property
    def is_current(self) -> bool:
        """Whether this version of closedloop wrote it, judged by the version number, the format and the rules."""
        made_by = self.versions.get("closedloop"), self.rules, self.format
        return made_by == (version("closedloop"), RULES, SESSION_FORMAT)

    @property
    def marked(self) -> dict[str, Stream]:
        """The streams that get markers, by their files' stem. Format 1 left the second one without."""
        return {"eeg": self.stream} | ({"emg": self.emg_stream} if self.emg_stream and self.format > 1 else {})

    def for_replay(self) -> "Header":
        """Of a session that this version derives from the same inputs."""
        return self.replace(format=SESSION_FORMAT, mode="replay", versions=_versions(), rules=RULES)

    def engine(self, resources: Resources) -> Engine:
        return Engine(self.settings, self.stream, self.emg_stream, self.device, self.seed, resources)


def read_header(folder: Path) -> Header:
    path = folder / "session.json"
    if not path.is_file():
        raise InputError(
            f"{folder} is not a session folder: it has no session.json. Name the folder that was given as --out"
        )
    try:
        fields = json.loads(path.read_bytes())
        if fields["format"] > SESSION_FORMAT:
            raise InputError(
                f"it has format {fields['format']}, and this closedloop reads up to {SESSION_FORMAT}; "
                "install a newer one"
            )
        return validate(Header, {"rules": 1} | fields)
    except (OSError, InputError) as error:
        raise InputError(f"cannot read {path}: {system_reason(error)}") from None
    except (ValueError, KeyError, TypeError):
        raise InputError(f"cannot read {path}: it is damaged, and holds no session's header") from None


def check_free(folder: Path) -> None:
    """Refuse a folder that holds any part of a session."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, not a folder; choose another --out")
    if taken := [name for name in FILES if (folder / name).exists()]:
        raise InputError(f"{folder} already holds a session ({taken[0]} exists); choose another --out")
