"""When a stage must wait for the operator's word."""

from closedloop.engine.context import Context


def take_hold(context: Context, number: int) -> str:
    """Why that stage must not begin by itself, or an empty string. Each doubt is raised once."""
    *earlier, stage = context.config.stages[:number]
    if stage.kind != "stimulation":
        return ""
    reasons = [doubt for doubt in context.doubts.values() if doubt]
    context.doubts.clear()
    shams = [each.sham_by == "operator" for each in (*earlier, stage) if each.kind == "stimulation"]
    if shams[-2:] == [False, True]:
        reasons.append(f"set up the sham for stage {number}")
    elif shams[-2:] == [True, False]:
        reasons.append(f"take the sham away: stage {number} gives real pulses")
    return "; ".join(reasons)
