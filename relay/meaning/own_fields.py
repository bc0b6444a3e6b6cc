"""Reads the relay's own fields of an event so that each has one type.

Redaction can remove any of them or turn it into text. A value that no longer has its type is left out.
"""

from collections.abc import Callable, Hashable, Iterable
from functools import lru_cache
from typing import Any, Literal, TypeVar, get_args, get_origin, get_type_hints

import msgspec

from relay.events import Json, JsonObject, parse_object, relay_fields
from relay.events.relay_fields import AFFECTED_USER, AUTHOR, DETECTION, LOOK_UPS, PLACE, SUMMARY
from relay.events.shortening import clip
from relay.events.times import parse_ms, rfc3339

FieldType = Literal["keyword", "keywords", "date", "long", "double", "boolean"]
T = TypeVar("T")

_ESSENTIAL = ("name", "severity", "count", "first_at", "last_at")
_NAME_WIDTH = 64
_BYTES_AN_ITEM = 64
_LONGEST_LOOK_UPS = 3000
_BRACE = ord("}")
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


class Values(dict[str, Json]):
    """One of the relay's fields. Events share those of a user or a place, so nothing may change them."""

    __slots__ = ("_rendered", "key")

    def __init__(self, key: str, items: Iterable[tuple[str, Json]]) -> None:
        super().__init__(items)
        self.key = key
        self._rendered: dict[Hashable, Any] = {}

    def rendered(self, style: Hashable, render: Callable[["Values"], T]) -> T:
        """`render` of these values, which is made once for each `style`."""
        result: T | None = self._rendered.get(style)
        if result is None:
            result = self._rendered[style] = render(self)
        return result


OwnFields = dict[str, Values]


def read_own(fields: JsonObject, width: int, known: OwnFields | None = None) -> OwnFields:
    """Texts are cut at `width`. Lists keep all their items. What equals one of `known` is not read again."""
    return {
        key: known[key] if known and known.get(key) == given else _read(key, given, width)
        for key in TYPES
        if type(given := fields.get(key)) is dict
    }


def split_look_ups(line: bytes, width: int) -> tuple[bytes, OwnFields]:
    """The line without the users and the place that `enrich` has put at its end, and those."""
    if line[-2] == _BRACE:
        for start in LOOK_UPS.values():
            head, key, rest = line.rpartition(start)
            if key and len(rest) < _LONGEST_LOOK_UPS and (found := _read_end(key, rest, width)):
                return head + b"}", found
    return line, {}


@lru_cache(maxsize=5000)
def _read_end(key: bytes, rest: bytes, width: int) -> OwnFields:
    """Empty unless only look-ups follow. If the key is an inner object's, a brace is left over."""
    users, start, place = rest.rpartition(LOOK_UPS[PLACE])
    # Far fewer places than pairs: each is read and rendered once, for all who are there.
    if start and (shared := _read_end(start, place, width)) and (own := _parse_end(key, users + b"}", width)):
        return own | shared
    return _parse_end(key, rest, width)


def _parse_end(key: bytes, rest: bytes, width: int) -> OwnFields:
    try:
        given = parse_object(b"{" + key[1:] + rest)
    except (ValueError, RecursionError):
        return {}
    own = read_own(given, width)
    return own if given.keys() == own.keys() <= LOOK_UPS.keys() else {}


def _read(key: str, given: JsonObject, width: int) -> Values:
    types = TYPES[key]
    read = ((name, _READERS[types[name]](raw, width)) for name, raw in given.items() if name in types)
    return Values(key, (item for item in read if item[1] is not None))


def essentials(fields: JsonObject) -> OwnFields:
    """What a summary or a finding keeps, however much is cut."""
    return {
        key: Values(key, (item for item in values.items() if item[0] in _ESSENTIAL))
        for key, values in read_own(fields, _NAME_WIDTH).items()
        if key in (SUMMARY, DETECTION)
    }


def with_essentials(shortened: JsonObject, kept: OwnFields) -> JsonObject:
    for key, values in kept.items():
        rest = shortened.get(key)
        shortened[key] = rest | values if isinstance(rest, dict) else values
    return shortened


def with_short_lists(own: OwnFields, width: int) -> OwnFields:
    most = width // _BYTES_AN_ITEM
    return {
        key: Values(key, ((name, one[:most] if type(one) is list else one) for name, one in values.items()))
        for key, values in own.items()
    }


def text(value: Json, width: int) -> str | None:
    """Any value as text of at most `width` bytes. None for null and for an empty text."""
    if type(value) is not str:
        if value is None:
            return None
        value = f"{value}" if type(value) is int else _encode(value).decode()
    # No character takes more than six bytes, so most texts need no measuring.
    return (value if len(value) * 6 <= width else clip(value, width)) or None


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
