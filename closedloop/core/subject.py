"""What a brain model must offer to be simulated."""

from collections.abc import Sequence
from typing import Protocol

from closedloop.core.arrays import Array
from closedloop.core.channels import Stream
from closedloop.core.errors import InputError
from closedloop.core.target import Target


class Subject(Protocol):
    """A model of a person for `simulate`. It gives samples, and is told of each pulse.

    Any object with these members will do; it need not inherit from this class. Three more members are optional.
    `muscles` lists the labels of EMG channels whose names do not show that. `markers()` returns the onset in seconds
    and the text of each cue since it was last called. `begin_stage(number)` is called when a stage begins, with its
    number from 1.
    """

    @property
    def channels(self) -> Sequence[str]:
        """The label of each channel. EEG channels have 10-05 names."""

    @property
    def rate_hz(self) -> float:
        """The sampling rate."""

    def read(self, n_samples: int) -> Array:
        """Give the next samples.

        Args:
            n_samples: The number of samples that are wanted.

        Returns:
            An array of shape `(samples, channels)`, in microvolts.
        """

    def stimulate(self, onset_s: float, target: Target) -> None:
        """Take a pulse. This is called before the sample at that time is read, and once for each pulse of a pattern.

        Args:
            onset_s: The time of the pulse, in seconds from the first sample.
            target: The pulse's place, orientation and intensity.
        """


def new_markers(subject: Subject) -> Sequence[tuple[float, str]]:
    """A subject may also have `markers()`: the onset and text of each cue since it was last asked."""
    return subject.markers() if hasattr(subject, "markers") else ()


def tell_stage(subject: Subject, number: int) -> None:
    """A subject may also have `begin_stage(number)`, to follow what a stage asks of the person. The first is 1."""
    if hasattr(subject, "begin_stage"):
        subject.begin_stage(number)


def split_streams(subject: Subject, name: str, emg_name: str) -> list[tuple[Stream, list[int]]]:
    """The subject's streams with their columns: one, or with `emg_name` a second for the EMG."""
    whole = Stream.from_labels(name, subject.rate_hz, list(subject.channels))
    whole = whole.with_kinds({whole.index(label, "muscles"): "emg" for label in getattr(subject, "muscles", ())})
    emg = whole.of_kind("emg") if emg_name else []
    if emg_name and not emg:
        raise InputError("emg.stream is set, but the subject has no EMG channel")
    parts = [(name, [index for index in range(len(whole.channels)) if index not in emg]), (emg_name, emg)]
    return [
        (Stream.from_labels(own, whole.rate_hz, [whole.channels[index] for index in columns]), columns)
        for own, columns in parts
        if columns
    ]
