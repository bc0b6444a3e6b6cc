"""The event as GitLab writes it in `audit_json.log`, the shape that vendors' GitLab parsers read."""

from collections.abc import Mapping

import msgspec

from relay.events import Event, Json, JsonObject, parse_object
from relay.events.decode import UNKNOWN_TYPE
from relay.events.relay_fields import RESERVED
from relay.events.shapes import COLUMNS, GENERIC_TYPE, TEST_FIELD, as_streamed, is_log_line
from relay.events.shortening import fill, shorten
from relay.events.times import parse_ms, rfc3339
from relay.formats.additions import Additions
from relay.meaning.own_fields import OwnFields, essentials, read_own, split_look_ups, with_essentials
from relay.meaning.values import ip_address

_ESSENTIAL = ("id", "event_name", "author_id", "author_name", TEST_FIELD)
# These are text in most events and an object in a few. Elasticsearch refuses a field that is both.
_NEVER_NESTED = ("custom_message", "target_details", "change", "framework")
_MESSAGE_OBJECT = "custom_message_object"
"""Where Elastic's pipeline looks for a Git operation's action and protocol."""
_NOT_FROM_DETAILS = (*COLUMNS, "event_type", "details", _MESSAGE_OBJECT, TEST_FIELD, *RESERVED)
_WIDTH = 8000

_encode = msgspec.json.encode


class AuditLog:
    def __init__(self, add: Mapping[str, Json]) -> None:
        self._additions = Additions(add)

    def whole(self, event: Event) -> bytes:
        return _encode(self._additions.set_in(_line(event)))

    def shortened(self, event: Event, limit: int, size: int) -> bytes | None:
        """`details` goes first, since the top level repeats it. What parsers require never goes."""
        line = msgspec.to_builtins(_line(event))
        if type(line.get("details")) is dict:
            del line["details"]
        head = {"severity": "INFO", "time": rfc3339(event.created_ms())}
        essential = {key: line[key] for key in _ESSENTIAL if key in line}
        rest = {key: value for key, value in line.items() if key not in head and key not in essential}
        counts = essentials(line)
        for room in (max(limit // 4, 450), 450):
            kept = head | shorten(essential, room)
            bare = self._marked(kept | counts, size)
            if len(bare) <= limit and kept.keys() >= essential.keys():
                return self._filled(kept, rest, counts, size, limit, limit - len(bare)) or bare
        return None

    def _filled(
        self, kept: JsonObject, rest: JsonObject, counts: OwnFields, size: int, limit: int, room: int
    ) -> bytes | None:
        def write(room: int) -> bytes:
            more = _undotted(shorten(rest, room))
            return self._marked(with_essentials(kept | more | read_own(more, _WIDTH), counts), size)

        return fill(write, limit, room)

    def _marked(self, line: JsonObject, size: int) -> bytes:
        return _encode(self._additions.set_in(dict(line)) | {"relay_truncated": {"original_bytes": size}})


def _undotted(fields: JsonObject) -> JsonObject:
    """Elastic's pipeline splits keys at dots, and fails on the one that counts what was left out."""
    return {key: value for key, value in fields.items() if not key.startswith(".")}


def _line(event: Event) -> JsonObject:
    line, looked_up = split_look_ups(event.line, _WIDTH)
    fields = parse_object(line)
    if not is_log_line(fields):
        fields = _flattened(as_streamed(fields), event.received_ms)
    fields.pop("event_type", None)
    if event.type not in (UNKNOWN_TYPE, GENERIC_TYPE):
        fields["event_name"] = event.type
    # Elastic's pipeline fails without these two keys, but takes null.
    fields.setdefault("author_id", None)
    fields.setdefault("author_name", None)
    if not fields.keys().isdisjoint(RESERVED):
        fields |= read_own(fields, _WIDTH)
    fields |= looked_up
    return fields


def _flattened(fields: JsonObject, received_ms: int) -> JsonObject:
    created_ms = parse_ms(fields.get("created_at"))
    head = {"severity": "INFO", "time": rfc3339(received_ms if created_ms is None else created_ms)}
    details = fields.get("details")
    if type(details) is dict:
        if type(details.get("custom_message")) is dict:
            details[_MESSAGE_OBJECT] = details["custom_message"]
        _write_as_text(details)
        for key in ("from", "to"):
            if key in details:
                details[key] = _ruby_text(details[key])
    else:
        details = {}
    _write_as_text(fields)
    if address := ip_address(fields.get("ip_address")) or ip_address(details.get("ip_address")):
        head["meta.remote_ip"] = address
    line = head | fields | head
    for key, value in details.items():
        if line.get(key) in (None, "") and key not in _NOT_FROM_DETAILS:
            line[key] = value
    return line


def _write_as_text(fields: JsonObject) -> None:
    for key in _NEVER_NESTED:
        if type(fields.get(key)) in (dict, list):
            fields[key] = _encode(fields[key]).decode()


def _ruby_text(value: Json) -> str:
    """Ruby's `to_s`."""
    return value if type(value) is str else "" if value is None else _inspected(value)


def _inspected(value: Json) -> str:
    if type(value) is list:
        return f"[{', '.join(map(_inspected, value))}]"
    if type(value) is dict:
        return "{" + ", ".join(f"{_inspected(k)}=>{_inspected(v)}" for k, v in value.items()) + "}"
    return "nil" if value is None else _encode(value).decode()
