"""What has come in from the person."""

import math
from collections import deque

from closedloop.core.channels import Stream
from closedloop.core.records import Marker
from closedloop.settings.rig import EegSettings, EmgSettings
from closedloop.stages.ages import Ages
from closedloop.stages.signal import Signal
from closedloop.stages.tracker import Tracker

MISSED_CUE = "no pulse for this cue"
"""Begins the event of each, by which a resumed session counts them."""


class Feed:
    """The present time, the recent samples of each stream, the recent markers, and the coil's pose."""

    def __init__(
        self, stream: Stream, eeg: EegSettings, second: Stream | None, emg: EmgSettings, coil: Tracker
    ) -> None:
        self.coil = coil
        self.stream, self.signal = stream, Signal(stream, eeg)
        self.emg = Signal(second.with_kinds(dict.fromkeys(second.of_kind("eeg"), "emg")), emg) if second else None
        self.signals = [self.signal, *filter(None, [self.emg])]
        self.now_s, self.ages = 0.0, Ages(eeg.delay_s)
        self.markers: deque[Marker] = deque(maxlen=256)
        self.marker_count = self.missed_cues = 0
        self.pulse_index = -math.inf
        """The sample of the last pulse."""
        self.lost_s = 0.0
        """The time for which there are no samples."""

    @property
    def elapsed_s(self) -> float:
        """Since the first sample. Unlike `now_s`, it goes on across a resumed session."""
        return self.signal.onset + self.lost_s

    def problem(self) -> str:
        """Why a stream cannot be relied on now, or an empty string."""
        for signal in self.signals:
            if problem := signal.problem(self.now_s):
                return problem
        return ""
