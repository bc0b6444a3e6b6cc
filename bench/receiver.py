"""A receiver, in a process of its own, that counts the lines posted to it."""

import asyncio
import multiprocessing
import re
import socket
import time
from ctypes import c_double
from multiprocessing.connection import Connection
from typing import Any, cast

import uvloop

_LENGTH = re.compile(rb"(?i)content-length: *(\d+)")
_SERIAL = re.compile(rb'^\{"id":"[-0-9a-f]{24}([0-9a-f]{12})"', re.MULTILINE)
_LINES, _BYTES, _LAST_ARRIVAL, _FIRST_ARRIVAL, _FIRST_LINES = range(5)


class _Counting(asyncio.Protocol):
    def __init__(self, shared: Any, arrivals: dict[int, float] | None) -> None:
        self._shared, self._arrivals = shared, arrivals
        self._head, self._left = b"", 0
        self._chunks: list[bytes] = []

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def data_received(self, data: bytes) -> None:
        if not self._left:
            self._head += data
            head, found, data = self._head.partition(b"\r\n\r\n")
            if not found:
                return
            length = _LENGTH.search(head)
            self._head, self._left = b"", int(length[1]) if length else 0
        self._chunks.append(data)
        self._left -= len(data)
        if not self._left:
            self._answer()

    def _answer(self) -> None:
        chunks, self._chunks, shared = self._chunks, [], self._shared
        shared[_LAST_ARRIVAL] = now = time.monotonic()
        lines = sum(chunk.count(b"\n") for chunk in chunks)
        if not shared[_LINES]:
            shared[_FIRST_ARRIVAL], shared[_FIRST_LINES] = now, lines
        shared[_BYTES] += sum(map(len, chunks))
        shared[_LINES] += lines
        if self._arrivals is not None:
            self._arrivals.update((int(serial, 16), now) for serial in _SERIAL.findall(b"".join(chunks)))
        self._transport.write(b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n")


async def _serve(listening: socket.socket, shared: Any, pipe: Connection, timed: bool) -> None:
    loop, closed = asyncio.get_running_loop(), asyncio.Event()
    arrivals: dict[int, float] | None = {} if timed else None
    await loop.create_server(lambda: _Counting(shared, arrivals), sock=listening)
    loop.add_reader(pipe.fileno(), closed.set)
    await closed.wait()
    pipe.send(arrivals)


def _main(listening: socket.socket, shared: Any, pipe: Connection, timed: bool) -> None:
    uvloop.run(_serve(listening, shared, pipe, timed))


class Receiver:
    """With `timed` it also notes when each request number arrived."""

    def __init__(self, *, timed: bool = False) -> None:
        context = multiprocessing.get_context("spawn")
        self._shared = context.RawArray(c_double, 5)
        self._pipe, theirs = context.Pipe()
        with socket.create_server(("127.0.0.1", 0)) as listening:
            self.port: int = listening.getsockname()[1]
            self._process = context.Process(
                target=_main, args=(listening, self._shared, theirs, timed), daemon=True
            )
            self._process.start()

    @property
    def bytes(self) -> int:
        return int(self._shared[_BYTES])

    def first_arrival(self) -> tuple[float, int]:
        """When the first request arrived, and its lines."""
        deadline = time.monotonic() + 60
        while not self._shared[_LINES] and time.monotonic() < deadline:
            time.sleep(0.02)
        return self._shared[_FIRST_ARRIVAL], int(self._shared[_FIRST_LINES])

    def wait_for(self, lines: int, seconds: float = 300) -> float:
        """Return when the last of exactly `lines` lines arrived."""
        deadline = time.monotonic() + seconds
        while self._shared[_LINES] < lines and time.monotonic() < deadline:
            time.sleep(0.02)
        if self._shared[_LINES] != lines:
            raise RuntimeError(f"{lines} events were due, but {self._shared[_LINES]:.0f} were delivered")
        return float(self._shared[_LAST_ARRIVAL])

    def arrivals(self) -> dict[int, float]:
        """Ends the receiver."""
        self._pipe.send(None)
        return cast(dict[int, float], self._pipe.recv())

    def close(self) -> None:
        self._process.kill()
        self._process.join()
