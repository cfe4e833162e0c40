"""One HTML file that holds all it needs."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
from markupsafe import Markup

from closedloop.core.errors import InputError
from closedloop.report.plot import Figure, as_json
from closedloop.wording import Finding

OPEN_ROWS = 30
"""A session's table with more rows starts folded."""


@dataclass(frozen=True)
class Table:
    """Rows of text, which may be folded away."""

    columns: Sequence[str]
    rows: Sequence[Sequence[object]]
    folded: str = ""
    """If given, it starts closed under this title."""


@dataclass
class Section:
    """A heading with its paragraphs, figures and tables."""

    title: str
    paragraphs: list[str] = field(default_factory=list)
    figures: Mapping[str, Figure | None] = field(default_factory=dict)
    """By caption. Those that are None are left out."""
    tables: list[Table] = field(default_factory=list)
    findings: Sequence[Finding] = ()
    """Shown large, above the rest."""
    ratios: Sequence[Finding] = ()
    """The same, each with its interval in words."""

    @property
    def drawn(self) -> dict[str, Figure]:
        return {caption: figure for caption, figure in self.figures.items() if figure}


def settings_table(settings: dict[str, Any], folded: str) -> Table:
    return Table(["setting", "value"], list(_flat(settings)), folded)


def _flat(table: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in table.items():
        if key == "stages":
            value = dict(enumerate(value))
        if isinstance(value, dict) and value:
            yield from _flat(value, f"{prefix}{key}.")
        elif value is not None:
            yield f"{prefix}{key}", json.dumps(value, ensure_ascii=False)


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
