"""The figure of a session's recruitment curves."""

from closedloop.report import plot
from closedloop.report.plot import Figure
from closedloop.session.reader import Session

CAPTION = (
    "The recruitment curve: each accepted MEP, the fit of their geometric mean with its 90% band, "
    "and the fit's threshold as a dotted line."
)


def curves(session: Session) -> Figure | None:
    traces, shapes = [], []
    for number, curve in enumerate(session.summary.recruitment):
        colour, name = plot.style(number)["colour"], session.stages[curve.stage - 1].label
        own = [trial for trial in session.trials if trial.stage == curve.stage]
        own = [trial for trial in own if trial.take == own[-1].take]
        used = [trial for trial in own if trial.accepted and not trial.values.get("sham")]
        sizes_uv = [trial.response for trial in used]
        traces.append(plot.dots([trial.intensity for trial in used], sizes_uv, name, colour, 7))
        if curve.at:
            traces += [
                plot.band(curve.at, curve.low_uv, curve.high_uv, colour=colour),
                plot.line(curve.at, curve.curve_uv, colour=colour),
            ]
        if curve.threshold:
            shapes.append(plot.upright(curve.threshold.value, colour))
    unit = session.header.device.intensity_unit
    return plot.figure(traces, f"intensity, {unit}", "MEP, µV", shapes=shapes) if traces else None
