"""Splits a file's lines into items, and reads each as an event in one of GitLab's shapes or a dead letter."""

import re
from collections.abc import Iterator
from typing import Any

import msgspec

from relay.events import Event, as_streamed
from relay.events.decode import UNKNOWN_TYPE, decode, items_of
from relay.events.jsontext import one_line, parse
from relay.events.shapes import is_audit_event, named_type
from relay.events.split import check_limits
from relay.events.times import now_ms, parse_ms
from relay.seal.layout import LONGEST_LINE

_GOES_ON = re.compile(rb"\{|\[|\[\s*\{.*(?<!\])")
"""A first line that only begins a document."""


class _Exported(msgspec.Struct):
    dead_at: str
    source: str
    event_type: str
    received_at: str
    event: msgspec.Raw


def split_items(lines: Iterator[bytes]) -> Iterator[tuple[int, bytes]]:
    """Each item with the number of its line. The items of an array or an indented file share one number."""
    numbered = ((number, line) for number, line in enumerate(lines, 1) if line)
    for position, (number, line) in enumerate(numbered):
        if position == 0 and _GOES_ON.fullmatch(line):
            yield from ((number, item) for item in items_of(_with_rest(line, lines)))
        elif line.startswith(b"[") or b"\r" in line:
            yield from ((number, item) for item in items_of(line))
        else:
            yield number, line


def _with_rest(first: bytes, lines: Iterator[bytes]) -> bytes:
    whole = bytearray(first)
    for line in lines:
        whole += b"\n" + line
        if len(whole) > LONGEST_LINE:
            raise OSError("it is too large for indented JSON; write one event a line with jq -c '.[]'")
    return bytes(whole).strip()


def event_of(line: bytes, ref: int, source: str, first_ms: int | None) -> Event | None:
    fields = _object(line)
    if fields is None:
        return None
    if b"\n" in line or b"\r" in line:
        line = one_line(line)
    if "event_type" not in fields:
        if not is_audit_event(fields) and not ("author_id" in fields and named_type(fields)):
            return None
        [(_, line, fields, _)] = decode(line)
    event_type, time = fields["event_type"], as_streamed(fields).get("created_at")
    if "dead_at" in fields and type(fields.get("event")) is dict:
        try:
            letter = msgspec.json.decode(line, type=_Exported)
        except ValueError:
            return None
        source, time = letter.source, letter.received_at
        line, fields = bytes(letter.event), fields["event"]
    besides_its_text = fields.keys() - {"unparsed", "unparsed_base64"}
    wrapped = besides_its_text == {"event_type", "error"} and len(fields) > 2
    if type(event_type) is not str or event_type in ("", UNKNOWN_TYPE):
        event_type = named_type(fields) or UNKNOWN_TYPE
    return Event(ref, source, event_type, parse_ms(time) or first_ms or now_ms(), line, wrapped)


def why_no_event(item: bytes) -> str:
    causes = (cause for _, _, _, cause in decode(item) if cause)
    return next(causes, "JSON, but no audit event in one of GitLab's shapes")


def _object(line: bytes) -> dict[str, Any] | None:
    try:
        check_limits(line)
        value = parse(line)
    except (ValueError, RecursionError):
        return None
    return value if type(value) is dict else None
