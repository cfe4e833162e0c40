"""One JSON object per frame, with a `type` and the wire version `v`."""

from typing import Any, get_args

from pydantic import ValidationError
from pydantic_core import from_json

from closedloop.core.errors import ClosedLoopError
from closedloop.core.model import Model
from closedloop.core.validation import explain

WIRE_VERSION = 1
_PREFIX = b'{"v":%d,' % WIRE_VERSION


class WireError(ClosedLoopError):
    """A frame that is not one of the expected messages."""


def encode(message: Model) -> bytes:
    return _PREFIX + message.__pydantic_serializer__.to_json(message)[1:]


def decode(frame: bytes, expected: Any) -> Any:
    """`expected` is a message class or a union of them."""
    try:
        fields = from_json(frame)  # unlike the json module, it refuses text that could not be written again
    except ValueError:
        raise WireError("the message is not JSON") from None
    if not isinstance(fields, dict):
        raise WireError("the message is not a JSON object")
    if (version := fields.pop("v", None)) != WIRE_VERSION:
        raise WireError(f"the message has wire version {version!r}; this side speaks {WIRE_VERSION}")
    kinds = get_args(expected) or (expected,)
    for kind in kinds:
        if kind.model_fields["type"].default == fields.get("type"):
            return _build(kind, fields)
    known = ", ".join(kind.model_fields["type"].default for kind in kinds)
    raise WireError(f"unexpected message type {fields.get('type')!r}; this side takes {known}")


def _build(kind: type[Model], fields: dict[str, Any]) -> Model:
    try:
        return kind.model_validate(fields)
    except ValidationError as error:
        raise WireError(f"{fields['type']}: {explain(kind, error, toml=False)}") from None
