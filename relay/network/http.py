"""The HTTP client of destinations, token services, GitLab and the commands."""

import asyncio
import ssl
import time
from collections import Counter
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import asynccontextmanager
from types import SimpleNamespace
from typing import Self

import aiohttp
from multidict import CIMultiDict
from yarl import URL

from relay import __version__
from relay.config import SettingError
from relay.logs import describe
from relay.network import errors
from relay.network.errors import NetworkError
from relay.network.proxies import host_and_port, proxy_for

LIFETIME_SECONDS = 60.0
"""After this, a connection takes no new request, so that a name which has moved is followed."""
_HEADER_BYTES, _MOST_HEADERS = 256 * 1024, 1000  # Of a reply. aiohttp's own limits would refuse some 2xx.
_FROM_THE_RIGHT_SERVER = (400, 413, 422, 429)
"""Refusals of a request's content or pace. Any other may come from a server that the name has left."""

Trust = ssl.SSLContext | aiohttp.Fingerprint


class HttpClient:
    """Follows no redirect and keeps no cookie.

    A failure retires all its connections: requests in flight end, and later ones look up the name again.
    """

    def __init__(
        self,
        trust: Callable[[], Trust],
        timeout: float,
        proxy: str | None = None,
        *,
        prefix: str = "",
        direct: bool = False,
        only_silence: bool = False,
        decompress: bool = True,
    ) -> None:
        """`direct` ignores the environment's proxy. With `only_silence`, an upload may outlast `timeout`."""
        self._make_trust, self._timeout, self._proxy, self._prefix = trust, timeout, proxy, prefix
        self._direct, self._only_silence, self._decompress = direct, only_silence, decompress
        self._trust: Trust | None = None
        self._proxies: dict[tuple[object, ...], str | None] = {}
        self._session: aiohttp.ClientSession | None = None
        self._retire_at = 0.0
        self._in_flight = Counter[aiohttp.ClientSession]()
        """Has every open session."""

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def close(self) -> None:
        sessions, self._session = list(self._in_flight), None
        for session in sessions:
            await session.close()

    def forwarder(self, url: URL) -> str | None:
        """The proxy that reads a request for `url`, and may answer it. For TLS it only makes a tunnel."""
        return self._proxy_for(url) if url.scheme == "http" else None

    @asynccontextmanager
    async def request(
        self,
        method: str,
        url: URL,
        headers: Mapping[str, str],
        body: bytes | None = None,
        server_name: str | None = None,
    ) -> AsyncIterator[aiohttp.ClientResponse]:
        """Raises NetworkError, also if the connection fails while the caller reads the body."""
        proxy, all_headers = self._proxy_for(url), CIMultiDict(headers)
        all_headers.setdefault("User-Agent", f"gitlab-audit-relay/{__version__}")
        if self._trust is None and (url.scheme == "https" or (proxy or "").startswith("https:")):
            try:
                # Reading the system's CAs takes tens of milliseconds.
                trust = await asyncio.to_thread(self._make_trust)
            except (OSError, SettingError) as error:
                raise errors.tls_error(host_and_port(url), error, self._prefix) from None
            self._trust = self._trust or trust
        session, progress, failed = self._take_session(), SimpleNamespace(connecting=False), True
        try:
            async with session.request(
                method,
                url,
                data=body and aiohttp.BytesPayload(body),
                headers=all_headers,
                allow_redirects=False,
                proxy=proxy,
                ssl=self._trust or True,
                server_hostname=server_name if url.scheme == "https" else None,
                trace_request_ctx=progress,
            ) as response:
                yield response
                failed = response.status >= 300 and response.status not in _FROM_THE_RIGHT_SERVER
        except (aiohttp.ClientError, OSError) as error:
            raise self._explain(error, url, proxy, progress.connecting) from None
        finally:
            self._in_flight[session] -= 1
            if failed and session is self._session:
                self._session = None
            await self._close_retired()

    def _proxy_for(self, url: URL) -> str | None:
        # aiohttp's trust_env would look this up in a thread for every request, and read ~/.netrc as well.
        if (origin := (url.scheme, url.host, url.port)) not in self._proxies:
            self._proxies[origin] = None if self._direct else proxy_for(url, self._proxy)
        return self._proxies[origin]

    def _take_session(self) -> aiohttp.ClientSession:
        if self._session is None or time.monotonic() > self._retire_at:
            seconds, self._retire_at = self._timeout, time.monotonic() + LIFETIME_SECONDS
            silence = aiohttp.ClientTimeout(sock_connect=seconds, sock_read=seconds)
            self._session = aiohttp.ClientSession(
                connector=aiohttp.TCPConnector(limit=0),
                timeout=silence if self._only_silence else aiohttp.ClientTimeout(total=seconds),
                cookie_jar=aiohttp.DummyCookieJar(),
                trace_configs=[_watch_connecting()],
                auto_decompress=self._decompress,
                max_line_size=_HEADER_BYTES,
                max_field_size=_HEADER_BYTES,
                max_headers=_MOST_HEADERS,
            )
        self._in_flight[self._session] += 1
        return self._session

    async def _close_retired(self) -> None:
        idle = [each for each, count in self._in_flight.items() if not count and each is not self._session]
        for session in idle:
            if self._in_flight.pop(session, None) is not None:
                await session.close()

    def _explain(self, error: Exception, url: URL, proxy: str | None, connecting: bool) -> NetworkError:
        host, via, advice = host_and_port(url), host_and_port(proxy or ""), errors.CHECK_THE_SERVER
        sent = not (connecting or isinstance(error, aiohttp.ClientConnectorError | aiohttp.InvalidURL))
        if isinstance(error, aiohttp.ClientHttpProxyError):
            return errors.proxy_error(via, host, error.status, self._prefix)
        if proxy and not sent:
            advice = errors.proxy_advice(None, self._prefix)
        if proxy and isinstance(error, aiohttp.ClientConnectorError) and f"{error.host}:{error.port}" == via:
            peer = f"the proxy {via}"
        else:
            peer = f"{host} through the proxy {via}" if proxy else host
        if isinstance(error, aiohttp.ClientSSLError | ssl.SSLError) or errors.refuses_certificate(error):
            cause = getattr(error, "certificate_error", None) or getattr(error, "os_error", error)
            return errors.tls_error(peer, cause, self._prefix, sent=sent)
        if isinstance(error, aiohttp.ClientResponseError | aiohttp.InvalidURL):
            # Not quoted, since it would show the request's headers.
            advice = "check the scheme and the port of the address"
            return NetworkError(f"{peer} does not answer in HTTP", advice, passing=False, sent=sent)
        if isinstance(error, TimeoutError):
            reason = f"no {'reply from' if sent else 'connection to'} {peer} within {self._timeout:g}s"
            return NetworkError(reason, advice, passing=True, sent=sent, timed_out=True)
        if isinstance(error, aiohttp.ClientConnectorError):
            reason = f"cannot connect to {peer}: {error.os_error.strerror or error.os_error}"
        else:
            reason = f"the connection to {peer} broke: {describe(error).replace(str(url), host)}"
        return NetworkError(reason, advice, passing=True, sent=sent)


def _watch_connecting() -> aiohttp.TraceConfig:
    """Notes whether a request is still at DNS, the proxy or the handshake, which a timeout does not tell."""

    async def note(_: aiohttp.ClientSession, context: SimpleNamespace, step: object) -> None:
        context.trace_request_ctx.connecting = isinstance(step, aiohttp.TraceConnectionCreateStartParams)

    trace = aiohttp.TraceConfig()
    trace.on_connection_create_start.append(note)
    trace.on_connection_create_end.append(note)
    return trace
