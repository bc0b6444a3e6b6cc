"""Syslog messages as in RFC 5424, over TCP, TLS or UDP.

Syslog has no acknowledgement, and a write to a connection that is already dead succeeds. So each batch
has a connection of its own, and counts as delivered only when the receiver closes after the relay has.
A receiver that goes away with data unread resets the connection instead, and the batch is sent again.
"""

import contextlib
import re
import socket
import ssl
import time
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Annotated, Literal, NamedTuple
from urllib.parse import urlsplit

from relay.config import Batch, DestinationSettings, SettingError
from relay.config.errors import did_you_mean
from relay.config.schema import ClientTls
from relay.config.values import HostPort, Scalar
from relay.destinations.base import Destination, Record
from relay.destinations.outcomes import DELIVERED, Outcome, Probe, Result, SendError
from relay.destinations.settings import EventSize
from relay.destinations.threads import in_own_thread
from relay.events import Event
from relay.events.times import rfc3339
from relay.formats import Severity, classify

_PORTS = {"tcp": 514, "tls": 6514, "udp": 514}
_FACILITIES = {"user": 1, "daemon": 3, "auth": 4, "authpriv": 10, "audit": 13, "alert": 14} | {
    f"local{n}": 16 + n for n in range(8)
}
_SEVERITIES = {
    Severity.INFORMATIONAL: 6,
    Severity.LOW: 6,
    Severity.MEDIUM: 5,
    Severity.HIGH: 4,
    Severity.CRITICAL: 2,
}
_NOT_IN_HEADER = re.compile("[^!-~]")
_MSGID_CHARACTERS = 32
_STREAM_BYTES = 8000  # Within rsyslog's default.
_DATAGRAM_BYTES, _LARGEST_DATAGRAM_BYTES = 2048, 65_000
_WATCH_SECONDS = 0.1
# UDP has no flow control, and a whole batch at once would overrun the receiver's socket buffer.
_BURST_DATAGRAMS, _BURST_PAUSE_SECONDS = 10, 0.005


class _Target(NamedTuple):
    scheme: str
    address: HostPort


def _target(text: str) -> _Target:
    with contextlib.suppress(ValueError):
        url = urlsplit(text.strip())
        if url.scheme in _PORTS and url.hostname and url.port != 0 and url.path in ("", "/"):
            return _Target(url.scheme, HostPort(url.hostname, url.port or _PORTS[url.scheme]))
    raise ValueError("is not an address such as tls://host:6514, tcp://host:514 or udp://host:514")


def _facility(text: str) -> int:
    if text not in _FACILITIES:
        raise ValueError(f"unknown facility '{text}'{did_you_mean(text, _FACILITIES)}")
    return _FACILITIES[text]


class SyslogSettings(DestinationSettings, kw_only=True, frozen=True):
    url: Annotated[_Target, Scalar(_target)]
    framing: Literal["octet", "newline"] = "octet"
    facility: Annotated[int, Scalar(_facility)] = _FACILITIES["audit"]
    hostname: str | None = None
    app_name: str = "gitlab-audit"
    max_event_bytes: EventSize | None = None
    wait_for_close: bool = True
    tls: ClientTls = ClientTls()
    batch: Batch = Batch(max_wait=0.5)

    def __post_init__(self) -> None:
        super().__post_init__()
        for key, value, longest in (("hostname", self.hostname, 255), ("app_name", self.app_name, 48)):
            if value is not None and not re.fullmatch(f"[!-~]{{1,{longest}}}", value):
                raise SettingError(key, f"must be 1 to {longest} ASCII characters without spaces")
        if self.url.scheme != "tls" and self.tls != ClientTls():
            raise SettingError("tls", "has no effect unless 'url' starts with tls://")
        if self.url.scheme == "udp" and (self.max_event_bytes or 0) > _LARGEST_DATAGRAM_BYTES:
            raise SettingError("max_event_bytes", f"can be at most {_LARGEST_DATAGRAM_BYTES} over UDP")


