"""Recognises the head of an ordinary request. It refuses nothing: any other head is for aiohttp to judge."""

import httptools
import msgspec

from relay.ingress.request_checks import MAX_HEADER_BYTES, MAX_HEADERS, PATHS, TOKEN_HEADER, TYPE_HEADER

_END = b"\r\n\r\n"
_LINES_1_1 = tuple(f"POST {path} HTTP/1.1\r\n".encode() for path in PATHS)
_LINES = _LINES_1_1 + tuple(f"POST {path} HTTP/1.0\r\n".encode() for path in PATHS)
_TOKEN, _TYPE = TOKEN_HEADER.lower().encode(), TYPE_HEADER.lower().encode()
_MOST_DIGITS = 20
"""Of a length. The parser lets any number of leading zeros pass, and `int` does not."""
_PLAIN_WISHES = (b"", b"close", b"keep-alive")
_SPECIAL = frozenset(
    b"transfer-encoding content-encoding expect upgrade proxy-connection sec-websocket-key1".split()
)
"""aiohttp or its parser acts on these."""


class RequestHead(msgspec.Struct, gc=False):
    token: str
    header_type: str
    head_bytes: int
    body_bytes: int
    keep_alive: bool


class _Headers(dict[bytes, bytes]):
    def on_header(self, name: bytes, value: bytes) -> None:
        self[name.lower()] = value


def read_ordinary(data: bytes) -> RequestHead | None:
    """The head that `data` starts with, if it is whole and ordinary."""
    end = data.find(_END, 0, MAX_HEADER_BYTES)  # So no line of it can pass aiohttp's limit.
    if end < 0 or not data.startswith(_LINES):
        return None
    head = data[: end + len(_END)]
    headers = _Headers()
    try:
        httptools.HttpRequestParser(headers).feed_data(head)
    except (httptools.HttpParserError, httptools.HttpParserUpgrade):
        return None
    is_doubled_or_folded = head.count(b"\n") != len(headers) + 2  # Then there are more lines than names.
    if is_doubled_or_folded or len(headers) > MAX_HEADERS or not _SPECIAL.isdisjoint(headers):
        return None
    token, length = headers.get(_TOKEN), headers.get(b"content-length", b"")
    connection = headers.get(b"connection", b"").lower()
    is_1_1 = head.startswith(_LINES_1_1)
    has_length = length.isdigit() and len(length) <= _MOST_DIGITS
    if not (token and has_length) or connection not in _PLAIN_WISHES or (is_1_1 and b"host" not in headers):
        return None
    return RequestHead(
        token.decode(errors="surrogateescape"),
        headers.get(_TYPE, b"").decode(errors="surrogateescape"),
        len(head),
        int(length),
        connection != b"close" and is_1_1,
    )
