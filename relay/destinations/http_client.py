"""What all destinations over HTTP share: the client, its limits, and what it means if no reply comes."""

import asyncio
import base64
import gzip
import ssl
import urllib.request
from collections.abc import Mapping
from types import SimpleNamespace
from typing import Literal, TypeVar

import aiohttp
import msgspec
from multidict import CIMultiDict
from yarl import URL

from relay import __version__
from relay.config import DestinationSettings, Headers, Secret, SettingError, Text, Url
from relay.config.schema import ClientTls
from relay.config.values import remember_login
from relay.destinations.base import Destination
from relay.destinations.outcomes import FailureKind, Outcome, Result, SendError, is_passing
from relay.destinations.replies import MAX_REPLY_BYTES as MAX_REPLY_BYTES
from relay.destinations.replies import Reply as Reply
from relay.destinations.replies import read_reply
from relay.destinations.tls import refuses_certificate, tls_failure
from relay.logs import describe

_HEADER_BYTES, _MOST_HEADERS = 256 * 1024, 1000  # Of a reply. aiohttp's own limits would refuse some 2xx.
_COMPRESS_IN_THREAD_BYTES = 64 * 1024


class WebSettings(DestinationSettings, kw_only=True, frozen=True):
    headers: Headers = msgspec.field(default_factory=dict)
    compression: Literal["none", "gzip"] = "none"
    tls: ClientTls = ClientTls()
    proxy: Url | None = None
    """Without it, HTTPS_PROXY, HTTP_PROXY and NO_PROXY apply."""


class LoginSettings(WebSettings, kw_only=True, frozen=True):
    """For destinations that take HTTP Basic authentication."""

    username: Text | None = None
    password: Secret | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.password is not None and self.username is None:
            raise SettingError("password", "needs 'username' too")
        if self.username is not None:
            remember_login(self.username, self.password or "")


W = TypeVar("W", bound=WebSettings)


