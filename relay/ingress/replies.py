"""What the ingress answers: as a response for aiohttp, and as bytes for the fast path."""

import time
from email.utils import formatdate
from functools import lru_cache
from http import HTTPStatus

import msgspec
from aiohttp import HttpVersion11, web

from relay.ingress.bodies import RefusalError

_HEADERS_BY_STATUS = {503: {"Retry-After": "5"}, 405: {"Allow": "POST"}}
_JSON = "application/json"


def accepted(request: web.BaseRequest, *, close: bool) -> web.StreamResponse:
    return _closing(web.Response(status=202), close or request.version != HttpVersion11)


def refused(request: web.BaseRequest, refusal: RefusalError, *, close: bool) -> web.Response:
    response = as_json(
        refusal.status, {"error": str(refusal)}, close=close or request.version != HttpVersion11
    )
    response.headers.update(_HEADERS_BY_STATUS.get(refusal.status, {}))
    return response


def as_json(status: int, content: dict[str, str], *, close: bool) -> web.Response:
    return _closing(web.Response(status=status, body=msgspec.json.encode(content), content_type=_JSON), close)


def _closing(response: web.Response, close: bool) -> web.Response:
    if close:
        response.force_close()
    return response


def accepted_bytes(*, close: bool) -> bytes:
    return _accepted_at(int(time.time()), close)


def refused_bytes(refusal: RefusalError, *, close: bool) -> bytes:
    headers = {"Content-Type": _JSON, **_HEADERS_BY_STATUS.get(refusal.status, {})}
    return _written(refusal.status, time.time(), headers, msgspec.json.encode({"error": str(refusal)}), close)


@lru_cache(maxsize=2)
def _accepted_at(second: int, close: bool) -> bytes:
    return _written(202, second, {}, b"", close)


def _written(status: int, at: float, headers: dict[str, str], body: bytes, close: bool) -> bytes:
    headers = {"Date": formatdate(at, usegmt=True), **headers, "Content-Length": str(len(body))}
    lines = [f"HTTP/1.1 {status} {HTTPStatus(status).phrase}", *map(": ".join, headers.items())]
    return "\r\n".join([*lines, *(["Connection: close"] if close else []), "", ""]).encode() + body
