"""The connections of one port, and which of them gives way when there is no room for another."""

import asyncio
import contextlib
import socket
from collections.abc import Callable, Iterator
from time import monotonic
from typing import cast

from aiohttp import web

STALLED_SECONDS = 1.0
PROGRESS_BYTES = 16 * 1024
"""Fewer bytes are no sign of life, or a trickle would keep a place."""
_QUIET_SECONDS = 0.05
_OVERDUE_SECONDS = 5.0
_LEAST_GRACE_SECONDS = 0.05
_GRACE_FACTOR = 0.95
_AUTHENTICATED_PART = 0.75
_NO_HANDLER = asyncio.Protocol()


class Connection(asyncio.Protocol):
    """Stands between a transport and the protocol that serves it, from the accept on: before TLS.

    A handler calls `authenticate` once it has seen a good token, sets `working` while the peer waits
    for it, and calls `answer` as it returns.
    """

    def __init__(
        self,
        crowd: "ConnectionTable",
        accepted: socket.socket,
        handler: asyncio.Protocol,
        peer: str | None = None,
    ) -> None:
        self.peer = peer
        self._connections, self._socket, self._handler = crowd, accepted, handler
        self._bytes = 0
        self.transport: asyncio.Transport | None = None
        self.answered = self.working = False
        self.heard = 0.0
        """When the last bytes came."""
        self.since = monotonic()
        """Of a stranger, the accept. Of an authenticated peer, its last progress."""
        crowd.strangers[self] = None

    def authenticate(self) -> None:
        self.since = self.heard
        self._connections.forget(self)
        if self.transport is not None:
            self._connections.authenticated[self] = None

    def answer(self) -> None:
        self.answered = True
        if self.working:
            self.working, self.since = False, monotonic()

    def is_quiet(self, now: float) -> bool:
        """Whether no request is on its way from the kernel to the handler."""
        if now - self.heard < _QUIET_SECONDS:
            return False
        try:
            return not self._socket.recv(1, socket.MSG_PEEK | socket.MSG_DONTWAIT)
        except OSError:
            return True

    def drop(self) -> None:
        """Free the descriptor within two turns of the loop, whatever the peer does."""
        self._connections.forget(self)
        # During a handshake, and while TLS says goodbye, only the socket is within reach.
        with contextlib.suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)
        if self.transport is not None:
            self.transport.abort()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        self._handler.connection_made(transport)

    def connection_lost(self, exc: Exception | None) -> None:
        self.transport = None
        self._connections.forget(self)
        self._connections.vacated()
        # The handler may refer to this. A cycle would keep its bytes and TLS buffers until a collection.
        handler, self._handler = self._handler, _NO_HANDLER
        handler.connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        self.heard = monotonic()
        self._bytes += len(data)
        if self._bytes >= PROGRESS_BYTES and self in self._connections.authenticated:
            self._bytes, self.since = 0, self.heard
        self._handler.data_received(data)

    def pause_writing(self) -> None:
        self._handler.pause_writing()

    def resume_writing(self) -> None:
        self._handler.resume_writing()


def connection_of(request: web.BaseRequest) -> Connection | None:
    """None if the peer has gone, or did not come through an acceptor."""
    transport = request.transport
    protocol = transport.get_protocol() if transport else None
    return protocol if isinstance(protocol, Connection) else None


@contextlib.contextmanager
def attending(request: web.BaseRequest, *, authenticated: bool) -> Iterator[None]:
    """Keep the request's connection from being shed while a handler works on it."""
    connection = connection_of(request)
    if connection:
        if authenticated:
            connection.authenticate()
        connection.working = True
    try:
        yield
    finally:
        if connection:
            connection.answer()


class ConnectionTable:
    """A stranger has shown no good token. Both dicts are ordered sets, the oldest first."""

    def __init__(self, most: int, vacated: Callable[[], None]) -> None:
        self.most, self.vacated = most, vacated
        self.strangers: dict[Connection, None] = {}
        self.authenticated: dict[Connection, None] = {}
        self._grace = STALLED_SECONDS
        self._last_shed = 0.0

    def __len__(self) -> int:
        return len(self.strangers) + len(self.authenticated)

    @property
    def hogged(self) -> bool:
        """Whether authenticated peers hold so many places that they must give some up too."""
        return len(self.authenticated) > self.most * _AUTHENTICATED_PART

    def forget(self, connection: Connection) -> None:
        self.strangers.pop(connection, None)
        self.authenticated.pop(connection, None)

    def shed(self) -> str | None:
        """Close the connection that will be missed least, and name its kind of peer. None if all matter."""
        now = monotonic()
        grace = self._grace if now - self._last_shed < _OVERDUE_SECONDS else STALLED_SECONDS
        idlest, peer = self._idlest(self.strangers, now, grace), "stranger"
        if idlest is None and self.hogged:
            idlest, peer = self._idlest(self.authenticated, now, grace), "authenticated"
        if idlest is None:
            return None
        # A new connection may be GitLab's, so it gets time to send its request. The more of them let
        # that time pass, the less the next gets: GitLab may be waiting behind thousands.
        if not idlest.answered:
            self._grace, self._last_shed = max(grace * _GRACE_FACTOR, _LEAST_GRACE_SECONDS), now
        idlest.drop()
        return peer

    def _idlest(self, among: dict[Connection, None], now: float, grace: float) -> Connection | None:
        """The oldest quiet one. Failing that, one that keeps talking to no purpose."""
        overdue = None
        for connection in among:
            age = now - connection.since
            served = connection.answered and among is self.strangers
            if not connection.working and (served or age > grace):
                if connection.is_quiet(now):
                    return connection
                if overdue is None and age > _OVERDUE_SECONDS:
                    overdue = connection
        return overdue

    def unheard(self) -> list[Connection]:
        """Those whose first headers have not arrived."""
        return [one for one in self.strangers if not (one.answered or one.working)]
