"""Muscles that are measured beside the one that steers."""

import re

import numpy as np

from closedloop.core.records import Values
from closedloop.measures.mep.amplitude import features
from closedloop.measures.mep.settings import MepSettings
from closedloop.stages.epoch import Epoch


def columns_of(label: str) -> dict[str, str]:
    """Amplitude, latency, activity and reason, each with its meaning."""
    name = re.sub(r"\W+", "_", label).strip("_")
    return {
        f"mep_{name}_uv": f"Peak-to-peak amplitude of the motor-evoked potential in {label}.",
        f"mep_{name}_latency_ms": f"Onset latency of the motor-evoked potential in {label}.",
        f"emg_{name}_rms_uv": f"The activity of {label} before the pulse.",
        f"mep_{name}_reason": f"Why the motor-evoked potential in {label} is absent, or not one of a resting muscle.",
    }


def measure_other(label: str, channel: int, epoch: Epoch, settings: MepSettings) -> tuple[Values, str]:
    """Its columns, and what is wrong with it. A dead channel gives no numbers, so that it never reads as no MEP."""
    epoch = epoch.cropped((settings.baseline_s[0], settings.window_s[1]))
    trace, response = epoch.data[channel], epoch.data[channel, epoch.span(settings.window_s)]
    numbers: tuple[float | None, ...] = (None, None, None)
    if channel in epoch.bad:
        reason = "a bad channel"
    elif not np.isfinite(trace).all():
        reason = "invalid samples"
    elif (response == response[0]).all():
        reason = "flat or saturated"
    else:
        numbers = _, _, rms_uv = features(epoch, channel, settings)
        reason = f"pre-activation of {rms_uv:.0f} µV" if rms_uv > settings.preactivation_uv else ""
    return dict(zip(columns_of(label), (*numbers, reason or None), strict=True)), reason and f"{label}: {reason}"
