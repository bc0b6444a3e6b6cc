"""Syslog messages as in RFC 5424, over RELP, TCP, TLS or UDP."""

import contextlib
import re
import socket
from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, Literal, NamedTuple
from urllib.parse import urlsplit

from relay.config import Batch, DestinationSettings, SettingError
from relay.config.errors import did_you_mean
from relay.config.schema import ClientTls
from relay.config.values import HostPort, Scalar
from relay.destinations.base import Destination, Record
from relay.destinations.outcomes import DELIVERED, Probe, Result
from relay.destinations.settings import EventSize
from relay.destinations.syslog.transport import CHECK_THE_BACKENDS, USE_TLS, Transport
from relay.events import Event
from relay.events.times import rfc3339
from relay.formats import Severity, classify

if TYPE_CHECKING:
    from relay.destinations.relp import RelpClient

_PORTS = {"tcp": 514, "tls": 6514, "udp": 514, "relp": 2514, "relp+tls": 2514}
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
_BLANK_LINES = b"\n" * 5  # As long as the header of a TLS record.
_REFUSAL_SECONDS = 1.0
_HOLD_SECONDS = 4.0  # By default, HAProxy tries a backend that refuses for three seconds.


class _Target(NamedTuple):
    scheme: str
    address: HostPort

    @property
    def is_secure(self) -> bool:
        return self.scheme.endswith("tls")

    @property
    def is_relp(self) -> bool:
        return self.scheme.startswith("relp")


def _target(text: str) -> _Target:
    with contextlib.suppress(ValueError):
        url = urlsplit(text.strip())
        if url.scheme in _PORTS and url.hostname and url.port != 0 and url.path in ("", "/"):
            return _Target(url.scheme, HostPort(url.hostname, url.port or _PORTS[url.scheme]))
    raise ValueError(
        "is not an address such as relp+tls://host:2514, relp://host:2514,"
        " tls://host:6514, tcp://host:514 or udp://host:514"
    )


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
        if not self.url.is_secure and self.tls != ClientTls():
            raise SettingError("tls", "has no effect unless 'url' starts with tls:// or relp+tls://")
        if self.url.scheme == "udp" and (self.max_event_bytes or 0) > _LARGEST_DATAGRAM_BYTES:
            raise SettingError("max_event_bytes", f"can be at most {_LARGEST_DATAGRAM_BYTES} over UDP")

    def warnings(self) -> dict[str, str]:
        found = super().warnings()
        if self.url.is_relp and self.framing != "octet":
            found["framing"] = "has no effect with RELP, which has its own frames: remove it"
        if self.url.is_relp and not self.wait_for_close:
            found["wait_for_close"] = "has no effect with RELP, which waits for each answer: remove it"
        return found


class SyslogDestination(Destination[SyslogSettings]):
    Settings = SyslogSettings

    def __init__(self, name: str, settings: SyslogSettings) -> None:
        super().__init__(name, settings)
        self._scheme, self._address = settings.url
        tls = settings.tls if settings.url.is_secure else None
        self._transport = Transport(self._address, tls, settings.timeout, settings.wait_for_close)
        self._relp: RelpClient | None = None
        if settings.url.is_relp:
            from relay.destinations import relp

            self._relp = relp.RelpClient(self._address, tls, settings.timeout)
        self._limit = settings.max_event_bytes or (
            _DATAGRAM_BYTES if self._scheme == "udp" else _STREAM_BYTES
        )
        self._origin = f"{settings.hostname or _header_field(socket.gethostname(), 255)} {settings.app_name}"

    def encode(self, event: Event) -> bytes:
        priority = self.settings.facility * 8 + _SEVERITIES[classify(event.type, event.fields()).severity]
        message_id = _header_field(event.type, _MSGID_CHARACTERS)
        header = f"<{priority}>1 {rfc3339(event.created_ms())} {self._origin} - {message_id} - ".encode()
        return header + self.formatter.render(event, self._limit - len(header))

    async def send(self, records: Sequence[Record]) -> Result | list[Result]:
        messages = [record.data for record in records]
        if self._relp:
            return await self._relp.send(messages)
        if self._scheme == "udp":
            await self._transport.send_datagrams(messages)
        elif self.settings.framing == "octet":
            await self._transport.send_stream(b"".join([b"%d %b" % (len(each), each) for each in messages]))
        else:
            await self._transport.send_stream(b"\n".join([*messages, b""]))
        return DELIVERED

    async def probe(self) -> Probe:
        if self._relp:
            return await self._relp.probe()
        if self._scheme == "udp":
            await self._transport.send_datagrams([])
            return Probe(
                "unknown", f"cannot tell whether anything listens at {self._address}: UDP has no reply"
            )
        # In this order, since a port that speaks TLS may fail the later steps too.
        if self._scheme == "tcp" and await self._wants_tls():
            return Probe("failed", f"{self._address} takes no plain TCP; {USE_TLS}")
        if await self._transport.hangs_up(b"", min(_HOLD_SECONDS, self.settings.timeout)):
            return Probe("failed", f"{self._address} takes a connection and drops it; {CHECK_THE_BACKENDS}")
        await self._transport.send_stream(b"")
        proved = f"{self._address} keeps a {self._scheme.upper()} connection open"
        return Probe("ok", f"{proved}; syslog has no reply, so only a search can show that events arrive")

    async def _wants_tls(self) -> bool:
        """A plain receiver would store a TLS greeting, so only one that refuses blank lines gets it."""
        refuses = await self._transport.hangs_up(_BLANK_LINES, min(_REFUSAL_SECONDS, self.settings.timeout))
        return refuses and await self._transport.speaks_tls()


def _header_field(text: str, longest: int) -> str:
    return _NOT_IN_HEADER.sub("_", text[:longest]) or "-"
