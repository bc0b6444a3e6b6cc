"""Access tokens and other credentials that expire: fetched on first use, and renewed before their end."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Mapping
from typing import Any, Generic, NamedTuple, TypeVar
from urllib.parse import urlencode

from msgspec.structs import replace

from relay import secrets
from relay.destinations.http_client import Reply, WebDestination
from relay.destinations.outcomes import FailureKind, Outcome, SendError
from relay.logs import log

_RENEW_EARLY_SECONDS = 300
_ASSUMED_LIFETIME_SECONDS = 600
_EARLY_WAIT_SECONDS, _EARLY_PAUSE_SECONDS = 5.0, 30.0

T = TypeVar("T")


class Expiring(NamedTuple, Generic[T]):
    value: T
    seconds: float = _ASSUMED_LIFETIME_SECONDS


class Renewed(Generic[T]):
    """A credential of the destination `name`. No failure of `fetch` is ever an event's."""

    def __init__(self, name: str, fetch: Callable[[], Awaitable[Expiring[T]]]) -> None:
        self._name, self._fetch = name, fetch
        self._value: T | None = None
        self._renew_at = self._expires_at = 0.0
        self._one_fetch = asyncio.Lock()
        self._failure: SendError | None = None

    async def get(self, refused: T | None = None) -> T:
        if self._value == refused:
            self._renew_at = self._expires_at = 0.0
        if not self._one_fetch.locked() or time.monotonic() >= self._expires_at:
            earlier = self._failure
            async with self._one_fetch:
                if self._renew_at <= time.monotonic() < self._expires_at:
                    await self._renew_early()
                elif time.monotonic() >= self._expires_at:
                    await self._renew_now(earlier)
        assert self._value is not None
        return self._value

    def renew_soon(self) -> None:
        """For a refusal that may have another cause: this one stays in use unless a new one can be had."""
        self._renew_at = 0.0

    async def _renew_now(self, earlier: SendError | None) -> None:
        """All who waited during a fetch share its failure. Else the last would wait for several timeouts."""
        if self._failure is earlier:
            try:
                return await self._renew()
            except SendError as error:
                self._failure = error
        assert self._failure is not None
        raise SendError(replace(self._failure.result, sign=FailureKind.UNSEEN))

    async def _renew_early(self) -> None:
        """The token is still valid, so a token service that fails or hangs must not stop the sending."""
        try:
            async with asyncio.timeout(min(_EARLY_WAIT_SECONDS, (self._expires_at - time.monotonic()) / 2)):
                await self._renew()
        except (SendError, TimeoutError) as error:
            cause = str(error) or "no reply in time"
            log.warning("token_renewal_failed", destination=self._name, reason=cause)
            self._renew_at = time.monotonic() + _EARLY_PAUSE_SECONDS

    async def _renew(self) -> None:
        self._value, lifetime = await self._fetch()
        self._expires_at = time.monotonic() + lifetime
        self._renew_at = time.monotonic() + max(lifetime - _RENEW_EARLY_SECONDS, lifetime / 2)


class BearerToken:
    def __init__(self, name: str, fetch: Callable[[], Awaitable[Expiring[str]]]) -> None:
        self._token = Renewed(name, fetch)

    async def authorize(self, call: Callable[[dict[str, str]], Awaitable[Reply]]) -> Reply:
        """Make `call` with the headers for a JSON request, and after a 401 once more with a new token."""
        token = await self._token.get()
        reply = await call(_headers(token))
        if reply.status == 401:
            reply = await call(_headers(await self._token.get(refused=token)))
        return reply


class AccessToken(BearerToken):
    """`grant` makes the form for the token service at `url`. `advice` names the settings behind it."""

    def __init__(
        self,
        destination: WebDestination[Any],
        url: str,
        grant: Callable[[], Awaitable[Mapping[str, str]]],
        advice: str,
    ) -> None:
        super().__init__(destination.name, self._fetch)
        self._destination, self._url, self._grant, self._advice = destination, url, grant, advice

    async def _fetch(self) -> Expiring[str]:
        form = urlencode(await self._grant()).encode()
        reply = await self._destination.post_to_token_service(self._url, form)
        answer = reply.fields()
        token = answer.get("access_token")
        if reply.status != 200 or not isinstance(token, str) or not token:
            raise self._failure(reply)
        seconds = str(answer.get("expires_in"))
        return Expiring(token, int(seconds)) if seconds.isdecimal() else Expiring(token)

    def _failure(self, reply: Reply) -> SendError:
        """Never SPLIT: a 400 from the token service says nothing about the events."""
        reason = f"no access token: HTTP {reply.status}"
        if reply.status == 200:  # Not quoted, since a broken reply may hold a part of a token.
            reply = Reply(reply.status, reply.headers, b"", reply.whole)
        if reply.classify().outcome is Outcome.RETRY:
            advice = "the token service is busy or failing; the relay keeps trying"
            return SendError(reply.result(Outcome.RETRY, advice, reason))
        return SendError(reply.result(Outcome.MISCONFIGURED, self._advice, reason))


def is_about_the_identity(reply: Reply) -> bool:
    """A 401 or 403 in the vendor's own form, which no event can cause. A web firewall's has another form."""
    return reply.status in (401, 403) and type(reply.fields().get("error")) is dict


def _headers(token: str) -> dict[str, str]:
    secrets.remember(token, temporary=True)  # Each time, since newer secrets may have pushed it out.
    return {"Authorization": f"Bearer {token}", "Content-Type": "application/json"}
