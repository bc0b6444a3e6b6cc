"""Reads the relay's own fields of an event so that each has one type.

Redaction can remove any of them or turn it into text. A value that no longer has its type is left out.
"""

from collections.abc import Callable
from typing import Literal, get_args, get_origin, get_type_hints

import msgspec

from relay.events import Json, JsonObject, relay_fields
from relay.events.relay_fields import AFFECTED_USER, AUTHOR, DETECTION, PLACE, SUMMARY
from relay.events.shortening import clip
from relay.events.times import parse_ms, rfc3339

FieldType = Literal["keyword", "keywords", "date", "long", "double", "boolean"]
OwnFields = dict[str, JsonObject]

_ESSENTIAL = ("name", "severity", "count", "first_at", "last_at")
_NAME_WIDTH = 64
_BYTES_AN_ITEM = 64
_NUMBERS: dict[object, FieldType] = {int: "long", float: "double", bool: "boolean"}

_encode = msgspec.json.encode


def _type_of(name: str, hint: object) -> FieldType:
    choices = get_args(hint)
    if type(None) in choices and len(choices) == 2:
        hint = choices[0]
    if name.endswith("_at"):
        return "date"
    return "keywords" if get_origin(hint) is list else _NUMBERS.get(hint, "keyword")


TYPES: dict[str, dict[str, FieldType]] = {
    key: {name: _type_of(name, hint) for name, hint in get_type_hints(shape).items()}
    for key, shape in (
        (SUMMARY, relay_fields.SummaryFields),
        (DETECTION, relay_fields.DetectionFields),
        (AUTHOR, relay_fields.UserFields),
        (AFFECTED_USER, relay_fields.UserFields),
        (PLACE, relay_fields.PlaceFields),
    )
}
"""Ids are text, and a finding's `group` is JSON text."""


def read_own(fields: JsonObject, width: int) -> OwnFields:
    """Texts are cut at `width`. Lists keep all their items."""
    own = {}
    for key, types in TYPES.items():
        if type(given := fields.get(key)) is dict:
            own[key] = {
                name: value
                for name, raw in given.items()
                if name in types and (value := _READERS[types[name]](raw, width)) is not None
            }
    return own


def essentials(fields: JsonObject) -> OwnFields:
    """What a summary or a finding keeps, however much is cut."""
    return {
        key: {name: value for name, value in values.items() if name in _ESSENTIAL}
        for key, values in read_own(fields, _NAME_WIDTH).items()
        if key in (SUMMARY, DETECTION)
    }


def with_essentials(shortened: JsonObject, kept: OwnFields) -> JsonObject:
    for key, values in kept.items():
        rest = shortened.get(key)
        shortened[key] = rest | values if type(rest) is dict else values
    return shortened


def with_short_lists(own: OwnFields, width: int) -> OwnFields:
    most = width // _BYTES_AN_ITEM
    return {
        key: {name: value[:most] if type(value) is list else value for name, value in values.items()}
        for key, values in own.items()
    }


def text(value: Json, width: int) -> str | None:
    """Any value as text of at most `width` bytes. None for null and for an empty text."""
    if type(value) is str:
        written = value
    elif value is None:
        return None
    else:
        written = str(value) if type(value) is int else _encode(value).decode()
    # No character takes more than six bytes, so most texts need no measuring.
    return (written if len(written) * 6 <= width else clip(written, width)) or None


def _texts(value: Json, width: int) -> list[str] | None:
    items = value if type(value) is list else [value]
    return [written for item in items if (written := text(item, width))] or None


_READERS: dict[FieldType, Callable[[Json, int], Json]] = {
    "keyword": text,
    "keywords": _texts,
    "date": lambda value, _: None if (ms := parse_ms(value)) is None else rfc3339(ms),
    "long": lambda value, _: value if type(value) is int and 0 <= value < 2**63 else None,
    "double": lambda value, _: float(value) if type(value) in (int, float) and abs(value) <= 180 else None,
    "boolean": lambda value, _: value if type(value) is bool else None,
}
