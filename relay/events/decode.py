"""Turns a request body into events. It refuses nothing: what is not a JSON object is wrapped."""

import base64
import json
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import TypeAlias

import msgspec

from relay.events import split
from relay.events.jsontext import Json, JsonObject, one_line, parse
from relay.events.shapes import named_type

UNKNOWN_TYPE = "unknown"

Decoded: TypeAlias = tuple[str, bytes, JsonObject, str | None]
"""The event's type, its line, the line's fields, and the cause if it had to be wrapped."""

_LONGEST_TYPE_BYTES = 128
"""No type of GitLab's is this long. A longer header is copied into only so many events of a batch."""
_FREE_COPIES = 10
_ESCAPED_BYTES = 64 * 1024
_CONTROLS = bytes(range(32)).translate(None, b"\t\n\r")
_KINDS = {list: "an array", str: "a string", bool: "a boolean", type(None): "null"}
_decode_array = msgspec.json.Decoder(list[msgspec.Raw]).decode
_encode = msgspec.json.encode


def decode(body: bytes, header_type: str = "") -> list[Decoded]:
    """The events of a body. `header_type` is the `X-Gitlab-Audit-Event-Type` header."""
    return list(decode_lazily(body, header_type))


def decode_lazily(body: bytes, header_type: str) -> Iterable[Decoded]:
    """As `decode`, for a caller that lets go of each event's fields, which can be 50 times its size."""
    text = _as_utf8(body)
    stripped = text.strip()
    if stripped.startswith(b"{"):
        single = _event(stripped, header_type, in_batch=False)
        if not isinstance(single, str):
            return [single]
    try:
        items = _items(stripped)
    except split.TooManyItemsError as error:
        return [wrap(text, header_type, str(error))]
    if items is None:
        event = _event(stripped, header_type, in_batch=False)
        return [wrap(text, header_type, event) if isinstance(event, str) else event]
    if (length := len(_encode(header_type))) > _LONGEST_TYPE_BYTES:
        most = _FREE_COPIES + len(body) // length
        copies = (True for event in _batch(items, header_type) if event[0] == header_type)
        if any(islice(copies, most, None)):
            return [wrap(text, header_type, f"more than {most:,} items would repeat a very long type header")]
    return _batch(items, header_type)


def _batch(items: list[bytes], header_type: str) -> Iterator[Decoded]:
    for item in items:
        event = _event(item, header_type, in_batch=True)
        yield wrap(item, header_type, event) if isinstance(event, str) else event


def items_of(body: bytes) -> list[bytes]:
    """The items of UTF-8 text that holds a batch in any spelling, or else the text itself."""
    try:
        items = _items(body)
    except split.TooManyItemsError:
        return [body]
    return [body] if items is None else items


def wrap(item: bytes, header_type: str, cause: str) -> Decoded:
    """The event that stands for something that is not a JSON object."""
    fields: JsonObject = {"event_type": header_type or UNKNOWN_TYPE}
    if (text := _as_text(item)) is None:
        fields["unparsed_base64"] = base64.b64encode(item).decode()
    else:
        fields["unparsed"] = text
    fields["error"] = cause
    return fields["event_type"], _encode(fields), fields, cause


def _as_text(item: bytes) -> str | None:
    """Much of control characters is no text either: JSON takes six bytes for each."""
    if len(item) > _ESCAPED_BYTES and len(item.translate(None, _CONTROLS)) < len(item) * 0.9:
        return None
    try:
        return item.decode()
    except UnicodeDecodeError:
        return None


def is_a_type(value: Json) -> bool:
    return type(value) is str and value != "" and value != UNKNOWN_TYPE


def plain_lines(body: bytes) -> list[bytes]:
    """The items of a body as GitLab writes it: one object or an array, on one line, within the limits.

    Any other body gives none, or raises ValueError or RecursionError. A lone object may not be JSON.
    """
    if len(body) > split.MAX_ITEMS * 2 or b"\n" in body or b"\r" in body:
        return []
    if body.startswith(b"[{"):
        lines = list(map(bytes, _decode_array(body)))
    else:
        lines = [body] if body.startswith(b'{"') and body.endswith(b"}") else []
    # `replace` counts rare bytes three times as fast as `count`.
    most_braces = split.MAX_DEPTH - (len(body) - len(body.replace(b"[", b"")))
    for line in lines:
        if len(line) - len(line.replace(b"{", b"")) > most_braces:
            split.check_limits(line)
    return lines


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
        fields = parse(item)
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
    own_type: Json = fields.get("event_type")
    if is_a_type(own_type) and (in_batch or not header_type):
        return own_type, item, fields, None
    if header_type and not in_batch:
        event_type = header_type
    else:
        event_type = named_type(fields) or (own_type != UNKNOWN_TYPE and header_type) or UNKNOWN_TYPE
    if "event_type" not in fields:
        item = b"".join(
            (item[:-1], b',"event_type":' if fields else b'"event_type":', _encode(event_type), b"}")
        )
        fields["event_type"] = event_type
    return event_type, item, fields, None
