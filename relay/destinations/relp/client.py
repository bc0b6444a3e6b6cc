"""Sends batches over RELP, and says what became of each message.

Each batch has a session of its own. So no connection goes stale behind a firewall, and a load balancer
can choose a backend for each batch.
"""

import asyncio
import contextlib
import re
import ssl
from collections.abc import AsyncIterator, Sequence

from msgspec.structs import replace

from relay.config import SettingError
from relay.config.schema import ClientTls
from relay.config.values import HostPort
from relay.destinations.outcomes import DELIVERED, FailureKind, Outcome, Probe, Result, SendError
from relay.destinations.relp.frames import Frame, NotRelpError
from relay.destinations.relp.session import RelpSession
from relay.destinations.syslog.transport import CHECK_THE_BACKENDS, TLS_ALERT
from relay.destinations.tls import tls_failure
from relay.network.errors import is_tls_fault

_TAKES_SYSLOG = re.compile(rb"^commands=(.*,)?syslog(,|\s*$)", re.MULTILINE)
_SOFTWARE = re.compile(rb"^relp_software=([\w.-]{1,40})(?:,([\w.-]{1,20}))?", re.MULTILINE)
_CHECK_THE_PORT = "check that this port is a RELP input, such as rsyslog's imrelp"
_CHECK_THE_LOG = "check the receiver's log, and that its size limit is at least 'max_event_bytes'"
_KEEPS_TRYING = "check that it is up and reachable; the relay keeps trying"


class RelpClient:
    def __init__(self, address: HostPort, tls: ClientTls | None, timeout: float) -> None:
        self._address, self._tls, self._timeout = address, tls, timeout
        self._context: ssl.SSLContext | None = None

    async def send(self, messages: Sequence[bytes]) -> Result | list[Result]:
        """A message is delivered only if its own answer says 200. Raises SendError if no session opens."""
        results: dict[int, Result] = {}
        async with self._session() as (session, _):
            try:
                async for position, answer in session.exchange(b"syslog", messages):
                    results[position] = DELIVERED if answer.is_ok else self._refusal(answer)
            except (OSError, NotRelpError) as error:
                failure = self._broken(error)
                if not results:  # The break may have taken answers with it, so the engine has to search.
                    return failure
                # A receiver reads in order, so the first message without an answer is the likely cause.
                behind = replace(failure, sign=FailureKind.UNSEEN)
                for position in range(len(messages)):
                    if position not in results:
                        results[position], failure = failure, behind
            else:
                await session.close()
        if all(result is DELIVERED for result in results.values()):
            return DELIVERED
        return [results[position] for position in range(len(messages))]

    async def probe(self) -> Probe:
        async with self._session() as (session, offers):
            await session.close()
        found = _SOFTWARE.search(offers)
        software = f" ({b' '.join(filter(None, found.groups())).decode()})" if found else ""
        return Probe("ok", f"{self._address}{software} opens a RELP session and takes syslog messages")

    @contextlib.asynccontextmanager
    async def _session(self) -> AsyncIterator[tuple[RelpSession, bytes]]:
        """An open session, and the receiver's offers."""
        reader, writer = await self._connect()
        try:
            session = RelpSession(reader, writer, self._timeout)
            try:
                answer = await session.open()
            except (OSError, NotRelpError) as error:
                raise SendError(replace(self._not_opened(error), sign=FailureKind.UNSEEN)) from None
            if not (answer.is_ok and _TAKES_SYSLOG.search(answer.data)):
                reason, reply = f"{self._address} refuses a RELP session for syslog", _text(answer.data)
                advice = "check the receiver's log and its RELP input"
                raise SendError(Result(Outcome.MISCONFIGURED, reason, advice, reply, sign=FailureKind.UNSEEN))
            yield session, answer.data
        finally:
            writer.transport.abort()

    async def _connect(self) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
        if self._tls and self._context is None:
            try:
                self._context = await asyncio.to_thread(self._tls.context)
            except (OSError, SettingError) as error:
                raise SendError(tls_failure(self._address, error)) from None
        writer, advice = None, _KEEPS_TRYING
        try:
            async with asyncio.timeout(self._timeout):
                reader, writer = await asyncio.open_connection(*self._address)
                if self._tls and self._context:
                    advice = f"check that this port speaks TLS; {CHECK_THE_BACKENDS}"
                    name = self._tls.server_name or self._address.host
                    await writer.start_tls(self._context, server_hostname=name)
        except BaseException as error:
            if writer:
                writer.transport.abort()
            if not isinstance(error, OSError):
                raise
            if is_tls_fault(error):
                raise SendError(tls_failure(self._address, error)) from None
            step = "no TLS handshake with" if writer else "cannot connect to"
            reason = f"{step} {self._address}: {self._cause(error)}"
            raise SendError(Result(Outcome.RETRY, reason, advice, sign=FailureKind.UNSEEN)) from None
        return reader, writer

    def _not_opened(self, error: OSError | NotRelpError) -> Result:
        if isinstance(error, NotRelpError):
            if error.received.startswith(TLS_ALERT):
                advice = "this port speaks TLS: start 'url' with relp+tls://"
                return Result(Outcome.MISCONFIGURED, "the receiver answers in TLS", advice)
            reason = f"{self._address} does not answer in RELP"
            return Result(Outcome.MISCONFIGURED, reason, _CHECK_THE_PORT, _text(error.received))
        if is_tls_fault(error):
            return tls_failure(self._address, error)
        also = (
            "that it accepts the certificate in 'tls.cert'" if self._tls else "whether it wants relp+tls://"
        )
        advice = f"{_CHECK_THE_PORT}, and {also}; {CHECK_THE_BACKENDS}"
        return Result(Outcome.RETRY, f"no RELP session with {self._address}: {self._cause(error)}", advice)

    def _broken(self, error: OSError | NotRelpError) -> Result:
        if isinstance(error, NotRelpError):
            reason = f"an answer that is not RELP from {self._address}"
            return Result(Outcome.RETRY, reason, _CHECK_THE_LOG, _text(error.received))
        reason = f"no acknowledgement from {self._address}: {self._cause(error)}"
        if isinstance(error, TimeoutError):
            advice = "check that it is not overloaded, and that its queue is not full"
            return Result(Outcome.RETRY, reason, advice, sign=FailureKind.TIMEOUT)
        return Result(Outcome.RETRY, reason, _CHECK_THE_LOG)

    def _refusal(self, answer: Frame) -> Result:
        """RELP has one code for every error, so an answer does not say whose fault it is."""
        return Result(Outcome.RETRY, f"refused by {self._address}", _CHECK_THE_LOG, _text(answer.data))

    def _cause(self, error: OSError) -> str:
        if isinstance(error, TimeoutError):
            return f"no answer within {self._timeout:g}s"
        if isinstance(error, ConnectionRefusedError):
            return "Connection refused"
        if isinstance(error, ConnectionError | ssl.SSLEOFError | ssl.SSLZeroReturnError):
            return "it closed the connection"
        return error.strerror or str(error)


def _text(data: bytes) -> str:
    return "".join([each if each.isprintable() else " " for each in data.decode(errors="replace")])
