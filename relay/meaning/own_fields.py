"""Reads the relay's own fields of an event so that each has one type.

Redaction can remove any of them or turn it into text. A value that no longer has its type is left out.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Annotated, Any, Literal, TypedDict, cast, get_args, get_origin, get_type_hints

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

_ORDINARY_CHARACTERS = 170
_SHORT_TEXT = Annotated[str, msgspec.Meta(min_length=1, max_length=_ORDINARY_CHARACTERS)]
_CHECKS = {
    "keyword": _SHORT_TEXT,
    "date": _SHORT_TEXT,
    "long": Annotated[int, msgspec.Meta(ge=0, le=2**63 - 1)],
    "double": Annotated[float, msgspec.Meta(ge=-180, le=180)],
    "boolean": bool,
}
_ORDINARY: dict[str, Any] = {
    key: cast(Any, TypedDict)(key, {name: _CHECKS[kind] for name, kind in TYPES[key].items()}, total=False)
    for key in (AUTHOR, AFFECTED_USER, PLACE)
}


def read_own(fields: JsonObject, width: int) -> OwnFields:
    """Texts are cut at `width`. Lists keep all their items."""
    own = {}
    for key, types in TYPES.items():
        if type(given := fields.get(key)) is not dict:
            continue
        if key in _ORDINARY and width >= _ORDINARY_CHARACTERS * 6 and (checked := _ordinary(key, given)):
            own[key] = checked
        else:
            own[key] = {
                name: value
                for name, raw in given.items()
                if name in types and (value := _READERS[types[name]](raw, width)) is not None
            }
    return own


def _ordinary(key: str, given: JsonObject) -> JsonObject | None:
    """A user or place that needs no mending. Every enriched event has them, and this is twice as fast."""
    try:
        checked: JsonObject = msgspec.convert(given, _ORDINARY[key])
    except ValueError:
        return None
    return checked if "looked_up_at" not in checked or _is_a_time(checked["looked_up_at"]) else None


@lru_cache(maxsize=8192)
def _is_a_time(value: str) -> bool:
    return bool(_READERS["date"](value, 0) == value)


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
