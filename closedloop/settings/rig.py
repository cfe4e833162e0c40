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
    """The name of the EEG's LSL stream, live or in an XDF file. `NAME@SOURCE` tells two of one name apart. If it is
    empty, the only stream of type EEG is used."""
    amplifier: Literal["auto", "none", "brainamp", "actichamp", "liveamp", "biosemi", "eego", "openbci"] = "auto"
    """The amplifier app that sends the stream, so that its known quirks are corrected. `auto` recognises it by the
    stream's name and labels."""
    unit: Literal["auto", "V", "mV", "uV", "nV"] = "auto"
    """The unit of the numbers in the stream or file. `auto` uses the unit that the stream or file declares."""
    montage: str = ""
    """A file that gives names to numbered channels, or one of the built-in lists `biosemi16`, `biosemi32` and
    `biosemi64`."""
    bad_channels: tuple[str, ...] = ()
    """The channels to leave out from the start."""
    kinds: dict[str, Kind] = {}
    """A table from a channel's label to its kind: `eeg`, `eog`, `ecg`, `emg`, `trigger` or `other`. It overrides what
    is guessed from labels and samples."""
    marker_channel: str = ""
    """Which channel holds the marker, if the marker stream has several. Give its label, or its number counted from
    1."""


class FileSettings(Model):
    """What `inspect` needs to read a recording."""

    eeg: AmplifierSettings = AmplifierSettings()


class EegSettings(AmplifierSettings):
    """The live EEG stream."""

    scope: Literal["machine", "network"] = "machine"
    """Where to look for LSL streams: on this `machine` only, or on the `network` as the lab's `lsl_api.cfg` describes.
    If the environment variable `LSLAPICFG` is set, its file decides instead."""
    wait_s: Positive = 15.0
    """How long to wait for the streams at the start."""
    delay_s: Annotated[Number, Field(ge=-0.5, le=0.5)] = 0.0
    """The amplifier's delay, which is how long after an event its sample is stamped. It is negative if the app stamps
    early. `closedloop doctor --pulses` measures it."""
    stale_s: Annotated[Positive, Field(le=2)] = 0.2
    """The session disarms when the newest sample is older than this."""
    marker_stream: str = ""
    """The name of an LSL marker stream to read. If it is empty, none is read."""

    @property
    def arrival_s(self) -> float:
        """How soon after the event a sample can be here. An early stamp does not bring it any sooner."""
        return max(0.0, self.delay_s)


class EmgSettings(Model):
    """A second live stream, for the muscles."""

    stream: str = ""
    """The name of a second LSL stream that holds the EMG. If it is empty, the EMG is looked for in the EEG's stream."""
    unit: Literal["auto", "V", "mV", "uV", "nV"] = "auto"
    """The unit of the EMG stream's numbers. `auto` uses the unit that the stream declares."""
    delay_s: Annotated[Number, Field(ge=-0.5, le=0.5)] = 0.0
    """The EMG amplifier's delay, which is how long after an event its sample is stamped."""
    stale_s: Annotated[Positive, Field(le=2)] = 0.5
    """The session disarms when the newest EMG sample is older than this."""


class OnsetSettings(Model):
    """How a pulse is found in the recording."""

    source: Literal["auto", "trigger", "marker", "artefact", "driver"] = "auto"
    """What tells the exact time of a pulse in the recording. `auto` tries the trigger channel, a marker, the artefact
    and the driver's report, in that order. A source that you name must show every pulse."""
    trigger_channel: str = ""
    """The channel that the stimulator's trigger output is wired to. If it is empty, the first channel whose label marks
    it as a trigger is used."""
    trigger_code: Number | None = None
    """The value that a pulse gives on the trigger channel, either as it stands or above the resting level. If it is
    unset, any change counts."""
    marker: str = ""
    """The text of the marker that stands for a pulse. If it is empty, markers are not used to time pulses."""
    artefact_uv: Positive = 200.0
    """The smallest jump between two samples that counts as the pulse's artefact."""
    search_s: Annotated[Positive, Field(le=0.4)] = 0.15
    """How far from the time that the driver reports the pulse is looked for."""


class MarkerSettings(Model):
    """The markers that the daemon publishes."""

    stream: str = "closedloop"
    """The name of the LSL stream on which the daemon publishes pulses and stage changes. If it is empty, nothing is
    published."""


class _Link(Model):
    endpoint: str
    keys: str = ""
    """A folder of keys from `closedloop keys`. It is needed for any endpoint that is not on loopback."""

    @model_validator(mode="after")
    def _guarded(self) -> Self:
        check_endpoint(self.endpoint, keys=bool(self.keys))
        return self


class DriverSettings(_Link):
    """How the daemon reaches its driver."""

    endpoint: str = DRIVER_ENDPOINT
    """The address at which the driver listens. The driver must run on this machine, because it shares the daemon's
    clock."""
    wait_s: Positive = 15.0
    """How long to wait for the driver at the start."""
    confirm_s: Annotated[Positive, Field(le=0.8)] = 0.5
    """How long to wait for the driver's report of a pulse. With no report, the pulse counts as given and the session
    disarms."""


class ConsoleSettings(_Link):
    """How consoles reach the daemon."""

    endpoint: str = CONSOLE_ENDPOINT
    """The address at which the daemon listens for consoles."""
