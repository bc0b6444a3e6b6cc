"""Reads a request's body within the limits on size, time and memory."""

import asyncio
import io
import time
import zlib
from collections.abc import Iterator

from aiohttp import web

from relay.config.schema import Limits
from relay.ingress.connection_table import PROGRESS_BYTES, STALLED_SECONDS

MAX_BODY_BYTES = 25 * 1024 * 1024
"""The most that GitLab sends."""
_STEP_BYTES = 256 * 1024
_SLOWEST_BYTES_A_SECOND = 64 * 1024
_SMALL_BYTES = 1024 * 1024
"""Holds GitLab's single events and its arrays of 100."""
_SMALL_PART = 8
"""An eighth of `max_in_flight` is for small bodies alone."""
_ROOM_SECONDS = 2.0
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


def _busy(detail: str = "") -> RefusalError:
    return RefusalError(503, "busy", f"too many bytes in flight: limits.max_in_flight is reached{detail}")


def broken_off() -> RefusalError:
    return RefusalError(400, "incomplete", "the body broke off")


def no_room(cause: str) -> RefusalError:
    return RefusalError(503, "no_room", cause)


def is_plain(data: bytes) -> bool:
    """Whether a body without a Content-Encoding is kept just as it is."""
    return bool(data) and not (data.startswith(_GZIP_MAGIC) or data.isspace())


class _Upload:
    """A body that has not all arrived."""

    def __init__(self, timeout: asyncio.Timeout) -> None:
        self.timeout = timeout
        self.size = 0
        self.progressed = time.monotonic()
        self.held_up = False
        """It waits for room, so the silence is not its sender's."""


class BodyReader:
    """Bytes count as in flight from when they are read until the caller calls `release`.

    Large bodies cannot take all the room, and an upload that has stalled gives its room to any other body.
    """

    def __init__(self, limits: Limits) -> None:
        self.limits = limits
        self.uploads: set[_Upload] = set()
        self._in_flight = 0
        self._large = 0
        """The part of `_in_flight` that is in bodies above `_small_bytes`."""
        self._small_bytes = min(_SMALL_BYTES, limits.max_in_flight // _SMALL_PART)
        self._cut: _Upload | None = None

    async def read(self, request: web.BaseRequest) -> bytes:
        """The body, unpacked if it is compressed. Raises RefusalError."""
        content = request.content
        if content.is_eof():
            data = content.read_nowait()
            if not self._reserve(0, len(data)):
                await self._wait_for_room(0, len(data))
        else:
            data = await self._receive(request)
        if data.startswith(_GZIP_MAGIC) or "Content-Encoding" in request.headers:
            data = await self._unpack(data, request.headers.get("Content-Encoding", "").strip().lower())
        if not data or data.isspace():
            self.release(data)
            raise RefusalError(400, "empty", "the body is empty")
        return data

    def reserve_if_plenty(self, size: int) -> bool:
        """Make room for a small body before it has come, but only while that can keep no other out."""
        plenty = (
            size <= self._small_bytes and self._in_flight + size <= self.limits.max_in_flight // _SMALL_PART
        )
        return plenty and self._reserve(0, size)

    def release(self, data: bytes) -> None:
        self.release_bytes(len(data))

    def release_bytes(self, size: int) -> None:
        self._in_flight -= size
        if size > self._small_bytes:
            self._large -= size

    def _reserve(self, held: int, more: int, packed: int = 0) -> bool:
        """Let a body grow from `held` bytes, if there is room. A lone large body always has room."""
        total, most, small = held + more, self.limits.max_in_flight, self._small_bytes
        if total > MAX_BODY_BYTES:
            raise _too_large()
        after, kept = self._in_flight + more, most // _SMALL_PART
        if total <= small:
            if after > most and after - self._large > max(kept, total + packed):
                return False
        else:
            large = self._large + (more if held > small else total)
            alone = large == total + (packed if packed > small else 0)
            if not alone and (after > most or large > most - kept):
                return False
            self._large = large
        self._in_flight = after
        return True

    async def _wait_for_room(self, held: int, more: int, packed: int = 0, own: _Upload | None = None) -> None:
        """Reserve as soon as other uploads have ended or turn out to have stalled. Raises RefusalError."""
        deadline = time.monotonic() + _ROOM_SECONDS
        while not self._reserve(held, more, packed):
            others = [upload for upload in self.uploads if upload.size and upload is not own]
            if not others or (now := time.monotonic()) > deadline:
                raise _busy()
            stalled = [upload for upload in others if now - upload.progressed > STALLED_SECONDS]
            # One at a time, since one may be enough.
            if stalled and self._cut not in self.uploads:
                self._cut = max(stalled, key=lambda one: (not one.held_up, one.size * (now - one.progressed)))
                if not self._cut.timeout.expired():
                    self._cut.timeout.reschedule(0)
            await asyncio.sleep(0.002 if stalled else 0.05)

    async def _receive(self, request: web.BaseRequest) -> bytes:
        if (request.content_length or 0) > MAX_BODY_BYTES:
            raise _too_large()
        if request.headers.get("Expect", "").lower() == "100-continue" and request.transport:
            request.transport.write(b"HTTP/1.1 100 Continue\r\n\r\n")
        now, patience = asyncio.get_running_loop().time, self.limits.read_timeout
        started, buffer, upload = now(), io.BytesIO(), _Upload(asyncio.timeout(patience))
        try:
            async with upload.timeout as timeout:
                self.uploads.add(upload)
                while chunk := await request.content.readany():
                    held = upload.size
                    if not self._reserve(held, len(chunk)):
                        upload.held_up = True
                        await self._wait_for_room(held, len(chunk), own=upload)
                        upload.held_up = False
                    upload.size += len(chunk)
                    buffer.write(chunk)
                    if upload.size // PROGRESS_BYTES > held // PROGRESS_BYTES:
                        upload.progressed = time.monotonic()
                    # Neither a stall nor a trickle may hold the memory for long.
                    earned = started + upload.size / _SLOWEST_BYTES_A_SECOND
                    if upload is not self._cut:
                        timeout.reschedule(min(now(), earned) + patience)
        except BaseException as error:
            self.release_bytes(upload.size)
            if isinstance(error, TimeoutError) and upload is self._cut:
                raise _busy(", and this body had stalled") from None
            if isinstance(error, TimeoutError):
                raise RefusalError(
                    408, "slow", "the body did not arrive within limits.read_timeout"
                ) from None
            if isinstance(error, OSError | web.RequestPayloadError):
                # The request keeps this error. By its traceback, the body would stay until a collection.
                error.__traceback__ = None
                raise broken_off() from None
            raise
        finally:
            self.uploads.discard(upload)
        return buffer.getvalue()

    async def _unpack(self, data: bytes, encoding: str) -> bytes:
        labelled = encoding in ("gzip", "x-gzip", "deflate")
        if not labelled and not data.startswith(_GZIP_MAGIC):
            return data
        buffer = io.BytesIO()
        try:
            for piece in _inflate(data):
                if not self._reserve(buffer.tell(), len(piece), len(data)):
                    await self._wait_for_room(buffer.tell(), len(piece), len(data))
                buffer.write(piece)
                await asyncio.sleep(0)
        except BaseException as error:
            self.release_bytes(buffer.tell())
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
