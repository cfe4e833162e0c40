"""Settings of the virtual lab. The engine reads none of them."""

from typing import Annotated, Literal

from pydantic import Field

from closedloop.core.model import Model, NonNegative, Number, Positive
from closedloop.core.target import Parameter

Share = Annotated[Number, Field(ge=0, le=1)]


class SimulationSettings(Model):
    """The virtual subject, its amplifier and its coil."""

    rate_hz: Annotated[Number, Field(ge=250, le=20000)] = 1000.0
    """Sampling rate of the virtual amplifier."""
    block_s: Annotated[Number, Field(ge=0.0002, le=0.1)] = 0.02
    """Length of a block, in `lab`, `simulate` and `replay`."""
    channels: tuple[str, ...] = ()
    """10-05 names. Empty: the background's, or a 64-channel cap."""
    snr: Annotated[Positive, Field(le=100)] = 1.5
    """Range of the mean P20-N40 curve over its single-trial SD. The background is scaled to reach it."""
    orientation_deg: Number | None = None
    """The true best orientation. Unset: drawn from the seed."""
    tep_uv: NonNegative = 8.0
    """P20-N40 at the best target and the protocol's intensity."""
    variability: Annotated[NonNegative, Field(le=2)] = 0.1
    """Trial-to-trial SD of the TEP's size, as a fraction of it."""
    tuning: Share = 1.0
    """How much of its usual dependence on orientation the TEP has. 0: a flat curve."""
    steady_uv: NonNegative = 0.0
    """Size of a P30-N52 from a second source, which does not depend on the orientation."""
    dipole_offset_mm: Annotated[NonNegative, Field(le=60)] = 10.0
    """Distance of the TEP's source from the point under the coil."""
    tilt_deg: Annotated[Number, Field(ge=0, le=90)] = 20.0
    """How far that source leans from the radial direction. 90: tangential."""
    turning: Annotated[NonNegative, Field(le=10)] = 0.0
    """Size of a tangential part of that source which points along the field, as a share of the part that stays."""
    latency_shift_s: Annotated[Number, Field(ge=-0.01, le=0.02)] = 0.0
    """Added to the early TEP's latencies."""
    mu: NonNegative | None = None
    """Size of the motor network's mu rhythm, against the background. Unset: 1, or 0 on a recording."""
    coupling: tuple[Share, Share] = (0.1, 0.98)
    """The range within which the network's coupling comes and goes."""
    lag_deg: Number = 65.0
    """How far left SMA lags left M1. Right M1 lags 1.3 times as far."""
    cue_every_s: Annotated[NonNegative, Field(le=600)] = 0.0
    """Time between movement cues, each of which weakens the rhythm for 5 s. 0: no cues."""
    artefacts: Literal["mild", "recorded"] = "mild"
    """`recorded` adds what raw trials show: offsets, a steep decay, an early twitch, fast noise and late markers.
    It also makes MEPs as variable and as often absent as in recorded maps."""
    artefact_uv: NonNegative = 5000.0
    """Size of the pulse artefact under the coil."""
    decay_uv: NonNegative = 4.0
    """Size of the decay artefact."""
    muscle_uv: NonNegative = 20.0
    """Size of the scalp muscle's twitch, at its own best orientation."""
    muscle_s: Annotated[Number, Field(ge=0.001, le=0.05)] = 0.006
    """The twitch's time constant."""
    muscle_turn_deg: Number | None = None
    """Its best orientation, from the brain's. Unset: drawn from the seed."""
    loose_uv: NonNegative = 0.0
    """Noise that comes and goes, every few seconds in another electrode."""
    blinks_per_min: NonNegative = 2.0
    """Rate of blinks."""
    mains_uv: NonNegative = 1.0
    """Amplitude of the mains hum."""
    mains_hz: Positive = 50.0
    """Frequency of the mains."""
    hand_error_mm: NonNegative = 1.0
    """SD of where the virtual operator holds the coil, along each axis. Without a navigator it is 2.5 times this."""
    hand_error_deg: NonNegative = 2.0
    """The same, of the orientation."""
    hand_speed: Positive = 1.0
    """The virtual operator's speed, in units of 8 mm and 30° a second."""
    grid: dict[Parameter, Positive] = {}
    """The steps that the simulated coil declares, such as `{ x_mm = 1, y_mm = 1 }`."""
