"""Settings of the virtual lab. The engine reads none of them."""

from typing import Annotated, Literal

from pydantic import Field

from closedloop.core.model import Model, NonNegative, Number, Positive
from closedloop.core.target import Parameter

Share = Annotated[Number, Field(ge=0, le=1)]


class SimulationSettings(Model):
    """The virtual subject, its amplifier and its coil."""

    rate_hz: Annotated[Number, Field(ge=250, le=20000)] = 1000.0
    """The sampling rate of the virtual amplifier."""
    block_s: Annotated[Number, Field(ge=0.0002, le=0.1)] = 0.02
    """The length of each block of samples, in `lab`, `simulate` and `replay`."""
    channels: tuple[str, ...] = ()
    """The virtual cap's electrodes, by their 10-05 names. If it is empty, they are those of the background recording,
    or else a 64-channel cap."""
    snr: Annotated[Positive, Field(le=100)] = 1.5
    """The range of the mean P20-N40 over the orientations, divided by its single-trial SD. The background EEG is scaled
    to reach this ratio."""
    orientation_deg: Number | None = None
    """The subject's true best orientation. If it is unset, it is drawn from the seed."""
    tep_uv: NonNegative = 8.0
    """The P20-N40 amplitude at the best target and the protocol's intensity."""
    variability: Annotated[NonNegative, Field(le=2)] = 0.1
    """The SD of the TEP's size from trial to trial, as a fraction of that size."""
    tuning: Share = 1.0
    """How strongly the TEP depends on the orientation, where 1 is the usual amount and 0 gives a flat curve."""
    steady_uv: NonNegative = 0.0
    """The size of a P30-N52 from a second source, which does not depend on the orientation."""
    dipole_offset_mm: Annotated[NonNegative, Field(le=60)] = 10.0
    """The distance of the TEP's source from the point under the coil."""
    tilt_deg: Annotated[Number, Field(ge=0, le=90)] = 20.0
    """How far the TEP's source leans from the radial direction. At 90 it is tangential."""
    turning: Annotated[NonNegative, Field(le=10)] = 0.0
    """The size of a tangential part of the TEP's source that turns with the field, as a share of the part that does not
    turn."""
    latency_shift_s: Annotated[Number, Field(ge=-0.01, le=0.02)] = 0.0
    """This is added to the latencies of the early TEP."""
    mu: NonNegative | None = None
    """The size of the motor network's mu rhythm, relative to the background. If it is unset, it is 1, or 0 when the
    background is a recording."""
    coupling: tuple[Share, Share] = (0.1, 0.98)
    """The range within which the coupling of the motor network rises and falls."""
    lag_deg: Number = 65.0
    """How far the left SMA lags behind the left M1. The right M1 lags 1.3 times as far."""
    cue_every_s: Annotated[NonNegative, Field(le=600)] = 0.0
    """The time between movement cues, each of which weakens the rhythm for 5 s. With 0 there are no cues."""
    artefacts: Literal["mild", "recorded"] = "mild"
    """How realistic the artefacts are. `recorded` adds what raw trials show: offsets, a steep decay, an early twitch,
    fast noise and late markers. It also makes MEPs as variable and as often absent as in recorded maps."""
    artefact_uv: NonNegative = 5000.0
    """The size of the pulse artefact under the coil."""
    decay_uv: NonNegative = 4.0
    """The size of the decay artefact."""
    muscle_uv: NonNegative = 20.0
    """The size of the scalp muscle's twitch, at the orientation that excites it most."""
    muscle_s: Annotated[Number, Field(ge=0.001, le=0.05)] = 0.006
    """The time constant of the scalp muscle's twitch."""
    muscle_turn_deg: Number | None = None
    """The angle between the orientation that excites the scalp muscle most and the brain's best one. If it is unset, it
    is drawn from the seed."""
    loose_uv: NonNegative = 0.0
    """The size of the noise of a loose electrode, which moves to another electrode every few seconds."""
    blinks_per_min: NonNegative = 2.0
    """How often the subject blinks."""
    mains_uv: NonNegative = 1.0
    """The amplitude of the mains hum."""
    mains_hz: Positive = 50.0
    """The frequency of the mains."""
    hand_error_mm: NonNegative = 1.0
    """The SD of the place at which the virtual operator holds the coil, along each axis. With no navigator it is 2.5
    times this."""
    hand_error_deg: NonNegative = 2.0
    """The SD of the orientation at which the virtual operator holds the coil. With no navigator it is 2.5 times
    this."""
    hand_speed: Positive = 1.0
    """How fast the virtual operator moves the coil, where 1 is 8 mm and 30° a second."""
    grid: dict[Parameter, Positive] = {}
    """The steps in which the simulated coil can be steered, such as `{ x_mm = 1, y_mm = 1 }`."""
