"""Sections, lists and mappings, as `relay.config.convert` reads them."""

from types import NoneType, UnionType
from typing import Annotated, Any, Union, get_args, get_origin, get_type_hints

import msgspec
from ruamel.yaml.nodes import ScalarNode

from relay.config import DestinationSettings, Section
from relay.config.convert import shape_of
from relay.config.values import Checked
from relay.events import JsonObject
from relay.json_schema import scalars
from relay.json_schema.descriptions import description_of

_NULL = {"type": "null"}


def section(kind: type[Section], defaults: Section | None = None) -> JsonObject:
    """`defaults` are those that its owner gives it, which differ between destinations."""
    hints, fields = get_type_hints(kind, include_extras=True), msgspec.structs.fields(kind)
    properties = {}
    for field in fields:
        hint = hints[field.name]
        default = field.default if defaults is None else getattr(defaults, field.name)
        schema = _of(hint, default)
        if not field.required and not _is_scalar(hint):
            schema = _any_of(schema, _NULL)  # An empty section or list is as good as none.
        if about := " ".join(filter(None, (description_of(kind, field.name), scalars.advice(hint)))):
            schema["description"] = about
        if _is_scalar(hint) and (typed := scalars.as_typed(hint, default)) is not None:
            schema["default"] = typed
        properties[field.encode_name] = schema
    required = [field.encode_name for field in fields if field.required]
    return {
        "type": "object",
        "properties": properties,
        **({"required": required} if required else {}),
        "additionalProperties": False,
    }


def _of(kind: Any, default: Any = None) -> JsonObject:
    origin, arguments = get_origin(kind), get_args(kind)
    if kind is Any:
        return {}
    if kind is NoneType:
        return dict(_NULL)
    if origin in (Union, UnionType):
        # `${NAME:-}` leaves out any optional setting, even a section.
        blank = [scalars.BLANK] if NoneType in arguments and not _is_scalar(kind) else []
        return _any_of(*(_of(one, default) for one in arguments), *blank)
    if origin is Annotated and isinstance(arguments[1], Checked):
        return _of(arguments[0])
    if origin is tuple:
        return _any_of({"type": "array", "items": _of(arguments[0])}, _of(arguments[0]))
    if origin is dict:
        return {"type": "object", **scalars.keys(arguments[0]), "additionalProperties": _of(arguments[1])}
    if kind is DestinationSettings:
        return {"$ref": "#/definitions/destination"}
    if isinstance(kind, type) and issubclass(kind, Section):
        return section(kind, default if isinstance(default, Section) else None)
    return scalars.schema(kind)


def _is_scalar(kind: Any) -> bool:
    return shape_of(kind) is ScalarNode


def _any_of(*schemas: JsonObject) -> JsonObject:
    choices: list[JsonObject] = []
    for schema in schemas:
        choices += [one for one in schema.get("anyOf", [schema]) if one not in choices]
    if len(choices) == 2 and choices[1] == _NULL and choices[0].get("type") == "object":
        return choices[0] | {"type": ["object", "null"]}  # With this, an error names the key that is wrong.
    return {"anyOf": choices}
