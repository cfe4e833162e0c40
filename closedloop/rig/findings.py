"""The outcome of one check."""

from typing import Literal

from closedloop.core.model import Model


class Finding(Model):
    """One check's verdict, in words and numbers."""

    check: str
    verdict: Literal["ok", "warning", "failed"]
    text: str
    values: dict[str, float] = {}


def judged(check: str, failed: bool, text: str, advice: str = "", *, warns: bool = False, **values: float) -> Finding:
    """The advice is given only when something is wrong."""
    verdict: Literal["ok", "warning", "failed"] = ("warning" if warns else "failed") if failed else "ok"
    return Finding(check=check, verdict=verdict, text=f"{text}; {advice}" if failed and advice else text, values=values)
