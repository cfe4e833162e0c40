"""Settings of the amplifier, the driver and the console."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from closedloop.core.channels import Kind
from closedloop.core.endpoints import check_endpoint
from closedloop.core.messages import CONSOLE_ENDPOINT, DRIVER_ENDPOINT
from closedloop.core.model import Model, Number, Positive


class AmplifierSettings(Model):
    """How the channels of a stream or a file are read."""

    stream: str = ""
    """Name of the LSL stream, live or in an XDF file, or `NAME@SOURCE`. Empty: the only stream of type EEG."""
    amplifier: Literal["auto", "none", "brainamp", "actichamp", "liveamp", "biosemi", "eego", "openbci"] = "auto"
    """The app whose habits are allowed for. `auto` goes by the stream's name and labels."""
    unit: Literal["auto", "V", "mV", "uV", "nV"] = "auto"
    """Unit of the numbers in the stream or file. `auto` believes its description."""
    montage: str = ""
    """A file that names numbered channels, or `biosemi16`, `biosemi32` or `biosemi64`."""
    bad_channels: tuple[str, ...] = ()
    """Channels to leave out from the start."""
    kinds: dict[str, Kind] = {}
    """What a channel is, by its label: `eeg`, `eog`, `ecg`, `emg`, `trigger` or `other`. It overrides every guess."""
    marker_channel: str = ""
    """In a marker stream of several channels, the label or the number (from 1) of the one with the marker."""


class FileSettings(Model):
    """What `inspect` needs to read a recording."""

    eeg: AmplifierSettings = AmplifierSettings()


class EegSettings(AmplifierSettings):
    """The live EEG stream."""

    scope: Literal["machine", "network"] = "machine"
    """Where to look for streams. `network` follows the lab's `lsl_api.cfg`. `LSLAPICFG`, when set, decides instead."""
    wait_s: Positive = 15.0
    """How long to wait for the streams at the start."""
    delay_s: Annotated[Number, Field(ge=-0.5, le=0.5)] = 0.0
    """The amplifier's delay: how long after the event a sample is stamped. Negative if its app stamps early."""
    stale_s: Annotated[Positive, Field(le=2)] = 0.2
    """Disarm when the newest sample is older than this."""
    marker_stream: str = ""
    """Name of an LSL marker stream to read. Empty: none."""

    @property
    def arrival_s(self) -> float:
        """How soon after the event a sample can be here. An early stamp does not bring it any sooner."""
        return max(0.0, self.delay_s)


class EmgSettings(Model):
    """A second live stream, for the muscles."""

    stream: str = ""
    """Name of a second LSL stream that holds the EMG. Empty: the EMG is in the EEG's stream."""
    unit: Literal["auto", "V", "mV", "uV", "nV"] = "auto"
    """Unit of its samples."""
    delay_s: Annotated[Number, Field(ge=-0.5, le=0.5)] = 0.0
    """Its amplifier's delay."""
    stale_s: Annotated[Positive, Field(le=2)] = 0.5
    """Disarm when its newest sample is older than this."""


class OnsetSettings(Model):
    """How a pulse is found in the recording."""

    source: Literal["auto", "trigger", "marker", "artefact", "driver"] = "auto"
    """Where a pulse's time comes from. `auto` tries them in this order; a named source must show the pulse."""
    trigger_channel: str = ""
    """Empty: the first channel whose label marks it as a trigger."""
    trigger_code: Number | None = None
    """The pulse's value on that channel, itself or above the resting level. Unset: any change."""
    marker: str = ""
    """Text of the marker that stands for a pulse. Empty: markers give no pulse times."""
    artefact_uv: Positive = 200.0
    """Smallest jump between two samples that counts as the artefact."""
    search_s: Annotated[Positive, Field(le=0.4)] = 0.15
    """How far from the driver's time to look."""


class MarkerSettings(Model):
    """The markers that the daemon publishes."""

    stream: str = "closedloop"
    """Name of the LSL stream on which the daemon publishes pulses and stage changes. Empty: none."""


class _Link(Model):
    endpoint: str
    keys: str = ""
    """A folder made by `closedloop keys`. Any endpoint off loopback needs it."""

    @model_validator(mode="after")
    def _guarded(self) -> Self:
        check_endpoint(self.endpoint, keys=bool(self.keys))
        return self


class DriverSettings(_Link):
    """How the daemon reaches its driver."""

    endpoint: str = DRIVER_ENDPOINT
    """Where the driver listens. It must be on this machine, whose clock it shares."""
    wait_s: Positive = 15.0
    """How long to wait for the driver at the start."""
    confirm_s: Annotated[Positive, Field(le=0.8)] = 0.5
    """A pulse with no report after this long counts as given, and disarms."""


class ConsoleSettings(_Link):
    """How consoles reach the daemon."""

    endpoint: str = CONSOLE_ENDPOINT
    """Where the daemon listens for consoles."""
