"""Carries syslog messages to a receiver.

Syslog has no acknowledgement, and a write to a connection that is already dead succeeds. So each batch
has a connection of its own, and counts as delivered only when the receiver closes after the relay has.
A receiver that goes away with data unread resets the connection instead, and the batch is sent again.
"""

import asyncio
import contextlib
import math
import socket
import ssl
import struct
import threading
import time
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import TypeVar

from relay.config import SettingError
from relay.config.schema import ClientTls
from relay.config.values import HostPort
from relay.destinations.outcomes import FailureKind, Outcome, Result, SendError
from relay.destinations.threads import in_own_thread
from relay.destinations.tls import tls_failure
from relay.network.errors import is_tls_fault

CHECK_THE_BACKENDS = "if a load balancer is in front, check that it has a live backend"
USE_TLS = "this port speaks TLS: start 'url' with tls://"
TLS_ALERT = b"\x15\x03"

_WATCH_SECONDS = 0.1
_LATE_CLOSE_SECONDS, _ALIKE_SECONDS = 0.8, 0.4  # HAProxy pauses a second between its tries of a backend.
# UDP has no flow control, and a whole batch at once would overrun the receiver's socket buffer.
_BURST_DATAGRAMS, _BURST_PAUSE_SECONDS = 10, 0.005
_RESET_ON_CLOSE = struct.pack("ii", 1, 0)

T = TypeVar("T")


class _Attempt:
    """Lets the event loop drop the connection that a thread is blocked on."""

    def __init__(self) -> None:
        self.sending = False
        """Whether events may have left."""
        self.dropped = False
        self._lock = threading.Lock()
        self._handle: socket.socket | None = None

    def watch(self, connection: socket.socket) -> None:
        with self._lock:
            if self.dropped:
                raise ConnectionAbortedError
            self._handle = connection.dup()  # TLS takes the socket over, and the thread closes it.

    def end(self, *, drop: bool) -> None:
        with self._lock:
            self.dropped = drop
            if self._handle is not None:
                with self._handle, contextlib.suppress(OSError):
                    if drop and self.sending:  # Else the kernel would go on with a batch that is sent again.
                        self._handle.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _RESET_ON_CLOSE)
                    if drop:
                        self._handle.shutdown(socket.SHUT_RDWR)


