"""What the columns of the trials' table mean, as BIDS sidecars say it."""

from collections.abc import Sequence
from typing import Any

from closedloop.protocol.registry import components_of
from closedloop.stages.resolved import ResolvedStage

_NAMED_BY_USERS = ("iplv_", "gate_", "measure_", "planner_")
_UNITS = {"mm": "mm", "deg": "deg", "ms": "ms", "s": "s", "uv": "uV", "uv2": "uV^2", "percent": "%"}
_MEANINGS = {
    "status": "delivered: the pulse was confirmed. unconfirmed: it may have been given. refused: nothing fired.",
    "x_mm": "Place of the field, to the right of the coil's centre, or of the starting pose if moved by hand.",
    "y_mm": "Place of the field, to the front of the coil's centre, or of the starting pose if moved by hand.",
    "orientation_deg": "Direction of the field; 0 is posterior to anterior.",
    "intensity": "Strength of the pulse.",
    "response": "The stage's first measure, as it was last scored, if the trial was accepted.",
    "phase_deg": "The rhythm's phase at the pulse, estimated afterwards; 0 is the positive peak and 180 the trough.",
    "attempt": "Number of the attempt to give a pulse, from 1.",
    "stage": "Number of the protocol's stage, from 1.",
    "take": "1, or more if the operator had repeated the stage.",
    "accepted": "1 if the trial was used, else 0.",
    "reason": "Why the trial was refused, rejected or left out.",
    "onset_source": "Where the pulse's time comes from: trigger, marker, artefact, driver or schedule.",
    "fire_error_ms": "The driver's firing time minus the scheduled one.",
    "onset_lag_ms": "Where the recording shows the pulse, minus where the driver's time puts it.",
    "emg_onset": "The pulse's scheduled time in the second stream, in seconds from that stream's first sample.",
    "condition": "The name of the trial's condition.",
    "pulses": "How many pulses the trial has.",
    "test_pulse": "The number of the trial's test pulse, from 1. The trial's onset and target are that pulse's.",
    "pulse_offsets_s": "The time of each of the trial's pulses from its first, in seconds, with spaces between.",
    "pulse_intensities": "The strength of each of the trial's pulses, with spaces between.",
    "nerve_s": "When the nerve stimulator was triggered, from the test pulse.",
    "asked_x_mm": "Where the operator was asked to put the coil, to the right of the starting pose.",
    "asked_y_mm": "Where the operator was asked to put the coil, to the front of the starting pose.",
    "asked_orientation_deg": "The turn from the starting pose that the operator was asked for, anticlockwise.",
    "coil_x_mm": "The coil's place by the navigator, to the right of the starting pose.",
    "coil_y_mm": "The coil's place by the navigator, to the front of the starting pose.",
    "coil_turn_deg": "How far the coil was turned from the starting pose, anticlockwise as seen from above.",
    "coil_tilt_deg": "The coil's tilt, beyond what the head's curve can explain.",
    "coil_lift_mm": "The coil's height over the scalp, as far as the head's curve leaves that certain.",
    "off_target_mm": "The coil's distance from its target.",
    "off_target_deg": "The anticlockwise turn from the coil to its target.",
    "sham": "1 for a sham pulse, else 0.",
}


def describe_column(name: str, stages: Sequence[ResolvedStage]) -> dict[str, Any]:
    """Each gate, planner and measure says what its own columns mean."""
    own = {key: text for stage in stages for each in components_of(stage) for key, text in each.columns.items()}
    plain = name.startswith(_NAMED_BY_USERS) or name == "pulse_offsets_s"  # BIDS wants a number where there is a unit
    unit = None if plain else _UNITS.get(name.rpartition("_")[2])
    return {"Description": (own | _MEANINGS)[name]} | ({"Units": unit} if unit else {})
