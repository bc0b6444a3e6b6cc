"""What all destinations over HTTP share: their settings, and how they make a request."""

import asyncio
import base64
import gzip
from collections.abc import Mapping
from typing import Literal, TypeVar

import msgspec
from multidict import CIMultiDict
from yarl import URL

from relay.config import DestinationSettings, Headers, Secret, SettingError, Text, Url
from relay.config.schema import ClientTls
from relay.config.values import remember_login
from relay.destinations.base import Destination
from relay.destinations.outcomes import SendError
from relay.destinations.replies import MAX_REPLY_BYTES as MAX_REPLY_BYTES
from relay.destinations.replies import Reply as Reply
from relay.destinations.replies import read_reply
from relay.destinations.tls import no_reply
from relay.network.errors import CHECK_THE_TOKEN_SERVICE, NetworkError, TlsError
from relay.network.http import HttpClient
from relay.network.proxies import proxy_for as proxy_for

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
        self._client = HttpClient(settings.tls.context, settings.timeout, settings.proxy, decompress=False)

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

        The configured `headers` and login are added, unless `own` is false, as for a signed request.
        """
        target, all_headers = URL(url), CIMultiDict(headers)
        if own:
            all_headers.update(self._login(target))
            all_headers.update(self.settings.headers)
        return await self._exchange(method, target, all_headers, body)

    async def post_to_token_service(self, url: str, form: bytes) -> Reply:
        """Without what is meant for the destination alone: `headers`, the login and `tls.server_name`."""
        headers = CIMultiDict({"Content-Type": "application/x-www-form-urlencoded"})
        return await self._exchange("POST", URL(url), headers, form, for_token=True)

    async def close(self) -> None:
        await self._client.close()

    async def _exchange(
        self, method: str, url: URL, headers: CIMultiDict[str], body: bytes | None, *, for_token: bool = False
    ) -> Reply:
        headers.setdefault("Accept-Encoding", "gzip")
        server_name = None if for_token else self.settings.tls.server_name
        try:
            async with self._client.request(method, url.with_user(None), headers, body, server_name) as reply:
                return await read_reply(reply, self._client.forwarder(url))
        except NetworkError as error:
            if for_token and isinstance(error, TlsError):
                error.advice = CHECK_THE_TOKEN_SERVICE
            raise SendError(no_reply(error)) from None

    def _login(self, target: URL) -> dict[str, str]:
        username, password = target.user, target.password
        if isinstance(self.settings, LoginSettings) and self.settings.username is not None:
            username, password = self.settings.username, self.settings.password
        if username is None and password is None:
            return {}
        pair = f"{username or ''}:{password or ''}".encode()
        return {"Authorization": f"Basic {base64.b64encode(pair).decode()}"}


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
