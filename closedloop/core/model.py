"""The base of every setting, message and record."""

from typing import Annotated, Any, Self

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, Strict


class Model(BaseModel):
    """Immutable and closed to unknown keys. Schemas are built on first use, to keep start-up short."""

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        defer_build=True,
        use_attribute_docstrings=True,
        coerce_numbers_to_str=True,  # markers and streams are often named by a number
        ser_json_inf_nan="constants",  # so that a NaN which came in can be read back
    )

    def replace(self, **changes: Any) -> Self:
        return self.model_copy(update=changes)


def _ascending(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] > pair[1]:
        raise ValueError("the first value must not exceed the second")
    return pair


# Strict, so that `true` is not read as an intensity of 1.
Number = Annotated[float, Strict(), Field(allow_inf_nan=False)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Count = Annotated[int, Strict(), Field(ge=1)]
Span = Annotated[tuple[Number, Number], AfterValidator(_ascending)]
OneOrMany = BeforeValidator(lambda value: [*value] if isinstance(value, list | tuple | range) else [value])