class SyslogDestination(Destination[SyslogSettings]):
    Settings = SyslogSettings

    def __init__(self, name: str, settings: SyslogSettings) -> None:
        super().__init__(name, settings)
        self._scheme, self._address = settings.url
        self._limit = settings.max_event_bytes or (
            _DATAGRAM_BYTES if self._scheme == "udp" else _STREAM_BYTES
        )
        self._origin = f"{settings.hostname or _header_field(socket.gethostname(), 255)} {settings.app_name}"

    def encode(self, event: Event) -> bytes:
        priority = self.settings.facility * 8 + _SEVERITIES[classify(event.type, event.fields()).severity]
        message_id = _header_field(event.type, _MSGID_CHARACTERS)
        header = f"<{priority}>1 {rfc3339(event.created_ms())} {self._origin} - {message_id} - ".encode()
        return header + self.formatter.render(event, self._limit - len(header))

    async def send(self, records: Sequence[Record]) -> Result:
        transmit = self._send_datagrams if self._scheme == "udp" else self._send_stream
        await self._attempt(lambda: transmit([record.data for record in records]))
        return DELIVERED

    async def probe(self) -> Probe:
        if self._scheme == "udp":
            await self._attempt(lambda: self._send_datagrams([]))
            return Probe(
                "unknown", f"cannot tell whether anything listens at {self._address}: UDP has no reply"
            )
        await self._attempt(lambda: self._send_stream([]))
        return Probe("ok", f"{self._address} takes a {self._scheme.upper()} connection")

    @cached_property
    def _context(self) -> ssl.SSLContext:
        return self.settings.tls.context()

    async def _attempt(self, transmit: Callable[[], None]) -> None:
        try:
            await in_own_thread(transmit)
        except OSError as error:
            if isinstance(error, ssl.SSLError) and not isinstance(
                error, ssl.SSLEOFError | ssl.SSLZeroReturnError
            ):
                advice = "check the server's certificate, 'tls.ca' and the client certificate"
                result = Result(Outcome.MISCONFIGURED, f"TLS with {self._address} failed: {error}", advice)
            else:
                advice = "check that it is up and reachable; the relay keeps trying"
                result = Result(
                    Outcome.RETRY, f"cannot send to {self._address}: {error.strerror or error}", advice
                )
            raise SendError(result) from None

    def _send_stream(self, messages: list[bytes]) -> None:
        if self.settings.framing == "octet":
            data = b"".join([b"%d %b" % (len(message), message) for message in messages])
        else:
            data = b"\n".join([*messages, b""])
        with contextlib.ExitStack() as stack:
            connection = stack.enter_context(socket.create_connection(self._address, self.settings.timeout))
            if self._scheme == "tls":
                secured = self._context.wrap_socket(connection, server_hostname=self._address.host)
                connection = stack.enter_context(secured)
            connection.sendall(data)
            if _closes_within(connection, _WATCH_SECONDS):
                raise ConnectionError("it closed the connection first")
            if not self.settings.wait_for_close:
                with contextlib.suppress(OSError):
                    _close_in_order(connection, _WATCH_SECONDS)
            elif not _close_in_order(connection, self.settings.timeout):
                reason = f"{self._address} did not close the connection within {self.settings.timeout:g}s"
                advice = "check that it is reading; if it never closes, set 'wait_for_close: false'"
                raise SendError(Result(Outcome.RETRY, reason, advice))

    def _send_datagrams(self, messages: list[bytes]) -> None:
        family, kind, _, _, address = min(socket.getaddrinfo(*self._address, type=socket.SOCK_DGRAM))
        with socket.socket(family, kind) as connection:
            connection.settimeout(self.settings.timeout)
            connection.connect(address)
            for n, message in enumerate(messages, 1):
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
    """Whether the receiver ends its side in time. A reset raises, and whatever it says is ignored."""
    deadline = time.monotonic() + seconds
    with contextlib.suppress(TimeoutError):
        while seconds > 0:
            connection.settimeout(seconds)
            if not connection.recv(4096):
                return True
            seconds = deadline - time.monotonic()
    return False


def _header_field(text: str, longest: int) -> str:
    return _NOT_IN_HEADER.sub("_", text[:longest]) or "-"
