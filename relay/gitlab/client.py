"""Requests to GitLab's REST and GraphQL APIs.

Every address is built from `api.url`. No redirect is followed, and a `Link` gives only the position of the
next page, so the token goes to no other host.
"""

import asyncio
import re
import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self, TypeVar
from urllib.parse import parse_qsl, quote

import msgspec
from multidict import MultiMapping
from yarl import URL

from relay import metrics
from relay.config.schema import GitlabApi
from relay.events import Json
from relay.events.jsontext import parse_leniently
from relay.gitlab import pace
from relay.gitlab.errors import GitlabError, UnknownFieldError
from relay.network.errors import CHECK_THE_SERVER, NetworkError
from relay.network.http import HttpClient
from relay.network.proxies import blame_proxy
from relay.secrets import scrub
from relay.status.wording import sentence

_MOST_BYTES = 256 * 1024 * 1024
_EXCERPT_BYTES = 4096
_RETRY_SECONDS = (0.5, 2.0)
_MOST_REFUSALS = 10
_LONGEST_IMPATIENT_SECONDS = 20.0
_NEXT = re.compile(r'<([^>]*)>\s*;\s*rel="?next\b')
_ADVICE = {
    401: "The token is wrong, has expired or was revoked. Put a new one in its place.",
    403: "The token needs the scope read_api, and GitLab needs Premium or Ultimate.",
    404: "Check api.url and api.group, and that the token's user is a member.",
    407: "Check the login in api.proxy.",
    429: "Give the relay a user of its own, or raise api.every.",
}

T = TypeVar("T")
Position = dict[str, str]
"""The parameters that lead to a page. Empty for the first."""


@dataclass(frozen=True)
class ApiReply:
    what: str
    status: int
    headers: MultiMapping[str]
    body: bytes

    def read(self, kind: type[T]) -> T:
        try:
            return msgspec.convert(parse_leniently(self.body), kind)
        except (ValueError, RecursionError):
            text = f"The reply to {self.what} is not what GitLab's API sends."
            raise GitlabError(text, "Check api.url, and any proxy or sign-in page before it.") from None

    def next_page(self, position: Position) -> Position | None:
        """None after the last page."""
        if found := _NEXT.search(",".join(self.headers.getall("Link", ()))):
            query = dict(parse_qsl(found[1].partition("?")[2]))
            key = "cursor" if "cursor" in query else "page"
            following: Position = {key: query[key]} if key in query else position
        elif page := self.headers.get("X-Next-Page"):
            following = {"page": page}
        else:
            return None
        if following == position:
            text = f"The reply to {self.what} says that there is a next page, but not where."
            raise GitlabError(text, "Check that no proxy rewrites the query or the Link header.")
        return following


