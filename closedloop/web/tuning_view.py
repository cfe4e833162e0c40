"""The Tune view: the epochs that it keeps, and what it sends to a page."""

from collections.abc import Mapping
from typing import Any

from closedloop.core.arrays import Array
from closedloop.core.channels import standard_name
from closedloop.core.errors import InputError
from closedloop.core.records import Trial
from closedloop.session.reader import Session
from closedloop.web import tuning_figures as figures
from closedloop.web.tuning import BLIND, TepReading, cut_of, read_run
from closedloop.web.tuning_trials import AVERAGE, Choice, Cutter, runs

_MOST_AVERAGES = 6
_MOST_READINGS = 4 * _MOST_AVERAGES
_UNTIL_MS = ("120", "60", "250")


class TuningView:
    """Keeps the single trials of the last averages, since any of them may yet be left out or taken back."""

    def __init__(self, session: Session) -> None:
        self._cutter = Cutter(session)
        self._epochs: dict[int, Array] = {}
        self._runs: list[list[Trial]] = []
        self._last: tuple[Trial, Array, Array] | None = None
        self._readings: dict[object, TepReading] = {}

    def catch_up(self, session: Session, most: int) -> None:
        """Reads at most that many epochs, the newest first."""
        if session.header.settings.blind or not self._cutter.labels:
            return
        shown = runs(session)[-_MOST_AVERAGES:]
        wanted = [trial for run in shown for trial in run if self._cutter.is_recorded(session, trial)]
        for trial in [each for each in wanted[::-1] if each.attempt not in self._epochs][:most]:
            self._epochs[trial.attempt] = self._cutter.epoch(session, trial)
        self._epochs = {each.attempt: self._epochs[each.attempt] for each in wanted if each.attempt in self._epochs}
        self._runs = [own for run in shown if (own := [trial for trial in run if trial.attempt in self._epochs])]
        given = (each for each in session.trials[::-1] if each.given and self._cutter.is_recorded(session, each))
        if (last := next(given, None)) and (self._last is None or self._last[0] != last):
            self._last = last, *figures.raw_samples(session, last)

    def state(self, session: Session) -> object:
        """All that `panel` depends on, but for the choices."""
        return [_members(run) for run in self._runs], self._last and self._last[0], tuple(session.bad_channels)

    def panel(self, session: Session, choices: Mapping[str, str]) -> dict[str, Any] | None:
        """None unless the page shows this view. A choice that cannot be met is explained there."""
        if not choices.get("tune.shown"):
            return None
        content: dict[str, Any] = {"figures": {}, "readings": [], "references": [], "cut_ms": None, "message": ""}
        if session.header.settings.blind:
            return content | {"message": f"Nothing is shown: {BLIND}."}
        good = [label for label in self._cutter.labels if label not in session.bad_channels]
        content["references"] = [standard_name(label) for label in good]
        if self._last is None:
            return content | {"message": "No pulse has been given yet."}
        content["cut_ms"] = usual_ms = cut_of(session, self._last[0], Choice())
        content["figures"]["tune-raw"] = figures.raw(session, *self._last, usual_ms)
        try:
            choice = _choice(choices, usual_ms)
            content["figures"]["tune-raw"] = figures.raw(session, *self._last, choice.cut_ms or usual_ms)
            readings = [self._reading(session, run, choice) for run in self._runs[::-1]]
        except InputError as error:
            return content | {"message": f"No average: {error}."}
        until_ms = float(asked if (asked := choices.get("tune.until")) in _UNTIL_MS else _UNTIL_MS[0])
        content["figures"]["tune-compare"] = figures.compared(readings, until_ms)
        content["figures"]["tune-head"] = figures.on_the_head(readings[0], until_ms) if readings else None
        return content | {"readings": [_told(reading, number) for number, reading in enumerate(readings)]}

    def _reading(self, session: Session, run: list[Trial], choice: Choice) -> TepReading:
        key = _members(run), choice, tuple(session.bad_channels)
        self._readings[key] = reading = self._readings.pop(key, None) or read_run(
            session, self._cutter, run, lambda trial: self._epochs[trial.attempt], choice
        )
        if len(self._readings) > _MOST_READINGS:
            del self._readings[next(iter(self._readings))]
        return reading


def _members(run: list[Trial]) -> tuple[tuple[int, bool], ...]:
    return tuple((trial.attempt, trial.accepted) for trial in run)


def _choice(choices: Mapping[str, str], usual_ms: tuple[float, float]) -> Choice:
    start, end = choices.get("tune.from"), choices.get("tune.to")
    try:
        cut_ms = (float(start or usual_ms[0]), float(end or usual_ms[1])) if start or end else None
    except ValueError:
        raise InputError("the cut must be two numbers") from None
    return Choice(choices.get("tune.reference") or AVERAGE, cut_ms)


def _told(reading: TepReading, number: int) -> dict[str, Any]:
    told = {name: getattr(reading, name) for name in ("title", "size", "basis", "trials", "words")}
    return told | {"colour": figures.COLOURS[number], "findings": list(reading.findings)}
