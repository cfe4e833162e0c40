"""A curve with its uncertainty, in characters."""

from rich.text import Text

from closedloop.core.records import Curve

_MARGIN = 8


def plot(curve: Curve, marked: float | None, width: int, height: int) -> Text:
    """The mean as dots within a band of one SD, and a mark on the axis."""
    columns = max(12, width - _MARGIN)
    first, last = (0.0, 360.0) if curve.parameter.endswith("_deg") else (curve.at[0], curve.at[-1])
    places = [first + (last - first) * column / (columns - 1) for column in range(columns)]
    nearest = [min(range(len(curve.at)), key=lambda index: abs(curve.at[index] - place)) for place in places]
    low = min(mean - sd for mean, sd in zip(curve.mean, curve.sd, strict=True))
    high = max(mean + sd for mean, sd in zip(curve.mean, curve.sd, strict=True))
    step = (high - low) / (height - 1) or 1.0
    text = Text(no_wrap=True)
    for row in reversed(range(height)):
        level = low + row * step
        text.append(f"{level:6.1f} ┤" if row in (0, height - 1) else "       │")
        for index in nearest:
            distance = abs(curve.mean[index] - level)
            text.append(
                *(("●", "cyan") if distance <= step / 2 else ("·" if distance <= curve.sd[index] else " ", "dim"))
            )
        text.append("\n")
    mark = None if marked is None else min(range(columns), key=lambda column: abs(places[column] - marked))
    text.append("       └" + "".join("▲" if column == mark else "─" for column in range(columns)) + "\n")
    middle = f"{(first + last) / 2:g} ({curve.parameter})"
    text.append(" " * _MARGIN + f"{first:<6g}{middle:^{max(0, columns - 12)}}{last:>6g}")
    return text
