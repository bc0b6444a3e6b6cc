"""Removes, masks and hashes fields and people before an event is formatted."""

import contextlib
import hmac
from collections.abc import Callable, Collection, Iterable, Mapping
from functools import partial
from itertools import permutations

import msgspec

from relay.config import Redact
from relay.config.field_names import is_known, is_the_relays
from relay.config.lint.redaction import describe_copy, uncovered_copies
from relay.config.unmatched import Watch
from relay.events import Event, Json, JsonObject, as_streamed
from relay.events.decode import UNKNOWN_TYPE
from relay.events.relay_fields import DETECTION, RESERVED, SUMMARY
from relay.events.shapes import COLUMNS, REPEATED, is_log_line, other_places
from relay.formats import derived
from relay.formats.people import redact_people
from relay.formats.redaction_paths import MASK as MASK
from relay.formats.redaction_paths import REMOVED, PathRule, mask, remove

_TWINS = {one: other for key in REPEATED for one, other in permutations((key, f"details.{key}"))}

_decode = msgspec.json.Decoder(float_hook=msgspec.Raw).decode  # Raw keeps a number's spelling.
_encode = msgspec.json.encode
_canonical = msgspec.json.Encoder(order="sorted").encode


class Redactor:
    """A path named more than once gets the strongest treatment: remove, then mask, then hash.

    With the `name` of its destination, it tells status about paths that match nothing, until `close`.
    """

    def __init__(self, settings: Redact, name: str | None = None) -> None:
        self._key = (settings.key or "").encode()
        treatments = ((settings.hash, self._hash), (settings.mask, mask), (settings.remove, remove))

        def by_path(places: Callable[[str], Iterable[str]]) -> dict[str, Callable[[Json], Json]]:
            return {place: change for paths, change in treatments for path in paths for place in places(path)}

        changes = by_path(lambda path: [path])
        self._rules = _rules(changes)
        self._rules_for_log_lines = _rules(by_path(lambda path: (path, *other_places(path))))
        # The relay takes a value from whichever of GitLab's two copies it finds, so either path hides it.
        self._of_either_copy = by_path(lambda path: (path, _TWINS.get(path, path)))
        self._rules_for_own_events = _rules(self._of_either_copy)
        self._change_type, self._change_details = changes.get("event_type"), changes.get("details")
        self._watches = {path: _watch(name, path) for path in changes} if name else {}
        self._replace_person = {"hash": self._hash, "mask": mask}.get(settings.people or "")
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
        done: set[str] = set()
        own = {} if fields.keys().isdisjoint(RESERVED) else self._take_own(fields, done)
        if self._replace_person:
            done |= redact_people(event.type, fields, self._replace_person)
        for key, value in own.items():
            _put(fields, key, value)
        rules = self._rules_for_own_events if SUMMARY in own or DETECTION in own else self._rules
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
            event, line=_encode(fields), type=UNKNOWN_TYPE if event_type is REMOVED else event_type
        )

    def close(self) -> None:
        """Withdraw what status says about these settings."""
        for watch in self._watches.values():
            watch.end()

    def _take_own(self, fields: JsonObject, done: set[str]) -> JsonObject:
        """The relay's fields, hidden as those are that they come from. Null stands in their place.

        So no name is looked for in them, and nobody lowers a finding's severity by being called "high".
        """
        own = {key: fields[key] for key in RESERVED if type(fields.get(key)) is dict}
        fields |= dict.fromkeys(own)
        streamed = as_streamed(fields)
        for key, values in own.items():
            for parent, name, path in derived.copies(key, values):
                beside = streamed if key == DETECTION else {}
                if parent is values and type(parent[name]) is list:
                    items = (self._as_at(path, item, beside) for item in parent[name])
                    _put(parent, name, [item for item in items if item is not REMOVED] or REMOVED)
                    continue
                value = parent[name]
                _put(parent, name, hidden := self._as_at(path, value, beside))
                # A finding has it at its own path too, where no rule sees into it.
                if _is_object_as_text(value):
                    PathRule(path, partial(_exchanged, value, hidden)).apply(fields, ())
            for part, paths in derived.looked_up(key, streamed).items():
                change = self._strongest(paths, fields)
                if change and part is None:
                    own[key] = REMOVED
                elif change and part and part in values:
                    _put(values, part, change(values[part]))
                    done.add(str(values.get(part)))
        return own

    def _as_at(self, path: str, value: Json, beside: JsonObject) -> Json:
        """What becomes of `value` in an event that has it at `path`, and the columns of `beside`."""
        if _is_object_as_text(value):
            with contextlib.suppress(ValueError, RecursionError):
                inner = self._as_at(path, _decode(value), beside)
                return _encode(inner).decode() if type(inner) in (dict, list) else inner
            if any(rule.path.startswith(f"{path}.") for rule in self._rules):
                return MASK  # It was cut, so no path can be followed into it.
        steps = path.split(".")
        for step in reversed(steps):
            value = {step: value}
        columns = {key: beside[key] for key in (*COLUMNS, *REPEATED) if type(beside.get(key)) in (str, int)}
        fields = columns | value | {SUMMARY: None}
        done = redact_people(UNKNOWN_TYPE, fields, self._replace_person) if self._replace_person else ()
        for rule in self._rules_for_own_events:
            rule.apply(fields, done)
        value = fields
        for step in steps:
            if type(value) is dict:
                value = value.get(step, REMOVED)
        return value

    def _strongest(self, paths: Collection[str], fields: JsonObject) -> Callable[[Json], Json] | None:
        """How the fields that name one person or address are hidden, if any of them is."""
        changes = [self._replace_person, *map(self._of_either_copy.get, paths)]
        if any(path in REPEATED and not fields.get(path) for path in paths):
            changes += self._change_details, self._of_either_copy.get("meta")  # As in GitLab's other shapes.
        return next((change for change in (remove, mask, self._hash) if change in changes), None)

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


def _rules(changes: Mapping[str, Callable[[Json], Json]]) -> list[PathRule]:
    """Inner paths go first, so that the hash of an object does not depend on what was removed from it."""
    return [PathRule(path, changes[path]) for path in sorted(changes, reverse=True)]


def _is_object_as_text(value: Json) -> bool:
    return type(value) is str and value.startswith(("{", "["))


def _exchanged(old: Json, new: Json, value: Json) -> Json:
    return new if value == old else value


def _put(parent: JsonObject, key: str, value: Json) -> None:
    if value is REMOVED:
        del parent[key]
    else:
        parent[key] = value


def _change_flat_details(fields: JsonObject, change: Callable[[Json], Json]) -> None:
    """A line of audit_json.log has each key of `details` at its top level too."""
    for key in as_streamed(fields)["details"].keys() & fields.keys():
        if key not in REPEATED and other_places(f"details.{key}"):
            _put(fields, key, change(fields[key]))


def _watch(destination: str, path: str) -> Watch:
    advice = "That is fine for a rare field. If not, its values leave in clear: check with `relay route`."
    subject = f"The redaction path '{path}' of {destination}"
    return Watch(
        "redaction_unmatched", subject, advice, None if is_known(path) or is_the_relays(path) else path
    )


def _fields(event: Event) -> JsonObject:
    try:
        fields: JsonObject = _decode(event.line)
    except ValueError:
        fields = event.fields()
    return fields
