"""A stage and its conditions, as a protocol states them."""

from itertools import product
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import Field, SerializerFunctionWrapHandler, create_model, model_serializer, model_validator

from closedloop.core.model import Model, Number, OneOrMany
from closedloop.protocol.tables import TABLE_NAMES
from closedloop.stages.resolved import StageKeys

GridKey = Literal["x_mm", "y_mm", "orientation_deg", "shift_x_mm", "shift_y_mm", "turn_deg", "intensity", "percent_mt"]
_SESSION_TABLES = ("safety", "eeg", "emg", "markers", "driver", "coil", "navigator", "console", "simulation")
_MOST_CONDITIONS = 1000

if TYPE_CHECKING:
    _PartialTables = Model
else:
    _PartialTables = create_model("Partial", __base__=Model, **dict.fromkeys(TABLE_NAMES, (dict[str, Any], {})))


class OwnTables(_PartialTables):
    """Keys that replace the inherited ones. They are checked when the stage is resolved."""

    @model_validator(mode="before")
    @classmethod
    def _none_of_the_session(cls, fields: Any) -> Any:
        if isinstance(fields, dict) and (name := next((name for name in _SESSION_TABLES if name in fields), "")):
            raise ValueError(f"[{name}] holds for the whole session, so it cannot stand here")
        return fields

    @model_serializer(mode="wrap")
    def _without_empty_tables(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        return {key: value for key, value in dump(self).items() if value or key not in TABLE_NAMES}

    @property
    def own_settings(self) -> dict[str, Any]:
        """By dotted key."""
        return {f"{name}.{key}": value for name in TABLE_NAMES for key, value in getattr(self, name).items()}


class Condition(OwnTables):
    """One kind of trial in a stage."""

    name: Annotated[str, Field(pattern=r"\S")]
    """Stands in the column `condition` and in the results."""


class Stage(OwnTables, StageKeys):
    """One step of a session."""

    conditions: tuple[Condition, ...] = ()
    """The kinds of trial in this stage, each with a `name` and settings of its own. They are shuffled, and each comes
    once before any comes again."""
    grid: dict[GridKey, Annotated[tuple[Number, ...], OneOrMany, Field(min_length=1)]] = {}
    """Lists of values for keys of `[target]`. Each combination of the values becomes a condition."""

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if (self.kind == "rest") != (self.duration_s is not None):
            raise ValueError(
                "a rest, and no other stage, takes duration_s and needs it (a calibration has calibration.duration_s)"
            )
        if self.sham_by == "operator" and self.sham != 1:
            raise ValueError("an operator cannot switch coils between trials: sham_by = 'operator' needs sham = 1")
        if self.after and self.after_s is None:
            raise ValueError("`after` needs after_s")
        if len(set(self.when)) < len(self.when) or len(set(self.measure)) < len(self.measure):
            raise ValueError("a gate or a measure is listed twice")
        return self

    @model_validator(mode="after")
    def _fits_its_kind(self) -> Self:
        for key in ("when", "pulses", "sham", "optional", "conditions", "grid"):
            if self.kind != "stimulation" and getattr(self, key):
                raise ValueError(f"only a stimulation takes `{key}`")
        count = max(1, len(self.conditions))
        for values in self.grid.values():
            count *= len(values)
        if count > _MOST_CONDITIONS:
            raise ValueError(f"it has {count} conditions; the most is {_MOST_CONDITIONS}")
        names = [condition.name for condition in self.all_conditions]
        if twice := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"two conditions are named {twice[0]!r}")
        if self.pulses and self.pulses < count:
            raise ValueError(f"pulses ({self.pulses}) is below the number of conditions ({count})")
        return self

    @property
    def all_conditions(self) -> tuple[Condition, ...]:
        """Each of `conditions` at each point of `grid`."""
        if not self.grid:
            return self.conditions
        points = [dict(zip(self.grid, values, strict=True)) for values in product(*self.grid.values())]
        return tuple(_at(point, condition) for condition in self.conditions or (None,) for point in points)


def _at(point: dict[GridKey, float], condition: Condition | None) -> Condition:
    fields = condition.model_dump() if condition else {}
    name = " ".join([*filter(None, [fields.get("name")]), *(f"{key}={value:g}" for key, value in point.items())])
    return Condition.model_validate(fields | {"name": name, "target": fields.get("target", {}) | point})
