"""One HTML file that holds all it needs."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from importlib.resources import files
from pathlib import Path

import jinja2
from markupsafe import Markup

from closedloop.core.errors import InputError
from closedloop.report.plot import Figure, as_json


@dataclass(frozen=True)
class Table:
    columns: Sequence[str]
    rows: Sequence[Sequence[object]]
    folded: str = ""
    """If given, it starts closed under this title."""


@dataclass
class Section:
    title: str
    paragraphs: list[str] = field(default_factory=list)
    figures: dict[str, Figure | None] = field(default_factory=dict)
    """By caption. Those that are None are left out."""
    tables: list[Table] = field(default_factory=list)

    @property
    def drawn(self) -> dict[str, Figure]:
        return {caption: figure for caption, figure in self.figures.items() if figure}


def plotly_script() -> str:
    return files("plotly").joinpath("package_data/plotly.min.js").read_text("utf-8")


def write_page(path: Path, title: str, alerts: Sequence[str], sections: Sequence[Section]) -> Path:
    environment = jinja2.Environment(loader=jinja2.PackageLoader("closedloop.report"), autoescape=True)
    environment.filters |= {"figure": _embedded, "cell": _cell}
    page = environment.get_template("page.html").render(
        title=title,
        alerts=alerts,
        sections=[section for section in sections if section.paragraphs or section.drawn or section.tables],
        plotly=Markup(plotly_script()),
    )
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(page, encoding="utf-8", errors="replace")
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    return path


def _embedded(figure: Figure) -> Markup:
    """No `<` is left, so no text can end the script element."""
    return Markup(as_json(figure).decode().replace("<", "\\u003c"))


def _cell(value: object) -> str:
    if value is None:
        return "n/a"
    return (
        f"{value:.{0 if abs(value) >= 1000 else 3}{'f' if abs(value) >= 1000 else 'g'}}"
        if isinstance(value, float)
        else str(value)
    )
