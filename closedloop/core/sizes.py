"""How large an input may be. Each limit is far above real use, and is checked before any work is done."""

from pathlib import Path

from closedloop.core.errors import InputError

MOST_CHANNELS = 1024
HIGHEST_RATE_HZ = 100_000
CONFIG_BYTES = 10**6
TABLE_BYTES = 10**8
WHOLE_FILE_BYTES = 8 * 10**9  # of the formats that cannot be read a piece at a time


def check_stream(name: str, channels: int, rate_hz: float) -> None:
    if not 0 < channels <= MOST_CHANNELS:
        raise InputError(f"{name!r} has {channels} channels; the limit is 1 to {MOST_CHANNELS}")
    if not 0 < rate_hz <= HIGHEST_RATE_HZ:
        raise InputError(f"{name!r} has a rate of {rate_hz:g} Hz; it must be above 0 and at most {HIGHEST_RATE_HZ} Hz")


def check_file(path: Path, most_bytes: float = float("inf")) -> None:
    if not path.is_file():
        raise InputError(f"{path} {'is not a file' if path.exists() else 'does not exist'}")
    if not (size := path.stat().st_size):
        raise InputError(f"{path} is empty")
    if size > most_bytes:
        raise InputError(f"{path} holds {size / 1e6:.0f} MB; the limit for such a file is {most_bytes / 1e6:.0f} MB")
