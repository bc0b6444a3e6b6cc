"""Makes JSON smaller and leaves it valid. Small values stay whole, and large ones share what is left."""

from collections.abc import Callable, Iterable
from itertools import chain

import msgspec

from relay.events import Json, JsonObject
from relay.events.shapes import TEST_FIELD

MARK = "...[truncated]"
"""Ends a text that was cut, and stands for the items left out of a list or an object."""

ESSENTIAL = ("id", "created_at", "event_type", "author_id", "author_name", TEST_FIELD)
_KEPT_FIRST = dict.fromkeys(
    (
        *ESSENTIAL,
        *("entity_path", "ip_address", "target_details", "target_type", "target_id", "entity_type"),
        *("entity_id", "error", "unparsed", "unparsed_base64", "details", "custom_message", "action"),
        *("author_class", "failed_login", "change", "from", "to"),
    )
)
_LEAST = 72  # A value gets this many bytes or is left out. It holds any event type, hash or UUID.
_DEEPEST = 6  # Each level measures all that is below it, so deeper values are cut as text.
_ATTEMPTS = 8
_LEFT_OUT_BYTES = len(f'"{MARK}":1000000,')

_encode = msgspec.json.encode


def shorten(fields: JsonObject, room: int) -> JsonObject:
    """A copy that encodes to at most `room` bytes, or to a lone mark where `room` is less than that."""
    return _object(fields, room, 0)


def fill(write: Callable[[int], bytes], limit: int, room: int) -> bytes | None:
    """A line within `limit`, from a `write` that shortens something to the room it is given.

    Escaping makes that something grow by a factor that only writing it shows. None if nothing fits.
    """
    fixed = limit - room
    for _ in range(_ATTEMPTS):
        if room < _LEAST:
            break
        line = write(room)
        if len(line) <= limit:
            return line
        used = len(line) - fixed
        room = int(room * (limit - fixed) / used * 0.95)
    return None


def clip(text: str, room: int) -> str:
    """`text`, cut and marked if it would take more than `room` bytes between the quotes of JSON."""
    if len(text) * 6 <= room or (len(text) <= room and len(_encode(text)) - 2 <= room):
        return text
    kept = _encode(text[:room])[1:-1][: max(room - len(MARK), 0)].decode(errors="ignore")
    while True:
        try:
            return msgspec.json.decode(f'"{kept}"', type=str) + MARK
        except ValueError:  # The cut fell inside an escape.
            kept = kept[:-1]


def _value(value: Json, room: int, depth: int) -> Json:
    if type(value) is dict and depth < _DEEPEST:
        return _object(value, room, depth)
    if type(value) is list and depth < _DEEPEST:
        kept = _share(((None, item) for item in value), room, depth)
        return [item for _, item in kept] + ([MARK] if len(kept) < len(value) else [])
    return clip(value if type(value) is str else _encode(value).decode(), room - 2)


def _object(fields: JsonObject, room: int, depth: int) -> JsonObject:
    first = ((key, fields[key]) for key in _KEPT_FIRST if key in fields)
    others = (item for item in fields.items() if item[0] not in _KEPT_FIRST)
    kept = dict(_share(chain(first, others), room, depth))
    if left_out := len(fields) - len(kept):
        kept[MARK] = left_out
    return kept


def _share(items: Iterable[tuple[Json, Json]], room: int, depth: int) -> list[tuple[Json, Json]]:
    """The items that fit, in order. A list's items have None for a key."""
    spare = room - 2 - _LEFT_OUT_BYTES
    kept: list[tuple[Json, Json]] = []
    cut: list[tuple[int, int, int]] = []
    for key, value in items:
        key_size = 1 if key is None else len(_encode(key)) + 2  # With its punctuation.
        size = len(_encode(value))
        if key_size > max(room // 4, _LEAST):
            continue
        # A list is better served by its first items whole than by a stub of each.
        granted = min(size, max(_LEAST, room // 32) if key is None or key in _KEPT_FIRST else _LEAST)
        if key_size + granted > spare:
            break
        spare -= key_size + granted
        if granted < size:
            cut.append((size - granted, granted, len(kept)))
        kept.append((key, value))
    for done, (wanted, granted, position) in enumerate(sorted(cut)):
        extra = min(wanted, spare // (len(cut) - done))
        spare -= extra
        if extra < wanted:
            key, value = kept[position]
            kept[position] = key, _value(value, granted + extra, depth + 1)
    return kept
