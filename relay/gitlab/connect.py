"""Creates GitLab's streaming destination for a source, or brings it up to date."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import count

from yarl import URL

from relay.config.schema import ClientTls, GitlabApi
from relay.events import Json
from relay.gitlab import access, streams
from relay.gitlab.client import Client
from relay.gitlab.errors import GitlabError
from relay.gitlab.streams import Stream, shown
from relay.network.errors import NetworkError
from relay.network.http import HttpClient

_TOKEN_LENGTHS = range(16, 25)
_PROBE_SECONDS = 8.0
"""As long as GitLab waits."""


@dataclass
class ConnectPlan:
    group: str | None
    name: str
    existing: Stream | None
    arguments: dict[str, Json] = field(default_factory=dict)
    changes: list[str] = field(default_factory=list)
    """In words, for an existing destination."""

    @property
    def moves_a_live_stream(self) -> bool:
        live = self.existing is not None and self.existing.active
        return live and not self.arguments.keys().isdisjoint(("config", "secretToken"))


async def make_plan(client: Client, tokens: Sequence[str], url: str, name: str | None) -> ConnectPlan:
    """GitLab gets the last of `tokens`. Headers and filters stay as they are."""
    token = tokens[-1]
    if len(token) not in _TOKEN_LENGTHS:
        text = f"The source's last token has {len(token)} characters, and GitLab takes 16 to 24."
        raise GitlabError(
            text, "Add one that fits at the end of its tokens: `openssl rand -hex 12` makes one."
        )
    found = await access.find_group(client)
    group = found.full_path if found else None
    if group and "/" in group:
        text = f"{group} is a subgroup, and only a top-level group can stream."
        raise GitlabError(text, f"Set api.group to {group.partition('/')[0]}.")
    listed = await streams.list_streams(client, group, tokens)
    if (existing := _ours(listed, tokens, url)) is None:
        if await streams.is_legacy_only(client):
            text = "Before version 18.2, GitLab streams nothing to a destination that this command creates."
            advice = (
                "Add it in GitLab, under Audit events > Streams, and put its token in the source's tokens."
            )
            raise GitlabError(text, advice)
        taken = {one.name for one in listed}
        names = (f"relay-{client.source}"[:66] + (f"-{n}" if n > 1 else "") for n in count(1))
        name = name or next(one for one in names if one not in taken)
        arguments = {"category": "http", "name": name, "config": {"url": url}, "secretToken": token}
        return ConnectPlan(group, name, None, arguments | ({"groupPath": group} if group else {}))
    plan = ConnectPlan(group, existing.name, existing)
    old_url = shown(existing.url)
    for differs, key, value, words in (
        (existing.url != url, "config", existing.config | {"url": url}, f"the URL, from {old_url}"),
        (existing.token.strip() != token, "secretToken", token, "the token"),
        (not existing.active, "active", True, "its state, to active"),
        (name not in (None, existing.name), "name", name, f"the name, to '{name}'"),
    ):
        if differs:
            plan.arguments[key] = value
            plan.changes.append(words)
    if existing.legacy and plan.changes:
        text = f"The destination {existing.label} is of GitLab's legacy kind, which the relay cannot change."
        raise GitlabError(text, "Change it in GitLab. From 18.2, you can also delete it and run this again.")
    return plan


def _ours(listed: Sequence[Stream], tokens: Sequence[str], url: str) -> Stream | None:
    """The one with this URL, or else the one with a token of ours. Any other is someone else's."""
    with_token = [one for one in listed if one.has_one_of(tokens)]
    at_url = [one for one in listed if one.url == url]
    if not at_url and len(with_token) > 1:
        text = f"Several destinations have the source's tokens: {', '.join(one.label for one in with_token)}."
        raise GitlabError(text, "Give the URL of one of them, or delete the others in GitLab.")
    nearly = [one for one in listed if one.url.rstrip("/") == url.rstrip("/")]
    return next(iter(at_url + with_token + nearly), None)


async def carry_out(client: Client, plan: ConnectPlan) -> None:
    """One mutation, so the stream never has half of a change."""
    if plan.existing is None:
        await streams.change(client, plan.group, "Create", plan.arguments)
    elif plan.arguments:
        await streams.change(client, plan.group, "Update", {"id": plan.existing.id, **plan.arguments})


async def probe(url: str, token: str, api: GitlabApi) -> None:
    """Post an empty batch as GitLab would. Raises GitlabError, which is `passing` if no reply came."""
    # The ingress's certificate may be from a public CA, or from the same one as GitLab's.
    trust = partial(ClientTls().context, api.tls.ca)
    headers = {"X-Gitlab-Event-Streaming-Token": token}
    try:
        async with (
            HttpClient(trust, _PROBE_SECONDS) as client,
            client.request("POST", URL(url), headers, b"[]") as response,
        ):
            status = response.status
    except NetworkError as error:
        text = f"{shown(url)} cannot be reached from here: {error.reason}."
        raise GitlabError(
            text, "Check that the relay runs, and that GitLab can reach it.", passing=True
        ) from None
    if status == 401:
        text = f"The relay at {shown(url)} does not take the source's last token."
        raise GitlabError(text, "Wait until every ingress has loaded this configuration.")
    if status != 202:
        text = f"{shown(url)} answered an empty batch with {status}, where the relay answers 202."
        raise GitlabError(text, "Give the final URL, which ends in /logs: a redirect loses the event.")
