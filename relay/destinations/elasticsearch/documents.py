"""Documents that cannot conflict under dynamic mapping: a closed set of fields, each of one type.

Dynamic mapping fixes a field's type at its first value and refuses later documents that differ. It
also splits keys at dots, refuses empty ones, stops at 1,000 fields, and takes text for a date.
"""

import re

import msgspec

from relay.destinations.base import as_text
from relay.events import Event, Json, JsonObject, as_streamed, parse_object
from relay.events.shapes import TEST_FIELD
from relay.events.times import parse_ms, rfc3339
from relay.formats import Formatter, field_types
from relay.meaning.own_fields import read_own, split_look_ups
from relay.meaning.values import ip_address

TEXT_FIELDS = frozenset(
    (
        *("id", "event_type", "author_id", "author_name", "ip_address", "details"),
        *("entity_id", "entity_type", "entity_path", "target_id", "target_type", "target_details"),
        *("unparsed", "unparsed_base64", "error"),
    )
)
# Wider than the default `dynamic_date_formats`, which never take digits alone for a date.
_DATE = re.compile(r"[-+]?\d{4,10}(?:(?:-\d\d){1,2}|(?:-\d\d){0,2}T.*|/\d\d?/\d\d?(?: .*)?)")
# What Elastic Agent puts around a line of GitLab's log. The pipeline of the GitLab integration parses it.
_AS_FROM_AGENT = {
    "data_stream": {"type": "logs", "dataset": "gitlab.audit"},
    "event": {"dataset": "gitlab.audit"},
    "tags": ["preserve_original_event"],
}
_DATE_KEYS = {path.rpartition(".")[2] for path, kind in field_types.ECS.items() if kind == "date"}
_WIDTH = 8000
_BLANK = Event(0, "", "unknown", 0, b"{}")


class Documents:
    def __init__(self, formatter: Formatter, *, enriched: bool = False) -> None:
        self._format, self._enriched = formatter.name, enriched
        blank = parse_object(formatter.render(_BLANK))
        added = blank["unmapped"] if self._format == "ocsf" else blank
        self._added = {key: value for key, value in added.items() if key not in TEXT_FIELDS}
        """What `add` puts among GitLab's fields. It is the same in every event, so it stays as it is."""

    def write(self, event: Event, line: bytes) -> bytes:
        """The document for `line`, which is `event` in the destination's format."""
        if self._format == "audit_log":
            shipped = {"@timestamp": rfc3339(event.created_ms()), "message": line.decode(), **_AS_FROM_AGENT}
            rest, looked_up = split_look_ups(line, _WIDTH)
            own = read_own(parse_object(rest), _WIDTH) | looked_up if b'"relay_' in rest else looked_up
            shipped |= {key: values.rendered("undated", _undated) for key, values in own.items()}
            if self._enriched:
                shipped |= _address(event.fields())
            return msgspec.json.encode(shipped)
        fields, time = parse_object(line), rfc3339(event.created_ms())
        if self._format == "ecs":
            document = _undated(fields)
        elif self._format == "ocsf":
            unmapped = self._closed(fields.pop("unmapped"), event)
            original_time = fields["metadata"].pop("original_time", None)
            document = _undated(fields) | {"unmapped": unmapped}
            if original_time == time:  # Any other spelling is left to `raw_data`.
                document["metadata"]["original_time"] = time
        else:
            created = (
                fields.pop("created_at") if fields.get("created_at") == time else fields.get("created_at")
            )
            document = self._closed(fields, event) | {"relay_source": _undated(event.source)}
            if not document.get("ip_address"):
                document |= _address(fields)
            if parse_ms(created) is not None:
                document["created_at"] = time
        document["@timestamp"] = time
        return msgspec.json.encode(document)

    def _closed(self, fields: JsonObject, event: Event) -> JsonObject:
        """GitLab's known fields as text, and all others together as JSON text in `other_fields`."""
        document, others = dict(self._added), {}
        own = read_own(fields, _WIDTH, split_look_ups(event.line, _WIDTH)[1])
        for key, value in fields.items():
            if key in own:
                document[key] = own[key].rendered("undated", _undated)
            elif key in TEXT_FIELDS:
                document[key] = None if value is None else _undated(as_text(value))
            elif _is_the_relays(key, value) and key not in self._added:
                document[key] = value
            elif key not in self._added or value != self._added[key]:
                others[key] = value
        if others:
            document["other_fields"] = as_text(others)
        return document


def _address(fields: JsonObject) -> JsonObject:
    """GitLab's other shapes have it elsewhere, where a query by network would miss it."""
    streamed = as_streamed(fields)
    details = streamed["details"] if type(streamed.get("details")) is dict else {}
    address = ip_address(streamed.get("ip_address")) or ip_address(details.get("ip_address"))
    return {"ip_address": address} if address else {}


def _is_the_relays(key: str, value: Json) -> bool:
    """Only in the form that the relay writes, so that the field has one type."""
    return (key == TEST_FIELD and value is True) or (key == "relay_truncated" and _is_marker(value))


def _is_marker(value: Json) -> bool:
    size = value.get("original_bytes") if type(value) is dict and len(value) == 1 else None
    return type(size) is int and 0 < size < 2**63


def _undated(value: Json) -> Json:
    """A space after any text that looks like a date. Else a branch named 2026-01-05 could type a field."""
    if type(value) is str:
        return value + " " if _DATE.fullmatch(value) else value
    if isinstance(value, dict):
        return {key: inner if key in _DATE_KEYS else _undated(inner) for key, inner in value.items()}
    return [_undated(inner) for inner in value] if type(value) is list else value
