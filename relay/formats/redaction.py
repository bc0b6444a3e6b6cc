"""Removes, masks and hashes fields before an event is formatted."""

import hmac
from collections.abc import Callable

import msgspec

from relay.config import Redact
from relay.events import Event, Json, JsonObject
from relay.events.decode import UNKNOWN_TYPE

MASK = "[redacted]"

_REPEATED = ("author_name", "ip_address", "entity_path", "target_id", "target_type", "target_details")
_COPIES = (*((name, f"details.{name}") for name in _REPEATED), ("event_type", "details.event_name"))
_REMOVED = object()

_decode = msgspec.json.Decoder(float_hook=msgspec.Raw).decode  # Raw keeps a number's spelling.
_encode = msgspec.json.encode
_canonical = msgspec.json.Encoder(order="sorted").encode


class _Rule:
    """One path, and what becomes of the values that it reaches."""

    def __init__(self, path: str, change: Callable[[Json], Json]) -> None:
        self.path = path
        self.change = change
        # A key may itself hold dots, so every way to cut the path in two is tried. Each cut leads to
        # the position in the path at which the rest begins, or to None when there is no rest.
        parts = path.split(".")
        self._cuts = [
            [
                (".".join(parts[start:end]), end if end < len(parts) else None)
                for end in range(start + 1, len(parts) + 1)
            ]
            for start in range(len(parts))
        ]

    def apply(self, value: Json, start: int = 0) -> None:
        if type(value) is dict:
            for key, rest in self._cuts[start]:
                if key in value:
                    self._follow(value, key, rest)
        elif type(value) is list:
            for item in value:
                self.apply(item, start)
            key, rest = self._cuts[start][0]
            if key.isdecimal() and int(key) < len(value):
                self._follow(value, int(key), rest)

    def _follow(self, parent: Json, key: str | int, rest: int | None) -> None:
        if rest is not None:
            self.apply(parent[key], rest)
        elif (changed := self.change(parent[key])) is not _REMOVED:
            parent[key] = changed
        elif isinstance(key, int):
            parent[key] = None  # Deleting would move the items that other paths name by position.
        else:
            del parent[key]


class Redactor:
    """A path named more than once gets the strongest treatment: remove, then mask, then hash."""

    def __init__(self, settings: Redact) -> None:
        self._key = (settings.key or "").encode()
        changes: dict[str, Callable[[Json], Json]] = {
            **dict.fromkeys(settings.hash, self._hash),
            **dict.fromkeys(settings.mask, _mask),
            **dict.fromkeys(settings.remove, _remove),
        }
        # Inner paths go first, so that the hash of an object does not depend on what was removed from it.
        self._rules = [_Rule(path, changes[path]) for path in sorted(changes, reverse=True)]
        self._change_type = changes.get("event_type")
        self.active = bool(changes)

    def apply(self, event: Event) -> Event:
        """A copy of `event` that holds no trace of the values at the redacted paths."""
        if not self.active:
            return event
        fields = _fields(event)
        if event.unparsed:
            # No path can be followed into text that did not parse, and it may hold any of them.
            for key in fields.keys() & {"unparsed", "unparsed_base64"}:
                fields[key] = MASK
        for rule in self._rules:
            rule.apply(fields)
        event_type = self._change_type(event.type) if self._change_type else event.type
        # Encoded even when nothing matched: the first of two keys with one name is only in the old line.
        return msgspec.structs.replace(
            event, line=_encode(fields), type=UNKNOWN_TYPE if event_type is _REMOVED else event_type
        )

    def _hash(self, value: Json) -> Json:
        if value is None or value == "":
            return value  # A hash would make all that is unknown look like one user or address.
        text = value.encode() if type(value) is str else _canonical(value)
        return hmac.digest(self._key, text, "sha256").hex()


def redaction_warnings(settings: Redact) -> list[str]:
    """One sentence for each field of which GitLab sends a second copy that is not redacted."""
    paths = {*settings.remove, *settings.mask, *settings.hash}
    return [
        f"'{named}' is redacted, but GitLab sends the same value in '{copy}', which is not"
        for pair in _COPIES
        for named, copy in (pair, pair[::-1])
        if named in paths and copy not in paths and copy.partition(".")[0] not in paths
    ]


def _fields(event: Event) -> JsonObject:
    try:
        fields: JsonObject = _decode(event.line)
    except ValueError:
        fields = event.fields()
    return fields


def _mask(value: Json) -> Json:
    return None if value is None else MASK


def _remove(value: Json) -> Json:
    return _REMOVED
