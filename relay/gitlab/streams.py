"""GitLab's streaming destinations, by GraphQL. Here they are streams: a destination is the relay's own."""

from collections.abc import Collection, Mapping
from typing import Any
from urllib.parse import urlsplit

import msgspec

from relay.events import Json
from relay.gitlab import access
from relay.gitlab.client import Client
from relay.gitlab.errors import GitlabError, UnknownFieldError

_NAMESPACE = "{ namespace { fullPath } }"
_SHARED = {"id": "id", "name": "name", "active": "active", "eventTypeFilters": "eventTypeFilters"}
_CURRENT = _SHARED | {
    "category": "category",
    "config": "config",
    "secretToken": "secretToken",
    "namespaceFilters": f"namespaceFilters {_NAMESPACE}",
}
_LEGACY = _SHARED | {
    "destinationUrl": "destinationUrl",
    "verificationToken": "verificationToken",
    "namespaceFilter": f"namespaceFilter {_NAMESPACE}",
}
_NEWER_FIELDS = ("name", "active", "eventTypeFilters", "namespaceFilters", "namespaceFilter")
_MOST_NAMED = 10
_LEAST_FOR_CURRENT = (18, 2)


class Stream(msgspec.Struct, kw_only=True):
    id: str
    name: str
    config: dict[str, Any]
    """Its `url` and `headers`. It may hold others' secrets, as does `token`."""
    token: str
    active: bool
    types: list[str]
    namespaces: list[str]
    legacy: bool

    @property
    def url(self) -> str:
        return str(self.config.get("url", ""))

    @property
    def label(self) -> str:
        return f"'{self.name}' ({shown(self.url)})"

    @property
    def filters(self) -> str:
        """Empty if it has none."""
        kinds = (("event types", self.types), ("namespaces", self.namespaces))
        return ", and ".join(f"the {kind} {_some(names)}" for kind, names in kinds if names)

    def has_one_of(self, tokens: Collection[str]) -> bool:
        return self.token.strip() in tokens


def shown(url: str) -> str:
    """Without a login or a query, which may be secrets."""
    try:
        parts = urlsplit(url)
    except ValueError:
        return "no URL"
    return f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}"


def _some(names: list[str]) -> str:
    rest = len(names) - _MOST_NAMED
    return ", ".join(sorted(names)[:_MOST_NAMED]) + (f" and {rest} more" if rest > 0 else "")


async def is_legacy_only(client: Client) -> bool:
    """From 16.11, GitLab took destinations of the current kind long before it streamed anything to them."""
    version = await access.find_version(client)
    return version is not None and version < _LEAST_FOR_CURRENT


async def list_streams(client: Client, group: str | None, tokens: Collection[str]) -> list[Stream]:
    """The HTTP streams of a top-level group, or of the instance.

    GitLab uses legacy ones only while none of the current kind is active, so only then are they listed.
    """
    if await is_legacy_only(client):
        return [_stream(node) for node in await _nodes(client, group, legacy=True)]
    try:
        nodes = await _nodes(client, group, legacy=False)
    except UnknownFieldError:
        return [_stream(node) for node in await _nodes(client, group, legacy=True)]
    current = [_stream(node) for node in nodes if node.get("category") == "http"]
    if any(node.get("active", True) for node in nodes) or any(one.has_one_of(tokens) for one in current):
        return current
    try:
        legacy = [_stream(node) for node in await _nodes(client, group, legacy=True)]
    except UnknownFieldError:
        return current
    return current + [one for one in legacy if one.url not in {other.url for other in current}]


async def _nodes(client: Client, group: str | None, *, legacy: bool) -> list[dict[str, Any]]:
    if group:
        name = "externalAuditEventDestinations" if legacy else "externalAuditEventStreamingDestinations"
    else:
        name = (
            "instanceExternalAuditEventDestinations" if legacy else "auditEventsInstanceStreamingDestinations"
        )
    fields, after = dict(_LEGACY if legacy else _CURRENT), None
    nodes: list[dict[str, Any]] = []
    while True:
        listing = f"{name}(after: $after) {{ nodes {{ {' '.join(fields.values())} }} {_PAGE_INFO} }}"
        query = f"query($after: String) {{ {listing} }}"
        if group:
            query = f"query($after: String, $path: ID!) {{ group(fullPath: $path) {{ {listing} }} }}"
        try:
            data = await client.graphql(query, {"after": after} | ({"path": group} if group else {}))
        except UnknownFieldError as error:
            if error.field not in _NEWER_FIELDS or not fields.pop(error.field, None):
                raise
            continue
        found = ((data.get("group") or {}) if group else data).get(name)
        if found is None:
            whose = f"the group {group}" if group else "the instance"
            advice = "Streaming needs Ultimate, and an Owner's or administrator's token."
            advice += " With Premium, leave out the source's tokens, so that it only polls."
            raise GitlabError(f"GitLab does not show the streaming destinations of {whose}.", advice)
        try:
            page = msgspec.convert(found, _Page)
        except ValueError:
            text = "GitLab's list of streaming destinations cannot be read."
            raise GitlabError(text, "Check api.url.") from None
        nodes += filter(None, page.nodes)
        if not page.page_info.has_next_page or page.page_info.end_cursor in (None, after):
            return nodes
        after = page.page_info.end_cursor


_PAGE_INFO = "pageInfo { hasNextPage endCursor }"


class _PageInfo(msgspec.Struct, rename="camel"):
    has_next_page: bool = False
    end_cursor: str | None = None


class _Page(msgspec.Struct, rename="camel"):
    nodes: list[dict[str, Any] | None]
    page_info: _PageInfo = msgspec.field(default_factory=_PageInfo)


def _stream(node: Mapping[str, Any]) -> Stream:
    legacy = "destinationUrl" in node
    filters = [node.get("namespaceFilter")] if legacy else node.get("namespaceFilters") or []
    return Stream(
        id=node["id"],
        name=node.get("name") or "unnamed",
        config={"url": node["destinationUrl"]} if legacy else node.get("config") or {},
        token=node.get("verificationToken" if legacy else "secretToken") or "",
        active=node.get("active") is not False,
        types=node.get("eventTypeFilters") or [],
        namespaces=[(one.get("namespace") or {}).get("fullPath", "(hidden)") for one in filters if one],
        legacy=legacy,
    )


async def change(client: Client, group: str | None, verb: str, arguments: Mapping[str, Json]) -> None:
    """`verb` is Create or Update."""
    owner = "Group" if group else "Instance"
    name = f"{owner.lower()}AuditEventStreamingDestinations{verb}"
    kind = f"{owner}AuditEventStreamingDestinations{verb}Input"
    query = f"mutation($input: {kind}!) {{ {name}(input: $input) {{ errors }} }}"
    result = (await client.graphql(query, {"input": arguments})).get(name)
    if errors := ["it gave no result"] if result is None else result.get("errors"):
        said = "; ".join(map(str, errors)).rstrip(".")
        raise GitlabError(
            f"GitLab refused to {verb.lower()} the destination: {said}.", "Nothing was changed."
        )
