"""Reads a request's body within the limits on size, time and memory."""

import asyncio
import io
import zlib
from collections.abc import Iterator

from aiohttp import web

from relay.config.schema import Limits

MAX_BODY_BYTES = 25 * 1024 * 1024
"""The most that GitLab sends."""
_STEP_BYTES = 256 * 1024
_SLOWEST_BYTES_A_SECOND = 64 * 1024
_MOST_MEMBERS = 10_000
_GZIP_MAGIC = b"\x1f\x8b"
_GZIP_OR_ZLIB = zlib.MAX_WBITS | 32


class RefusalError(Exception):
    """`reason` is a metric label."""

    def __init__(self, status: int, reason: str, cause: str) -> None:
        super().__init__(cause)
        self.status, self.reason = status, reason


def _too_large() -> RefusalError:
    return RefusalError(413, "too_large", "the body is larger than 25 MiB")


class BodyReader:
    """Bytes count as in flight from when they are read until the caller calls `release`."""

    def __init__(self, limits: Limits) -> None:
        self.limits = limits
        self._in_flight = 0

    async def read(self, request: web.BaseRequest) -> bytes:
        """The body, unpacked if it is compressed. Raises RefusalError."""
        content = request.content
        if content.is_eof():
            data = content.read_nowait()
            self._reserve(len(data), len(data))
        else:
            data = await self._receive(request)
        if data.startswith(_GZIP_MAGIC) or "Content-Encoding" in request.headers:
            data = await self._unpack(data, request.headers.get("Content-Encoding", "").strip().lower())
        if not data or data.isspace():
            self.release(data)
            raise RefusalError(400, "empty", "the body is empty")
        return data

    def release(self, data: bytes) -> None:
        self._in_flight -= len(data)

    def _reserve(self, more: int, total: int, packed: int = 0) -> None:
        """`total` is this body's size with `more`. A lone body always has room."""
        if total > MAX_BODY_BYTES:
            raise _too_large()
        if self._in_flight + more > max(self.limits.max_in_flight, total + packed):
            raise RefusalError(503, "busy", "too many bytes in flight: limits.max_in_flight is reached")
        self._in_flight += more

    async def _receive(self, request: web.BaseRequest) -> bytes:
        if (request.content_length or 0) > MAX_BODY_BYTES:
            raise _too_large()
        if request.headers.get("Expect", "").lower() == "100-continue" and request.transport:
            request.transport.write(b"HTTP/1.1 100 Continue\r\n\r\n")
        now, patience = asyncio.get_running_loop().time, self.limits.read_timeout
        started, buffer = now(), io.BytesIO()
        try:
            async with asyncio.timeout(patience) as timeout:
                while chunk := await request.content.readany():
                    self._reserve(len(chunk), buffer.tell() + len(chunk))
                    buffer.write(chunk)
                    # Neither a stall nor a trickle may hold the memory for long.
                    earned = started + buffer.tell() / _SLOWEST_BYTES_A_SECOND
                    timeout.reschedule(min(now(), earned) + patience)
        except BaseException as error:
            self._in_flight -= buffer.tell()
            if isinstance(error, TimeoutError):
                raise RefusalError(
                    408, "slow", "the body did not arrive within limits.read_timeout"
                ) from None
            if isinstance(error, OSError | web.RequestPayloadError):
                raise RefusalError(400, "incomplete", "the body broke off") from None
            raise
        return buffer.getvalue()

    async def _unpack(self, data: bytes, encoding: str) -> bytes:
        labelled = encoding in ("gzip", "x-gzip", "deflate")
        if not labelled and not data.startswith(_GZIP_MAGIC):
            return data
        buffer = io.BytesIO()
        try:
            for piece in _inflate(data):
                self._reserve(len(piece), buffer.tell() + len(piece), packed=len(data))
                buffer.write(piece)
                await asyncio.sleep(0)
        except BaseException as error:
            self._in_flight -= buffer.tell()
            if isinstance(error, zlib.error):
                raise RefusalError(400, "bad_gzip", f"the gzip body does not unpack: {error}") from None
            raise
        finally:
            self.release(data)
        return buffer.getvalue()


def _inflate(data: bytes) -> Iterator[bytes]:
    """Small pieces of every member, so that a bomb is noticed before it has cost memory or time."""
    inflater, rest, members = zlib.decompressobj(_GZIP_OR_ZLIB), b"", 1
    for start in range(0, len(data), _STEP_BYTES):
        rest += data[start : start + _STEP_BYTES]
        while rest:
            if inflater.eof:
                if (members := members + 1) > _MOST_MEMBERS:
                    raise zlib.error(f"it has more than {_MOST_MEMBERS:,} members")
                inflater = zlib.decompressobj(_GZIP_OR_ZLIB)
            yield inflater.decompress(rest, _STEP_BYTES)
            rest = inflater.unused_data if inflater.eof else inflater.unconsumed_tail
    yield inflater.flush()
    if not inflater.eof:
        raise zlib.error("it ends too early")
