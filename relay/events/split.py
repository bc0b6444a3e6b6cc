"""Cuts a body into items when it is not one plain JSON document. Nothing here recurses."""

import re

from relay.events.jsontext import STRING

MAX_DEPTH = 100
MAX_VALUES = 1_000_000
MAX_ITEMS = 200_000

# Skips strings and other text, and captures the next mark. An unclosed string is captured as its quote.
_NEXT_MARK = re.compile(rb'(?:[^"\[\]{},]++|' + STRING + rb')*+([\[\]{},"]|\Z)', re.DOTALL)
_NEXT_BRACKET = re.compile(rb'(?:[^"\[\]{}]++|' + STRING + rb')*+([\[\]{}"]|\Z)', re.DOTALL)
_OBJECT_LINE = re.compile(rb"^\{[^\n]*\}[ \t\r]*$", re.MULTILINE)
_OPENING = (b"[", b"{")
_CLOSING = (b"]", b"}")


class TooManyItemsError(ValueError):
    def __init__(self) -> None:
        super().__init__(f"more than {MAX_ITEMS:,} items in one body")


def check_limits(item: bytes) -> None:
    """Raise ValueError for an item that would exhaust the stack or the memory once parsed."""
    if len(item) > MAX_VALUES and _has_too_many_values(item):
        raise ValueError(f"more than {MAX_VALUES:,} values in one event")
    if item.count(b"{") + item.count(b"[") <= MAX_DEPTH:
        return
    depth = 0
    for found in _NEXT_BRACKET.finditer(item):
        if found[1] == b'"':
            return
        depth += 1 if found[1] in _OPENING else -1
        if depth > MAX_DEPTH:
            raise ValueError(f"nested deeper than {MAX_DEPTH} levels")


def _has_too_many_values(item: bytes) -> bool:
    """A value follows each comma, and each opening bracket that is not closed at once."""
    if sum(map(item.count, (b",", *_OPENING))) <= MAX_VALUES:
        return False
    values = 0
    for found in _NEXT_MARK.finditer(item):
        mark, end = found[1], found.end()
        if mark == b'"':
            break
        if mark == b"," or (mark in _OPENING and item[end : end + 1] not in _CLOSING):
            values += 1
            if values > MAX_VALUES:
                return True
    return False


def array_items(body: bytes) -> list[bytes] | None:
    """The items of a body that is one bracketed list, valid JSON or not."""
    if not (body.startswith(b"[") and body.endswith(b"]")):
        return None
    items: list[bytes] = []
    depth, start, position = 0, 1, 1
    while found := (_NEXT_BRACKET if depth else _NEXT_MARK).match(body, position):
        mark, position = found[1], found.end()
        if mark in _OPENING:
            depth += 1
        elif mark in _CLOSING and depth:
            depth -= 1
        elif mark == b"," or (mark == b"]" and position == len(body)):
            _add(items, body[start : position - 1])
            start = position
            if mark == b"]":
                return items
        else:
            break
    return None


def documents(body: bytes) -> list[bytes] | None:
    """The objects or lists that a body holds one after another, with only white space between them."""
    items: list[bytes] = []
    depth, start = 0, 0
    for found in _NEXT_BRACKET.finditer(body):
        mark = found[1]
        if mark in _OPENING:
            if depth == 0 and body[start : found.start(1)].strip():
                return None
            depth += 1
        elif mark in _CLOSING and depth:
            depth -= 1
            if depth == 0:
                _add(items, body[start : found.end()])
                start = found.end()
        else:
            break
    return items if start == len(body) else None


def lines(body: bytes) -> list[bytes] | None:
    """The lines of NDJSON that has bad ones. An indented line belongs to a pretty-printed document."""
    if not _OBJECT_LINE.search(body):
        return None
    items: list[bytes] = []
    for found in re.finditer(rb"[^\n]+", body):
        _add(items, found[0])
    return items


def _add(items: list[bytes], item: bytes) -> None:
    if item := item.strip():
        items.append(item)
    if len(items) > MAX_ITEMS:
        raise TooManyItemsError
