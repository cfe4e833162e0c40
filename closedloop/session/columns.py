"""What the columns of the trials' table mean, as BIDS sidecars say it."""

from typing import Any

_UNITS = {"mm": "mm", "deg": "deg", "ms": "ms", "s": "s", "uv": "uV", "uv2": "uV^2", "percent": "%"}
_MEANINGS = {
    "status": "delivered: the pulse was confirmed. unconfirmed: it may have been given. refused: nothing fired.",
    "x_mm": "Place of the field, to the right of the coil's centre.",
    "y_mm": "Place of the field, to the front of the coil's centre.",
    "orientation_deg": "Direction of the field; 0 is posterior to anterior.",
    "intensity": "Strength of the pulse.",
    "response": "The stage's first measure, as it was last scored, if the trial was accepted.",
    "phase_deg": "The rhythm's phase at the pulse, estimated afterwards; 0 is the positive peak and 180 the trough.",
    "attempt": "Number of the attempt to give a pulse, from 1.",
    "stage": "Number of the protocol's stage, from 1.",
    "accepted": "1 if the trial was used, else 0.",
    "reason": "Why the trial was refused, rejected or left out.",
    "onset_source": "Where the pulse's time comes from: trigger, marker, artefact, driver or schedule.",
    "fire_error_ms": "The driver's firing time minus the scheduled one.",
    "onset_lag_ms": "Where the recording shows the pulse, minus where the driver's time puts it.",
    "emg_onset": "The pulse's scheduled time in the second stream, in seconds from that stream's first sample.",
    "tep_uv": "Size of the single-trial TMS-evoked potential, as it was first scored.",
    "tep_sd_uv": "Standard deviation that the ongoing EEG adds to tep_uv.",
    "range_uv": "The largest range of any EEG channel in the epoch.",
    "mep_uv": "Peak-to-peak amplitude of the motor-evoked potential.",
    "mep_latency_ms": "Onset latency of the motor-evoked potential.",
    "emg_rms_uv": "The muscle's activity before the pulse.",
    "phase_condition": "The phase condition: a phase in degrees, random, or searched.",
    "phase_target_deg": "The phase that was aimed at.",
    "amplitude_uv": "The rhythm's forecast amplitude.",
    "network_state": "Connectivity before the pulse against its medians: high, low or between.",
    "power_state": "Band power before the pulse against its quantiles: high, low or between.",
    "power_uv2": "Band power before the pulse.",
    "erd_condition": "The desynchronisation, or the fixed delay, that the pulse waited for.",
    "erd_percent": "Event-related desynchronisation at the pulse.",
    "cue_delay_s": "Time since the cue.",
    "sham": "1 for a sham pulse, else 0.",
}
_FAMILIES = {
    "iplv": "Imaginary phase-locking value before the pulse, between the seed and {}.",
    "gate": "Value of the lab's own gate {}.",
    "measure": "Value of the lab's own measure {}.",
}


def describe_column(name: str) -> dict[str, Any]:
    if name not in _MEANINGS:
        family, _, rest = name.partition("_")
        return {"Description": _FAMILIES[family].format(rest)}
    unit = _UNITS.get(name.rpartition("_")[2])
    return {"Description": _MEANINGS[name]} | ({"Units": unit} if unit else {})
