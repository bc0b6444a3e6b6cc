"""Connections to Redis that wait for as long as bytes move, and that can be renewed all at once.

A fixed timeout is too short for a large entry on a slow link, or too long to notice a frozen server.
The size of a reply is not known beforehand either. So the timeout runs from the last byte that moved.
"""

import asyncio
import contextlib
import fcntl
import ssl
import sys
import termios
import weakref
from collections import deque
from collections.abc import Iterable, Mapping
from contextvars import ContextVar
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

from redis import exceptions
from redis.asyncio.connection import AbstractConnection, RedisSSLContext, parse_url

from relay.config import SettingError, schema
from relay.logs import log

SILENCE_SECONDS = 5.0
_LOOK_SECONDS = 0.25
_UNUSED_SECONDS = 5.0
_PROXY_BYTES_A_SECOND = 2_000_000
"""A proxy may take a command faster than it passes it on, and that progress cannot be seen."""


class CallTimeout(NamedTuple):
    """What the connections need to know about the call that they serve."""

    timeout: asyncio.Timeout
    """Of the whole call, which may connect, be redirected and retry. Progress puts it off."""
    seconds: float
    seconds_a_byte: float
    """How long the server may be silent over each byte that it was sent."""


CALL_TIMEOUT: ContextVar[CallTimeout | None] = ContextVar("patience", default=None)


class RedisAccess:
    """The logins and the TLS with which a new connection is made."""

    def __init__(self, settings: schema.Redis) -> None:
        self._url: dict[str, Any] = dict(parse_url(settings.url)) if settings.url else {}
        self.tls = settings.tls if (settings.url or "").startswith("rediss:") else None
        username, password = self._url.get("username"), self._url.get("password")
        self.login = settings.username or username, settings.password or password
        sentinel = settings.sentinel
        self.sentinel_login = (sentinel.username, sentinel.password) if sentinel else (None, None)

    @cached_property
    def context(self) -> ssl.SSLContext | None:
        if (tls := self.tls) is None:
            return None
        own = {key.removeprefix("ssl_"): value for key, value in self._url.items() if key.startswith("ssl_")}
        if own:  # A URL with redis-py's own options, such as `?ssl_cert_reqs=none`, means what it says there.
            given: dict[str, Any] = {"ca_certs": tls.ca, "certfile": tls.cert, "keyfile": tls.key}
            given |= {"cert_reqs": "required" if tls.verify else "none", "check_hostname": tls.verify}
            return RedisSSLContext(**given | own).get()
        try:
            return tls.context()
        except SettingError as error:  # The files have changed since they were checked.
            raise ssl.SSLError(str(error)) from None


class _Current(AbstractConnection):
    """Stands before one of redis-py's connection classes, which would keep their first login and files."""

    owner: ClassVar["Connections"]
    to_sentinel: ClassVar[bool] = False

    def _connection_arguments(self) -> Mapping[str, Any]:
        arguments, access = dict(super()._connection_arguments()), self.owner.access  # type: ignore[misc]
        if access.tls:
            arguments |= {
                "ssl": access.context,
                "server_hostname": access.tls.server_name or arguments["host"],
            }
        return arguments

    async def connect_check_health(self, *args: Any, **kwargs: Any) -> None:
        """The relay may learn of a new password before the server does, so the earlier one is tried next."""
        if self.is_connected:
            return
        access, accepted = self.owner.access, self.owner.accepted_logins[self.to_sentinel]
        self.username, self.password = login = access.sentinel_login if self.to_sentinel else access.login
        try:
            await super().connect_check_health(*args, **kwargs)
        except exceptions.AuthenticationError:
            if not (earlier := [each for each in accepted if each != login]):
                raise
            self.username, self.password = earlier[-1]
            await super().connect_check_health(*args, **kwargs)
            log.warning("redis_login_refused", effect="the earlier login serves, but only until a restart")
        else:
            if login not in accepted[-1:]:
                accepted.append(login)