class Transport:
    """Each method raises SendError if it fails, and drops its connection if it is cancelled."""

    def __init__(
        self, address: HostPort, tls: ClientTls | None, timeout: float, wait_for_close: bool
    ) -> None:
        self._address, self._tls, self._timeout, self._wait_for_close = address, tls, timeout, wait_for_close

    async def send_stream(self, data: bytes) -> None:
        """A close that comes late may be a load balancer's, which has given up looking for a backend.

        So a second, idle connection bears witness: such a balancer closes it after just as long.
        """
        witness = asyncio.create_task(self._witness()) if self._wait_for_close else None
        try:
            lasted = await self._run(lambda attempt: self._send_stream(attempt, data))
            if witness and lasted > _LATE_CLOSE_SECONDS:
                await asyncio.wait([witness], timeout=_LATE_CLOSE_SECONDS + _ALIKE_SECONDS)
                if witness.done() and abs(witness.result() - lasted) < _ALIKE_SECONDS:
                    reason = f"{self._address} closes every connection after {lasted:.0f}s, even an idle one"
                    advice = (
                        f"{CHECK_THE_BACKENDS}; if the receiver itself does so, set 'wait_for_close: false'"
                    )
                    raise SendError(Result(Outcome.RETRY, reason, advice, sign=FailureKind.UNSEEN))
        finally:
            if witness:
                witness.cancel()

    async def hangs_up(self, greeting: bytes, seconds: float) -> bool:
        """Whether the receiver ends a connection within `seconds`, on which it gets only `greeting`."""
        return await self._run(lambda attempt: self._hold(attempt, greeting, seconds)) < math.inf

    async def speaks_tls(self) -> bool:
        return await self._run(self._speaks_tls)

    async def send_datagrams(self, messages: list[bytes]) -> None:
        await self._run(lambda attempt: self._send_datagrams(attempt, messages))

    @cached_property
    def _context(self) -> ssl.SSLContext | None:
        return self._tls.context() if self._tls else None

    async def _run(self, transmit: Callable[[_Attempt], T]) -> T:
        attempt, failed = _Attempt(), True
        try:
            answer = await in_own_thread(lambda: transmit(attempt))
            failed = False
        except SettingError as error:  # The files of 'tls' have changed since they were checked.
            raise SendError(tls_failure(self._address, error)) from None
        except OSError as error:
            raise SendError(self._failure(error, attempt.sending)) from None
        finally:
            attempt.end(drop=failed)
        return answer

    def _failure(self, error: OSError, sending: bool) -> Result:
        if is_tls_fault(error):
            return tls_failure(self._address, error, in_handshake=not sending)
        sign = FailureKind.TIMEOUT if isinstance(error, TimeoutError) else FailureKind.NONE
        reason = f"cannot send to {self._address}: {error.strerror or error}"
        advice = "check that it is up and reachable; the relay keeps trying"
        if sending and isinstance(error, ConnectionError):
            scheme = "" if self._tls else ", and whether the port wants tls://"
            advice = f"check the receiver's log and 'framing'{scheme}; {CHECK_THE_BACKENDS}"
        return Result(Outcome.RETRY, reason, advice, sign=sign if sending else FailureKind.UNSEEN)

    async def _witness(self) -> float:
        await asyncio.sleep(_LATE_CLOSE_SECONDS)
        try:
            return await self._run(lambda attempt: self._hold(attempt, b"", self._timeout))
        except SendError:
            return math.inf

    @contextlib.contextmanager
    def _connect(self, attempt: _Attempt, context: ssl.SSLContext | None) -> Iterator[socket.socket]:
        with socket.create_connection(self._address, self._timeout) as connection:
            attempt.watch(connection)
            if context is None:
                yield connection
            else:
                name = (self._tls and self._tls.server_name) or self._address.host
                with context.wrap_socket(connection, server_hostname=name) as secured:
                    yield secured

    def _send_stream(self, attempt: _Attempt, data: bytes) -> float:
        """Return how long the connection lasted."""
        with self._connect(attempt, self._context) as connection:
            attempt.sending, start = True, time.monotonic()
            connection.sendall(data)
            if _closes_within(connection, _WATCH_SECONDS):
                raise ConnectionError("it closed the connection first")
            if not self._wait_for_close:
                with contextlib.suppress(OSError):
                    _close_in_order(connection, _WATCH_SECONDS)
            elif not _close_in_order(connection, self._timeout):
                reason = f"{self._address} did not close the connection within {self._timeout:g}s"
                advice = "check that it is reading; if it never closes, set 'wait_for_close: false'"
                raise SendError(Result(Outcome.RETRY, reason, advice, sign=FailureKind.TIMEOUT))
            return time.monotonic() - start

    def _hold(self, attempt: _Attempt, greeting: bytes, seconds: float) -> float:
        """Return after how long the receiver ended the connection: infinity if not within `seconds`."""
        with self._connect(attempt, self._context) as connection:
            start = time.monotonic()
            with contextlib.suppress(ConnectionError, ssl.SSLEOFError, ssl.SSLZeroReturnError):
                connection.sendall(greeting)
                if not _closes_within(connection, seconds):
                    with contextlib.suppress(OSError):
                        _close_in_order(connection, _WATCH_SECONDS)
                    return math.inf
            return time.monotonic() - start

    def _speaks_tls(self, attempt: _Attempt) -> bool:
        try:
            with self._connect(attempt, ClientTls(verify=False).context()):
                return True
        except OSError as error:
            return isinstance(error, ssl.SSLError) and "ALERT" in str(error)

    def _send_datagrams(self, attempt: _Attempt, messages: list[bytes]) -> None:
        """Nothing that reads a datagram can answer it, so no failure is ever an event's."""
        family, kind, _, _, address = min(socket.getaddrinfo(*self._address, type=socket.SOCK_DGRAM))
        with socket.socket(family, kind) as connection:
            connection.settimeout(self._timeout)
            connection.connect(address)
            for n, message in enumerate(messages, 1):
                if attempt.dropped:
                    return
                connection.send(message)
                if n % _BURST_DATAGRAMS == 0:
                    time.sleep(_BURST_PAUSE_SECONDS)
            _closes_within(connection, _WATCH_SECONDS)  # Raises if the host reports a closed port.


def _close_in_order(connection: socket.socket, seconds: float) -> bool:
    """End this side, and return whether the receiver then ends its own in time."""
    if isinstance(connection, ssl.SSLSocket):
        connection.settimeout(seconds)
        try:
            connection.unwrap()
        except TimeoutError:
            return False
        except (ssl.SSLEOFError, ssl.SSLZeroReturnError):
            pass  # Many receivers close without a close_notify of their own.
    connection.shutdown(socket.SHUT_WR)
    return _closes_within(connection, seconds)


def _closes_within(connection: socket.socket, seconds: float) -> bool:
    """Whether the receiver ends its side in time. A reset raises, as does a TLS alert on plain TCP."""
    deadline = time.monotonic() + seconds
    with contextlib.suppress(TimeoutError):
        while seconds > 0:
            connection.settimeout(seconds)
            if not (answer := connection.recv(4096)):
                return True
            if answer.startswith(TLS_ALERT):
                reason = "the receiver answers in TLS"
                raise SendError(Result(Outcome.MISCONFIGURED, reason, USE_TLS, sign=FailureKind.UNSEEN))
            seconds = deadline - time.monotonic()
    return False
