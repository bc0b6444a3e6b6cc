"""Turns a request body into events. It refuses nothing: what is not a JSON object is wrapped."""

import base64
import json
from collections.abc import Iterator
from typing import TypeAlias

import msgspec

from relay.events import split
from relay.events.jsontext import JsonObject, one_line, parse_leniently

UNKNOWN_TYPE = "unknown"

Decoded: TypeAlias = tuple[str, bytes, JsonObject, str | None]
"""The event's type, its line, the line's fields, and the cause if it had to be wrapped."""

_KINDS = {list: "an array", str: "a string", bool: "a boolean", type(None): "null"}
_decode = msgspec.json.Decoder().decode
_decode_array = msgspec.json.Decoder(list[msgspec.Raw]).decode
_encode = msgspec.json.encode


def decode(body: bytes, header_type: str = "") -> Iterator[Decoded]:
    """Yield the events of a body. `header_type` is the `X-Gitlab-Audit-Event-Type` header."""
    text = _as_utf8(body)
    stripped = text.strip()
    if stripped.startswith(b"{"):
        single = _event(stripped, header_type, in_batch=False)
        if not isinstance(single, str):
            yield single
            return
    try:
        items = _items(stripped)
    except split.TooManyItemsError as error:
        yield wrap(text, header_type, str(error))
        return
    if items is None:
        event = _event(stripped, header_type, in_batch=False)
        yield wrap(text, header_type, event) if isinstance(event, str) else event
        return
    for item in items:
        event = _event(item, header_type, in_batch=True)
        yield wrap(item, header_type, event) if isinstance(event, str) else event


def wrap(item: bytes, header_type: str, cause: str) -> Decoded:
    """The event that stands for something that is not a JSON object."""
    fields: JsonObject = {"event_type": header_type or UNKNOWN_TYPE}
    try:
        fields["unparsed"] = item.decode()
    except UnicodeDecodeError:
        fields["unparsed_base64"] = base64.b64encode(item).decode()
    fields["error"] = cause
    return fields["event_type"], _encode(fields), fields, cause


def _as_utf8(body: bytes) -> bytes:
    if body.startswith((b'{"', b"[{")):
        return body
    encoding = json.detect_encoding(body)
    if encoding == "utf-8":
        return body
    try:
        text = body.decode(encoding)
    except UnicodeDecodeError:
        return body
    # Without a byte-order mark the encoding is a guess, which binary data must not be put through.
    guessed = encoding.endswith(("-le", "-be"))
    return body if guessed and not text.lstrip().startswith(("{", "[")) else text.encode()


def _items(body: bytes) -> list[bytes] | None:
    """The items of a batch in any spelling, or None for a body that is one item."""
    if body.startswith(b"[") and (items := _array(body)) is not None:
        return items
    parts = split.documents(body) or split.lines(body)
    if parts is None or len(parts) == 1:
        return None
    items = []
    for part in parts:
        inner = _array(part) if part.startswith(b"[") else None
        items += [part] if inner is None else inner
        if len(items) > split.MAX_ITEMS:
            raise split.TooManyItemsError
    return items


def _array(body: bytes) -> list[bytes] | None:
    if len(body) <= split.MAX_ITEMS * 2 or body.count(b",") < split.MAX_ITEMS:
        try:
            return list(map(bytes, _decode_array(body)))
        except (ValueError, RecursionError):
            pass
    return split.array_items(body)


def _event(item: bytes, header_type: str, *, in_batch: bool) -> Decoded | str:
    """One event, or the reason why `item` is none."""
    try:
        split.check_limits(item)
        try:
            fields = _decode(item)
        except ValueError:
            fields = parse_leniently(item)
    except UnicodeDecodeError as error:
        return f"not UTF-8: {error.reason} at byte {error.start}"
    except json.JSONDecodeError as error:
        return f"not JSON: {error}"
    except (ValueError, RecursionError) as error:
        return str(error)
    if type(fields) is not dict:
        return f"not a JSON object but {_KINDS.get(type(fields), 'a number')}"
    if b"\n" in item or b"\r" in item:
        item = one_line(item)
    own_type = fields.get("event_type")
    if type(own_type) is str and own_type and (in_batch or not header_type):
        return own_type, item, fields, None
    event_type = header_type or UNKNOWN_TYPE
    if "event_type" not in fields:
        item = b"".join(
            (item[:-1], b',"event_type":' if fields else b'"event_type":', _encode(event_type), b"}")
        )
        fields["event_type"] = event_type
    return event_type, item, fields, None
