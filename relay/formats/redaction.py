"""Removes, masks and hashes fields and people before an event is formatted."""

import hmac
from collections.abc import Callable, Collection, Mapping

import msgspec

from relay.config import Redact
from relay.config.field_names import is_known
from relay.config.lint.redaction import describe_copy, uncovered_copies
from relay.config.unmatched import Watch
from relay.events import Event, Json, JsonObject, as_streamed
from relay.events.decode import UNKNOWN_TYPE
from relay.events.shapes import REPEATED, is_log_line, other_places
from relay.formats.people import redact_people

MASK = "[redacted]"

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

    def apply(self, value: Json, done: Collection[str], start: int = 0) -> bool:
        """Whether the path reached anything. `done` has the texts that already stand for a person."""
        found = False
        if type(value) is dict:
            for key, rest in self._cuts[start]:
                if key in value:
                    found |= self._follow(value, key, rest, done)
        elif type(value) is list:
            for item in value:
                found |= self.apply(item, done, start)
            key, rest = self._cuts[start][0]
            if key.isdecimal() and int(key) < len(value):
                found |= self._follow(value, int(key), rest, done)
        return found

    def _follow(self, parent: Json, key: str | int, rest: int | None, done: Collection[str]) -> bool:
        if rest is not None:
            return self.apply(parent[key], done, rest)
        if self.change not in (_mask, _remove) and type(parent[key]) is str and parent[key] in done:
            return True  # Hashed twice, a person would not equal the same one elsewhere.
        if (changed := self.change(parent[key])) is not _REMOVED:
            parent[key] = changed
        elif isinstance(key, int):
            parent[key] = None  # Deleting would move the items that other paths name by position.
        else:
            del parent[key]
        return True


class Redactor:
    """A path named more than once gets the strongest treatment: remove, then mask, then hash.

    With the `name` of its destination, it tells status about paths that match nothing, until `close`.
    """

    def __init__(self, settings: Redact, name: str | None = None) -> None:
        self._key = (settings.key or "").encode()
        treatments = ((settings.hash, self._hash), (settings.mask, _mask), (settings.remove, _remove))
        changes = {path: change for paths, change in treatments for path in paths}
        self._rules = _rules(changes)
        self._rules_for_log_lines = _rules(
            {
                place: change
                for paths, change in treatments
                for path in paths
                for place in (path, *other_places(path))
            }
        )
        self._change_type, self._change_details = changes.get("event_type"), changes.get("details")
        self._watches = {path: _watch(name, path) for path in changes} if name else {}
        self._replace_person = {"hash": self._hash, "mask": _mask}.get(settings.people or "")
        self.active = bool(changes or settings.people)

    def apply(self, event: Event) -> Event:
        """A copy of `event` that holds no trace of the values at the redacted paths, nor of people."""
        if not self.active:
            return event
        fields = _fields(event)
        if event.unparsed:
            # No path can be followed into text that did not parse, and it may hold any of them.
            for key in fields.keys() & {"unparsed", "unparsed_base64"}:
                fields[key] = MASK
        done = redact_people(event.type, fields, self._replace_person) if self._replace_person else ()
        rules = self._rules
        if is_log_line(fields):
            rules = self._rules_for_log_lines
            if self._change_details:
                _change_flat_details(fields, self._change_details)
        found = [rule.path for rule in rules if rule.apply(fields, done)]
        if self._watches and not event.unparsed:
            self._count(found)
        event_type = self._change_type(event.type) if self._change_type else event.type
        # Encoded even when nothing matched: the first of two keys with one name is only in the old line.
        return msgspec.structs.replace(
            event, line=_encode(fields), type=UNKNOWN_TYPE if event_type is _REMOVED else event_type
        )

    def close(self) -> None:
        """Withdraw what status says about these settings."""
        for watch in self._watches.values():
            watch.end()

    def _count(self, found: list[str]) -> None:
        watches = self._watches
        for path, watch in watches.items():
            if path in found:
                watch.end()
                self._watches = {other: its for other, its in watches.items() if its.active}
            else:
                watch.count(1)

    def _hash(self, value: Json) -> Json:
        if value is None or value == "":
            return value  # A hash would make all that is unknown look like one user or address.
        text = value.encode() if type(value) is str else _canonical(value)
        return hmac.digest(self._key, text, "sha256").hex()


def redaction_warnings(settings: Redact) -> list[str]:
    """One sentence for each field of which GitLab sends a second copy that is not redacted."""
    return [describe_copy(named, copy) for named, copy in uncovered_copies(settings).items()]


def _rules(changes: Mapping[str, Callable[[Json], Json]]) -> list[_Rule]:
    """Inner paths go first, so that the hash of an object does not depend on what was removed from it."""
    return [_Rule(path, changes[path]) for path in sorted(changes, reverse=True)]


def _change_flat_details(fields: JsonObject, change: Callable[[Json], Json]) -> None:
    """A line of audit_json.log has each key of `details` at its top level too."""
    for key in as_streamed(fields)["details"].keys() & fields.keys():
        if key not in REPEATED and other_places(f"details.{key}"):
            fields[key] = change(fields[key])
            if fields[key] is _REMOVED:
                del fields[key]


def _watch(destination: str, path: str) -> Watch:
    advice = "That is fine for a rare field. If not, its values leave in clear: check with `relay route`."
    subject = f"The redaction path '{path}' of {destination}"
    return Watch("redaction_unmatched", subject, advice, None if is_known(path) else path)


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
