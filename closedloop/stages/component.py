"""What gates, planners and measures all declare."""

from collections.abc import Mapping
from typing import Any

from closedloop.core.records import Trial
from closedloop.core.rest import CalibrationReport
from closedloop.stages.resolved import ResolvedStage


class Component:
    """One gate, planner or measure of one stage.

    Making one only reads settings, and raises `InputError` if they cannot work. It touches no rig and runs no code of a
    lab's, so `check` and the report make them too.
    """

    columns: Mapping[str, str] = {}
    """What it adds to `trials.tsv`, with each column's meaning."""
    implies: Mapping[str, Any] = {}
    """Dotted settings that hold in a stage which has it."""
    per_trial: tuple[str, ...] = ()
    """Its dotted settings that may differ between a stage's conditions."""
    live: tuple[str, ...] = ()
    """Its dotted settings that the operator may change during a run."""
    needs_calibration = False
    is_plugin = False
    """It runs a lab's code, which may never return."""

    def __init__(self, name: str, stage: ResolvedStage) -> None:
        self.name, self.stage = name, stage

    def load(self) -> None:
        """Import whatever code of a lab's it stands for."""

    def sentence(self, calibration: CalibrationReport | None) -> str:
        """What it did, for the methods of a paper."""
        return ""

    def label(self, trial: Trial) -> str:
        """What sets that trial apart from the stage's others, in a word or two; or an empty string."""
        return ""
