"""Picks the events that detections count, and keeps of each only what counting needs."""

import re
from collections.abc import Sequence

import msgspec
from xxhash import xxh3_64_hexdigest

from relay.config.detections import Detection
from relay.config.field_names import MEANING_FIELDS
from relay.config.schema import Route
from relay.delivery.token_scrubbing import scrubbed
from relay.events import Event, Json, JsonObject, as_streamed
from relay.events.fingerprint import fingerprints
from relay.events.jsontext import parse_object, value_at
from relay.events.relay_fields import DETECTION, SUMMARY
from relay.events.shapes import TEST_FIELD
from relay.formats import meaning_of
from relay.routing.rules import Clauses, Rules

_LONGEST_BYTES = 120
"""Strangers choose values, and a long one must not take the room of many."""
_CUT = re.compile(r"…[0-9a-f]{16}\Z")
_NEVER_COUNTED = frozenset((TEST_FIELD, SUMMARY, DETECTION))
_encode = msgspec.json.Encoder(order="sorted", enc_hook=str).encode

Value = str | int | None


class Occurrence(msgspec.Struct, array_like=True, gc=False):
    """What a group remembers of an event. The order of the fields is part of the stored format."""

    at_ms: int
    value: str
    """What must differ for it to count: the value at `distinct`, or else the event's fingerprint."""
    event_id: Value
    received_ms: int


class Hit(msgspec.Struct, array_like=True, gc=False):
    """One event that one detection counts. The order of the fields is part of the stored format."""

    key: str
    source: str
    group: tuple[Value, ...]
    occurrence: Occurrence


def key_of(detection: Detection) -> str:
    """Names a detection's counts. They stay through a change, unless other things are counted after it."""
    counted = (detection.match, detection.unless, detection.by, detection.distinct)
    return f"{detection.name}:{xxh3_64_hexdigest(_encode(counted))}"


def name_in(key: str) -> str:
    return key.partition(":")[0]


class Matcher:
    def __init__(self, detections: Sequence[Detection]) -> None:
        self.detections = {key_of(one): one for one in detections}
        self._rules = Rules(
            [Route(match=one.match, unless=one.unless, to=(key,)) for key, one in self.detections.items()]
        )
        self._by_type = Clauses(
            [{k: v for k, v in one.match.items() if k == "event_type"} for one in detections]
        )

    def hits(self, events: Sequence[Event]) -> list[Hit]:
        # Events of other types are not even parsed, which halves the cost on a company's traffic.
        types = {name for name in {event.type for event in events} if self._by_type.holding("", name, {})}
        events = [event for event in events if event.type in types]
        found = []
        for event, verdict in zip(events, self._rules.judge(events), strict=True):
            if verdict.to:
                found += self._hits_of(event, verdict.to)
        return found

    def _hits_of(self, event: Event, keys: Sequence[str]) -> list[Hit]:
        fields = parse_object(scrubbed(event).line)
        if not _NEVER_COUNTED.isdisjoint(fields):
            return []
        found, streamed = [], as_streamed(fields)
        for key in keys:
            by, distinct = self.detections[key].by, self.detections[key].distinct
            group = tuple([_value_at(path, event, streamed) for path in by])
            value = _value_at(distinct, event, streamed) if distinct else _identity(event, fields)
            # All the events without an address, say, are not those of one address.
            if value is not None and (not by or group.count(None) < len(by)):
                event_id = _bounded(fields.get("id"))
                occurrence = Occurrence(event.created_ms(), str(value), event_id, event.received_ms)
                found.append(Hit(key, event.source, group, occurrence))
        return found


def _identity(event: Event, fields: JsonObject) -> str:
    [fingerprint] = fingerprints([event.source], [(event.type, event.line, fields, None)])
    return xxh3_64_hexdigest(fingerprint or event.line)


def _value_at(path: str, event: Event, fields: JsonObject) -> Value:
    if path in MEANING_FIELDS:
        return meaning_of(event.type, fields)[path.removeprefix("relay.")]
    if path in ("source", "event_type"):
        return _bounded(event.source if path == "source" else event.type)
    value = value_at(fields, path.split("."))
    return _bounded(fields.get(path) if value is None and path.startswith("meta.") else value)


def _bounded(value: Json) -> Value:
    """None for an empty one. A long one is cut, and ends in a hash that still tells it from others."""
    if value is None or value == "":
        return None
    if type(value) is int and value.bit_length() < 64:
        return value
    text = value if type(value) is str else _encode(value).decode()
    if len(data := text.encode()) <= _LONGEST_BYTES:
        return text
    return f"{data[:_LONGEST_BYTES].decode(errors='ignore')}…{xxh3_64_hexdigest(data)}"


def as_pattern(value: Value) -> str:
    """What a condition must say to match a value that may have been cut."""
    return _CUT.sub("*", str(value))