class _Watched(_Current):
    """For the servers that hold the data."""

    everyone: ClassVar[weakref.WeakSet["_Watched"]]
    _timer: asyncio.TimerHandle | None = None
    _call_timeout: CallTimeout | None = None
    _silent = False
    _received = _sending = 0
    _moved = (0, 0)
    _started = _deadline = 0.0

    async def on_connect_check_health(self, check_health: bool = True) -> None:
        self.everyone.add(self)
        reader: Any = self._reader
        feed, me = reader.feed_data, weakref.proxy(self)

        def count(data: bytes) -> None:
            with contextlib.suppress(ReferenceError):
                me._received += len(data)
            feed(data)

        reader.feed_data = count
        await super().on_connect_check_health(check_health)

    async def _send_packed_command(self, command: Iterable[bytes]) -> None:
        pieces = list(command)
        self._watch(sum(map(len, pieces)))
        try:
            await super()._send_packed_command(pieces)
        except BaseException as error:
            self._explain(error)
            raise

    async def read_response(self, *args: Any, **kwargs: Any) -> Any:
        if self._timer is None:
            self._watch(self._sending)  # A later reply of a pipeline.
        try:
            return await super().read_response(*args, **kwargs)
        except BaseException as error:
            self._explain(error)
            raise
        finally:
            self._unwatch()

    async def disconnect(self, *args: Any, **kwargs: Any) -> None:
        self._unwatch()
        if self._writer and not self._writer.is_closing() and self._writer.transport.get_write_buffer_size():
            # A plain close would go on sending a command that its caller has given up.
            self._writer.transport.abort()
        await super().disconnect(*args, **kwargs)

    def renew(self) -> None:
        if self._timer is None:
            self._close()  # type: ignore[no-untyped-call]
        else:
            self.mark_for_reconnect()  # type: ignore[no-untyped-call]

    def _watch(self, sending: int) -> None:
        self._unwatch()
        loop = asyncio.get_running_loop()
        self._call_timeout, self._silent = CALL_TIMEOUT.get(), False
        self._sending, self._received, self._moved = sending, 0, (0, 0)
        self._started = loop.time()
        self._deadline = self._started + SILENCE_SECONDS
        self._timer = loop.call_later(_LOOK_SECONDS, self._look)

    def _unwatch(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None

    def _look(self) -> None:
        self._timer = None
        if self._writer is None or self._writer.is_closing():
            return
        loop, transport = asyncio.get_running_loop(), self._writer.transport
        sent = max(self._sending - _unsent(transport), 0)
        if (moved := (sent, self._received)) != self._moved:
            # A small command leaves at once, so only the bytes after it count as news.
            news = self._received > 0 or self._moved != (0, 0) or sent < self._sending
            self._moved = moved
            per_byte = 1 / _PROXY_BYTES_A_SECOND + (
                self._call_timeout.seconds_a_byte if self._call_timeout else 0
            )
            self._put_off(max(self._started + sent * per_byte, loop.time() if news else 0))
        if loop.time() < self._deadline:
            self._timer = loop.call_later(_LOOK_SECONDS, self._look)
        else:
            self._silent = True
            transport.abort()

    def _put_off(self, since: float) -> None:
        self._deadline = max(self._deadline, since + SILENCE_SECONDS)
        if self._call_timeout:
            timeout, seconds, _ = self._call_timeout
            # The client's background tasks inherit the patience of a call that may be over.
            with contextlib.suppress(RuntimeError):
                timeout.reschedule(max(timeout.when() or 0, since + seconds))

    def _explain(self, error: BaseException) -> None:
        self._unwatch()
        if self._silent and isinstance(error, Exception):
            raise exceptions.TimeoutError("no answer in time") from None


def _unsent(transport: asyncio.WriteTransport) -> int:
    """What waits in this process, and in the kernel where it tells."""
    waiting = transport.get_write_buffer_size()
    socket = transport.get_extra_info("socket")
    with contextlib.suppress(OSError, ValueError, AttributeError):
        waiting += int.from_bytes(fcntl.ioctl(socket.fileno(), termios.TIOCOUTQ, bytes(4)), sys.byteorder)
    return waiting


class LatestFirst(deque[Any]):
    """For the free connections of a cluster's node. Taken in turn, none of them would ever be unused."""

    def popleft(self) -> Any:
        return self.pop()


class Connections:
    """All the connections of one link."""

    def __init__(self, access: RedisAccess | None = None) -> None:
        self.access = access or RedisAccess(schema.Redis())
        self.accepted_logins: dict[bool, list[tuple[str | None, str | None]]] = {False: [], True: []}
        """Those of the data's servers, and (`True`) of the Sentinels. The latest comes last."""
        self._everyone = weakref.WeakSet[_Watched]()
        self._classes: dict[type, type] = {}

    def watched(self, plain: type) -> Any:
        """The class to use in place of one of redis-py's."""
        if plain not in self._classes:
            shared = {"owner": self, "everyone": self._everyone}
            self._classes[plain] = type(plain.__name__, (_Watched, plain), shared)
        return self._classes[plain]

    def to_sentinels(self, plain: type) -> Any:
        """The same for a Sentinel, which has a login and a timeout of its own."""
        return type(plain.__name__, (_Current, plain), {"owner": self, "to_sentinel": True})

    def close_unused(self) -> None:
        """A pool keeps as many connections as its busiest moment needed. Closed ones open again on use."""
        long_ago = asyncio.get_running_loop().time() - _UNUSED_SECONDS
        for connection in list(self._everyone):
            if connection._timer is None and connection._started < long_ago:
                connection.renew()

    def renew(self) -> None:
        """Close the idle ones now, and the others after their replies. Each then looks up the address."""
        for connection in list(self._everyone):
            connection.renew()
