"""What the ingress answers."""

import time
from email.utils import formatdate
from functools import lru_cache

import msgspec
from aiohttp import HttpVersion11, web


class _Accepted(web.StreamResponse):
    """A 202 from ready-made bytes. Building a Response for it cost a quarter of each request's time.

    It holds nothing of a request, so one instance serves them all.
    """

    def __init__(self, *, keep_alive: bool) -> None:
        super().__init__(status=202)
        self._stays_open = keep_alive

    @property
    def keep_alive(self) -> bool:
        return self._stays_open

    async def prepare(self, request: web.BaseRequest) -> None:
        protocol = request.protocol
        if protocol.transport is None or protocol.transport.is_closing():
            raise ConnectionResetError
        protocol.transport.write(_head(int(time.time()), self._stays_open))
        if protocol.writing_paused:
            await request.writer.drain()

    async def write_eof(self, data: bytes = b"") -> None:
        pass


@lru_cache(maxsize=2)
def _head(second: int, keep_alive: bool) -> bytes:
    close = "" if keep_alive else "Connection: close\r\n"
    date = formatdate(second, usegmt=True)
    return f"HTTP/1.1 202 Accepted\r\nDate: {date}\r\nContent-Length: 0\r\n{close}\r\n".encode()


_KEEP, _CLOSE = _Accepted(keep_alive=True), _Accepted(keep_alive=False)


def accepted(request: web.BaseRequest, *, close: bool) -> web.StreamResponse:
    return _KEEP if request.keep_alive and not close and request.version == HttpVersion11 else _CLOSE


def as_json(status: int, content: dict[str, str], *, close: bool) -> web.Response:
    response = web.Response(status=status, body=msgspec.json.encode(content), content_type="application/json")
    if close:
        response.force_close()
    return response
