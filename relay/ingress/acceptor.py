"""Accepts a port's connections, up to a number that leaves descriptors for everything else.

The loop's own server cannot do that. It cannot pause, it hides a connection until its TLS handshake is
over, and when descriptors run out it closes all that are waiting, GitLab's among them.
"""

import asyncio
import errno
import select
import socket
import ssl
import time
from collections.abc import Callable

from relay import metrics, notices
from relay.ingress.connection_table import Connection, ConnectionTable
from relay.logs import Throttle, log
from relay.tasks import wait_for_tick

ACCEPTS_A_TURN = 16
"""A shed connection keeps its descriptor for up to two turns, so the cap can be passed by twice this."""
_RETRY_SECONDS = 0.02
_GOODBYE_SECONDS = 5.0
_NOTICE_SECONDS = 300.0
_EXHAUSTED = (errno.EMFILE, errno.ENFILE, errno.ENOBUFS, errno.ENOMEM)


class Acceptor:
    def __init__(self, port: str, most: Callable[[], int]) -> None:
        """`port` is a metric label. `most` gives the cap, and is asked again every second."""
        self._port, self._most = port, most
        self.read_timeout = 10.0
        """The seconds that a connection has for its handshake and first headers."""
        self.tls: ssl.SSLContext | None = None
        self.connections = ConnectionTable(most(), self._resume)
        self._loop = asyncio.get_running_loop()
        self._sockets: list[socket.socket] = []
        self._handlers: Callable[[], asyncio.Protocol] = asyncio.Protocol
        self._paused: asyncio.TimerHandle | None = None
        self._joining: set[asyncio.Task[None]] = set()
        self._throttle = Throttle()

    def open(self, sockets: list[socket.socket], handlers: Callable[[], asyncio.Protocol]) -> None:
        self._sockets, self._handlers = sockets, handlers
        for listening in sockets:
            listening.setblocking(False)
        self._watch()

    def close(self) -> None:
        """Stop listening. Open connections stay."""
        sockets, self._sockets = self._sockets, []
        for listening in sockets:
            self._loop.remove_reader(listening)
            listening.close()

    async def empty_the_queue(self, seconds: float) -> None:
        """Accept what the kernel has queued. `close` resets it, unless another process holds the socket."""
        deadline = time.monotonic() + seconds
        while not all(map(self._accept, self._sockets)) and time.monotonic() < deadline:
            await asyncio.sleep(_RETRY_SECONDS if self._paused else 0)

    async def sweep(self, stop: asyncio.Event) -> None:
        """Close connections that send no request, and those above a cap that was lowered."""
        while not await wait_for_tick(stop, min(self.read_timeout / 4, 1)):
            now = time.monotonic()
            for connection in self.connections.unheard():
                late = now - connection.since - self.read_timeout
                if late > self.read_timeout or (late > 0 and connection.is_quiet(now)):
                    connection.drop()
            self.connections.most = self._most()
            while len(self.connections) > self.connections.most and self._shed():
                pass

    def _accept(self, listening: socket.socket) -> bool:
        """Return whether the kernel's queue is empty."""
        connections = self.connections
        for _ in range(ACCEPTS_A_TURN):
            if len(connections) >= connections.most:
                if not _has_a_queue(listening):
                    return True
                if not self._shed():
                    self._pause()
                    return False
            try:
                accepted, address = listening.accept()
            except BlockingIOError:
                return True
            except OSError as error:
                # Any other error is that of one connection, which broke while it waited.
                if error.errno in _EXHAUSTED:
                    self._shed()
                    self._pause()
                return False
            connection = Connection(connections, accepted, self._handlers(), address[0])
            self._joining.add(task := self._loop.create_task(self._join(connection, accepted)))
            task.add_done_callback(self._joining.discard)
        return False

    async def _join(self, connection: Connection, accepted: socket.socket) -> None:
        try:
            await self._loop.connect_accepted_socket(
                lambda: connection,
                accepted,
                ssl=self.tls,
                ssl_handshake_timeout=self.read_timeout if self.tls else None,
                ssl_shutdown_timeout=_GOODBYE_SECONDS if self.tls else None,
            )
        except OSError:
            pass  # The handshake failed, which any stranger can cause.
        finally:
            if connection.transport is None:
                self.connections.forget(connection)
                self._resume()

    def _shed(self) -> bool:
        if peer := self.connections.shed():
            metrics.CONNECTIONS_SHED.labels(self._port, peer).inc()
            self._report("shed", "idle or stalled ones were closed")
        return peer is not None

    def _pause(self) -> None:
        """New connections wait in the kernel's queue."""
        if self._paused is None:
            for listening in self._sockets:
                self._loop.remove_reader(listening)
            self._paused = self._loop.call_later(_RETRY_SECONDS, self._resume)
            self._report("paused", "new ones had to wait")

    def _resume(self) -> None:
        if self._paused is not None:
            self._paused.cancel()
            self._paused = None
            self._watch()

    def _watch(self) -> None:
        for listening in self._sockets:
            self._loop.add_reader(listening, self._accept, listening)

    def _report(self, key: str, effect: str) -> None:
        if times := self._throttle.due(key):
            most = self.connections.most
            log.warning("connections_limited", port=self._port, most=most, effect=effect, times=times)
            text = f"The {self._port} port had no room for more connections ({most:,} at most): {effect}."
            advice = "Find who holds them open, or raise the limit on open files (ulimit -n, LimitNOFILE)."
            notices.post("connections", "warning", text, advice, about=self._port, seconds=_NOTICE_SECONDS)


def _has_a_queue(listening: socket.socket) -> bool:
    poll = select.poll()
    poll.register(listening, select.POLLIN)
    return bool(poll.poll(0))
