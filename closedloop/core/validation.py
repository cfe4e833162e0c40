"""Turn pydantic's findings into one message that names the settings."""

from collections.abc import Iterator
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from closedloop.core.errors import InputError, suggest

M = TypeVar("M", bound=BaseModel)


def validate(model: type[M], data: Any) -> M:
    try:
        return model.model_validate(data)
    except ValidationError as error:
        findings = error.errors()
        # A list whose only item is wrong is also reported as too short.
        causes = [finding for finding in findings if finding["type"] != "too_short"] or findings
        raise InputError("; ".join(dict.fromkeys(_explain(model, cause) for cause in causes))) from None


def setting_names(model: type[BaseModel], prefix: str = "") -> Iterator[str]:
    """Every dotted key of `model`."""
    for name, field in model.model_fields.items():
        types = (field.annotation, *get_args(field.annotation))
        table = next((kind for kind in types if isinstance(kind, type) and issubclass(kind, BaseModel)), None)
        yield prefix + name
        if table:
            yield from setting_names(table, f"{prefix}{name}.")


def _explain(model: type[BaseModel], finding: ErrorDetails) -> str:
    parts, value = list(finding["loc"]), finding["input"]
    if finding["type"] == "extra_forbidden":
        if isinstance(value, dict) and len(value) == 1:
            parts += list(value)
        plain = ".".join(part for part in parts if isinstance(part, str))
        return f"unknown setting {'.'.join(map(str, parts))!r}{suggest(plain, setting_names(model))}"
    # Members of a union appear in the location under their type's name.
    key = ".".join(str(part) for part in parts if isinstance(part, int) or part.isidentifier())
    message = finding["msg"].removeprefix("Value error, ").replace("Input should", "should")
    got = "" if isinstance(value, dict) else f" (got {value!r})"
    if finding["type"] == "too_long" or (finding["type"] == "float_type" and "," in str(value)):
        got += "; the decimal sign is a point"
    return f"{key}: {message}{got}" if key else message