class WebDestination(Destination[W]):
    """Has its own connections, follows no redirect and keeps no cookie."""

    def __init__(self, name: str, settings: W) -> None:
        super().__init__(name, settings)
        self._session: aiohttp.ClientSession | None = None
        self._context: ssl.SSLContext | None = None
        self._proxies: dict[str | None, str | None] = {}

    async def post(self, url: str, body: bytes, headers: Mapping[str, str]) -> Reply:
        """Send `body` to the destination, compressed as configured."""
        if body and self.settings.compression == "gzip":
            headers = {**headers, "Content-Encoding": "gzip"}
            body = await compress(body)
        return await self.request("POST", url, headers, body)

    async def request(
        self,
        method: str,
        url: str | URL,
        headers: Mapping[str, str],
        body: bytes | None = None,
        *,
        own: bool = True,
    ) -> Reply:
        """One request; raises SendError if no reply comes.

        The configured `headers` and login are added, unless `own` is false, as for a token service.
        """
        target = URL(url)
        all_headers = CIMultiDict(
            {"User-Agent": f"gitlab-audit-relay/{__version__}", "Accept-Encoding": "gzip"}
        )
        all_headers.update(headers)
        if own:
            all_headers.update(self._login(target))
            all_headers.update(self.settings.headers)
        proxy = self._proxy(target)
        if self._context is None and (target.scheme == "https" or (proxy or "").startswith("https:")):
            # Reading the system's CAs takes tens of milliseconds.
            try:
                context = await asyncio.to_thread(self.settings.tls.context)
            except (OSError, SettingError) as error:
                raise SendError(tls_failure(f"{target.host}:{target.port}", error)) from None
            self._context = self._context or context
        progress = SimpleNamespace(connecting=False)
        try:
            async with self._connect().request(
                method,
                target.with_user(None),
                data=body and aiohttp.BytesPayload(body),
                headers=all_headers,
                allow_redirects=False,
                proxy=proxy,
                ssl=self._context or True,
                trace_request_ctx=progress,
            ) as response:
                return await read_reply(response)
        except (aiohttp.ClientError, OSError) as error:
            raise SendError(self._no_reply(target, error, progress.connecting)) from None

    async def close(self) -> None:
        if self._session is not None:
            await self._session.close()
            self._session = None

    def _login(self, target: URL) -> dict[str, str]:
        username, password = target.user, target.password
        if isinstance(self.settings, LoginSettings) and self.settings.username is not None:
            username, password = self.settings.username, self.settings.password
        if username is None and password is None:
            return {}
        pair = f"{username or ''}:{password or ''}".encode()
        return {"Authorization": f"Basic {base64.b64encode(pair).decode()}"}

    def _connect(self) -> aiohttp.ClientSession:
        if self._session is None:
            self._session = aiohttp.ClientSession(
                connector=aiohttp.TCPConnector(limit=0),
                timeout=aiohttp.ClientTimeout(total=self.settings.timeout),
                cookie_jar=aiohttp.DummyCookieJar(),
                trace_configs=[_watch_connecting()],
                auto_decompress=False,
                max_line_size=_HEADER_BYTES,
                max_field_size=_HEADER_BYTES,
                max_headers=_MOST_HEADERS,
            )
        return self._session

    def _proxy(self, target: URL) -> str | None:
        # aiohttp's trust_env would look this up in a thread for every request, and read ~/.netrc as well.
        if target.host not in self._proxies:
            self._proxies[target.host] = proxy_for(target, self.settings.proxy)
        return self._proxies[target.host]

    def _no_reply(self, target: URL, error: Exception, connecting: bool) -> Result:
        """Names only the host, since the rest of a URL may be a secret."""
        host = f"{target.host}:{target.port}"
        unseen = connecting or isinstance(error, aiohttp.ClientConnectorError | aiohttp.InvalidURL)
        sign = FailureKind.UNSEEN if unseen else FailureKind.NONE
        if isinstance(error, aiohttp.ClientSSLError | ssl.SSLError) or refuses_certificate(error):
            cause = getattr(error, "certificate_error", None) or getattr(error, "os_error", error)
            return tls_failure(host, cause, in_handshake=unseen)
        if isinstance(error, aiohttp.ClientHttpProxyError):
            outcome = Outcome.RETRY if is_passing(error.status) else Outcome.MISCONFIGURED
            return Result(
                outcome, f"the proxy answered HTTP {error.status}", "check 'proxy'", sign=FailureKind.UNSEEN
            )
        if isinstance(error, aiohttp.ClientResponseError | aiohttp.InvalidURL):
            advice = "check the scheme and the port of the address"
            return Result(Outcome.MISCONFIGURED, f"{host} does not answer in HTTP", advice, sign=sign)
        if isinstance(error, TimeoutError):
            missing = "connection to" if unseen else "reply from"
            reason, sign = (
                f"no {missing} {host} within {self.settings.timeout:g}s",
                sign or FailureKind.TIMEOUT,
            )
        elif isinstance(error, aiohttp.ClientConnectorError):
            reason = (
                f"cannot connect to {error.host}:{error.port}: {error.os_error.strerror or error.os_error}"
            )
        else:
            cause = describe(error).replace(str(target.with_user(None)), host)
            reason = f"the connection to {host} broke: {cause}"
        advice = "check that it is up and reachable; the relay keeps trying"
        return Result(Outcome.RETRY, reason, advice, sign=sign)


def proxy_for(target: URL, configured: str | None) -> str | None:
    bypass = urllib.request.proxy_bypass(f"{target.host}:{target.port}")
    proxy = configured or (None if bypass else urllib.request.getproxies().get(target.scheme))
    return f"http://{proxy}" if proxy and "://" not in proxy else proxy  # As curl reads host:3128.


def _watch_connecting() -> aiohttp.TraceConfig:
    """Notes whether a request is still at DNS, the proxy or the handshake, which a timeout does not tell."""

    async def note(_: aiohttp.ClientSession, context: SimpleNamespace, step: object) -> None:
        context.trace_request_ctx.connecting = isinstance(step, aiohttp.TraceConnectionCreateStartParams)

    trace = aiohttp.TraceConfig()
    trace.on_connection_create_start.append(note)
    trace.on_connection_create_end.append(note)
    return trace


def endpoint(url: str, path: str) -> str:
    """The full endpoint, whether `url` is a base URL, ends in a part of `path`, or ends in all of it."""
    base = URL(url)
    have = base.raw_path.rstrip("/")
    parts = path.strip("/").split("/")
    shared = next((n for n in range(len(parts), 0, -1) if have.endswith("/" + "/".join(parts[:n]))), 0)
    return str(base.with_path("/".join([have, *parts[shared:]]), encoded=True, keep_query=True))


async def compress(body: bytes) -> bytes:
    """gzip that depends on `body` alone, so that a retry sends the same bytes."""
    if len(body) < _COMPRESS_IN_THREAD_BYTES:
        return gzip.compress(body, 3, mtime=0)
    return await asyncio.to_thread(gzip.compress, body, 3, mtime=0)