class Client:
    """Unless it is `patient`, it fails rather than wait long for a rate limit."""

    def __init__(self, source: str, api: GitlabApi, *, patient: bool = False) -> None:
        self.source, self.api, self._patient = source, api, patient
        self.pace = pace.RateLimiter(pace.GROUP_A_MINUTE if api.group else pace.INSTANCE_A_MINUTE)
        self._base = re.sub(r"(/api(/v4|/graphql)?)?/*$", "", str(URL(api.url)))
        self._http = HttpClient(api.tls.context, api.timeout, api.proxy, prefix="api.")
        self._clock: tuple[float, float] | None = None

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def close(self) -> None:
        await self._http.close()

    def now_ms(self) -> int:
        """GitLab's time as of its latest reply, never ahead of it and about a second behind at most."""
        stated, heard = self._clock or (time.time(), time.monotonic())
        return int((stated + time.monotonic() - heard) * 1000)

    async def get(self, path: str, query: Mapping[str, str] | None = None, *, retry: bool = True) -> ApiReply:
        retries, most = (_RETRY_SECONDS, _MOST_REFUSALS) if retry else ((), 1)
        return await self._request("GET", f"v4/{path}", query, retries=retries, most_refusals=most)

    async def touch(self, path: str) -> None:
        """One GET for its effect. Little of the reply is read."""
        await self._request("GET", f"v4/{path}", whole=False)

    async def graphql(self, query: str, variables: Mapping[str, Json]) -> dict[str, Any]:
        """A mutation is not tried again if no reply comes, since it may have happened."""
        retries = () if query.startswith("mutation") else _RETRY_SECONDS
        body = msgspec.json.encode({"query": query, "variables": variables})
        answer = (await self._request("POST", "graphql", body=body, retries=retries)).read(_Answer)
        for error in answer.errors:
            if error.extensions.get("code") == "undefinedField":
                raise UnknownFieldError(str(error.extensions.get("fieldName")))
        if answer.errors or answer.data is None:
            said = _excerpt("; ".join(error.message for error in answer.errors))
            advice = "Use the token of a group Owner or an administrator. A change needs the scope api."
            raise GitlabError(f"GitLab's GraphQL API refused: {said}.", advice)
        return answer.data

    async def _request(
        self,
        method: str,
        path: str,
        query: Mapping[str, str] | None = None,
        *,
        body: bytes | None = None,
        retries: tuple[float, ...] = (),
        most_refusals: int = _MOST_REFUSALS,
        whole: bool = True,
    ) -> ApiReply:
        url = URL(f"{self._base}/api/{path}", encoded=True).with_query(query)
        pauses, refusals = list(retries), 0
        while True:
            if not self._patient and self.pace.held_for > _LONGEST_IMPATIENT_SECONDS:
                raise GitlabError("GitLab's rate limit is used up.", _ADVICE[429], status=429, passing=True)
            await self.pace.turn()
            try:
                reply = await self._send(method, url, body, whole)
                if reply.status != 200:
                    raise _refusal(reply, self._http.forwarder(url))
            except GitlabError as error:
                limited = error.status == 429
                metrics.GITLAB_REQUESTS.labels(self.source, "limited" if limited else "failed").inc()
                refusals += limited
                if limited and refusals < most_refusals:
                    continue
                if limited or not (error.passing and pauses):
                    raise
                await asyncio.sleep(pauses.pop(0))
            else:
                metrics.GITLAB_REQUESTS.labels(self.source, "answered").inc()
                return reply

    async def _send(self, method: str, url: URL, body: bytes | None, whole: bool) -> ApiReply:
        api = self.api
        if body is None:
            headers = {"PRIVATE-TOKEN": api.token}
        else:
            headers = {"Authorization": f"Bearer {api.token}", "Content-Type": "application/json"}
        try:
            async with self._http.request(method, url, headers, body, api.tls.server_name) as response:
                if stated := pace.http_time(response.headers.get("Date")):
                    self._clock = stated, time.monotonic()
                self.pace.hear(response.status, response.headers)
                most = _MOST_BYTES if whole and response.status == 200 else _EXCERPT_BYTES
                data = bytearray()
                while len(data) < most and (chunk := await response.content.readany()):
                    data += chunk
                return ApiReply(f"{method} {url.path}", response.status, response.headers, bytes(data))
        except NetworkError as error:
            text = sentence(_excerpt(error.reason, 400))
            advice = (
                "check that GitLab is up, and api.url" if error.advice == CHECK_THE_SERVER else error.advice
            )
            raise GitlabError(text, sentence(advice), passing=error.passing) from None


class _Complaint(msgspec.Struct):
    message: str = ""
    extensions: dict[str, Any] = {}


class _Answer(msgspec.Struct):
    data: dict[str, Any] | None = None
    errors: list[_Complaint] = []


def escaped(path: str) -> str:
    """A group's or a project's path as one segment of an address."""
    return quote(path, safe="").replace(".", "%2E")


def _excerpt(text: str, most: int = 200) -> str:
    return " ".join(scrub(text).split())[:most].rstrip(".")


def _refusal(reply: ApiReply, proxy: str | None) -> GitlabError:
    status, said = reply.status, ""
    try:
        fields = reply.read(dict[str, Any])
        words = next(filter(None, map(fields.get, ("error_description", "message", "error", "errors"))), "")
        said = f": {_excerpt(str(words))}" if words else ""
    except GitlabError:
        pass  # A page of HTML says no more than its status.
    passing = status in (408, 429) or status >= 500
    if 300 <= status < 400:
        advice = "The relay follows no redirect. Put the final address in api.url, and use current paths."
    else:
        advice = _ADVICE.get(status, "Check that GitLab is up and healthy." if passing else "Check api.url.")
    source, advice = blame_proxy(proxy, status, reply.headers, advice, "api.")
    text = f"GitLab answered {reply.what} with {status}{said}."
    if source:
        text = f"{reply.what} got {status}{source}{said}."
    return GitlabError(text, sentence(advice), status=status, passing=passing)
