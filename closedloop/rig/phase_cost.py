"""What a rig's delay and blocks add to the error of a pulse's phase."""

from closedloop.rig.findings import Finding, judged
from closedloop.stages.ages import forecast_age_s

# The line through the rows of `benchmarks/phase_age.py`, which are of the mu rhythm in five people.
_IDEAL_AGE_S, _IDEAL_DEG, _DEG_PER_S = 0.005, 16.0, 125.0
_NOTICEABLE_DEG = 4.0


def judge_phase_cost(stamp_age_s: float, block_s: float, delay_s: float, *, gated: bool) -> Finding:
    """It warns only if the protocol is `gated` on the phase."""
    age_s = forecast_age_s(stamp_age_s, block_s, delay_s)
    cost_deg = _DEG_PER_S * max(0.0, age_s - _IDEAL_AGE_S)
    text = (
        f"with blocks of {1e3 * block_s:.3g} ms, the phase is forecast from samples {1e3 * age_s:.0f} ms old, "
        f"which adds about {cost_deg:.0f}° to a usual error of {_IDEAL_DEG:.0f}° for the mu rhythm"
    )
    if not delay_s:
        text += "; the amplifier's own delay comes on top, and `doctor --pulses` measures it"
    advice = "choose shorter blocks in the amplifier's app, or use a bridge"
    costly = gated and cost_deg > _NOTICEABLE_DEG
    return judged("phase", costly, text, advice, warns=True, age_s=age_s, cost_deg=cost_deg)
