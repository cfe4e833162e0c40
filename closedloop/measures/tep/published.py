"""The single-trial TEP of Tervo et al. 2022, section 2.4."""

import numpy as np

from closedloop.core.arrays import Array
from closedloop.core.channels import Stream
from closedloop.core.errors import InputError
from closedloop.core.records import Values
from closedloop.dsp.filters import band_pass, bridge
from closedloop.measures.base import Measurement
from closedloop.measures.tep.settings import TepSettings
from closedloop.stages.epoch import Epoch


def _artefacts(epoch: Epoch, window_s: tuple[float, float]) -> list[slice]:
    """The samples around each pulse. Spans with too little between them to bridge from are joined."""
    spans: list[slice] = []
    for at_s in epoch.pulses_s:
        span = epoch.span((at_s + window_s[0], at_s + window_s[1]))
        if spans and span.start < spans[-1].stop + 2:
            span = slice(spans.pop().start, span.stop)
        if span.start < epoch.data.shape[1]:
            spans.append(slice(span.start, min(span.stop, epoch.data.shape[1])))
    return spans


def preprocess(epoch: Epoch, settings: TepSettings) -> Array:
    """The good EEG channels: bridged, band-passed, baseline-corrected, and against their average."""
    data = epoch.data[epoch.good_eeg]
    for span in _artefacts(epoch, settings.bridge_s):
        data = bridge(data, span)
    data = band_pass(data, settings.band_hz, epoch.stream.rate_hz, settings.filter_order)
    data -= data[:, epoch.span(settings.baseline_s)].mean(axis=1, keepdims=True)
    data -= data.mean(axis=0)
    return data


def peak_to_peak(traces: Array, epoch: Epoch, settings: TepSettings) -> Array:
    """P20 minus N40, along the last axis."""
    peak, trough = epoch.span(settings.peak_s), epoch.span(settings.trough_s)
    return np.asarray(traces[..., peak].max(axis=-1) - traces[..., trough].min(axis=-1))


class PublishedTep:
    """P20 minus N40 in one channel."""

    def __init__(self, settings: TepSettings, stream: Stream) -> None:
        self.window_s = settings.epoch_s
        self._channel = stream.index(settings.channel, "tep.channel")
        self.needs: tuple[int, ...] = (self._channel,)
        if stream.kinds[self._channel] != "eeg":
            raise InputError(f"tep.channel: {settings.channel!r} is not an EEG channel")
        if len(stream.of_kind("eeg")) < 2:
            raise InputError(f"the TEP's average reference needs two EEG channels; {stream.name!r} has one")
        if settings.band_hz[1] >= stream.rate_hz / 2:
            raise InputError(f"tep.band_hz must stay below half of the stream's {stream.rate_hz:g} Hz")

    def measure(self, epoch: Epoch, settings: TepSettings) -> Measurement:
        good = epoch.good_eeg
        epoch = epoch.cropped(settings.epoch_s)
        data = preprocess(epoch, settings)
        ranges_uv = np.ptp(data[:, epoch.span(settings.reject_s)], axis=1)
        worst = int(ranges_uv.argmax())
        response = float(peak_to_peak(data[good.index(self._channel)], epoch, settings))
        values: Values = {"tep_uv": response, "range_uv": float(ranges_uv[worst])}
        if ranges_uv[worst] > settings.reject_uv:
            label = epoch.stream.channels[good[worst]]
            return Measurement(None, f"range of {ranges_uv[worst]:.0f} µV in {label}", values)
        return Measurement(response, "", values)
