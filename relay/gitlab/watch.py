"""Asks GitLab whether it still streams to the relay, and whether the token will go on working."""

from collections.abc import Collection
from datetime import UTC, datetime

from relay.gitlab import access, streams
from relay.gitlab.client import Client
from relay.notices import Problem

_EXPIRY_DAYS = 14
_RECONNECT = "`relay gitlab connect --url URL`"


async def check_token(client: Client) -> list[Problem]:
    token = await access.describe_token(client)
    if token is None:
        return []
    found = []
    if token.expires_at:
        soon = (token.expires_at - datetime.now(UTC).date()).days <= _EXPIRY_DAYS
        advice = "Put a new one in its place. Polling then resumes where it was." if soon else ""
        text = f"api.token expires on {token.expires_at}."
        found.append(Problem("gitlab_token", "warning" if soon else "ok", text, advice))
    if "api" in token.scopes:
        advice = "The scope read_api is enough, except for `relay gitlab connect`."
        found.append(Problem("gitlab_token", "note", "api.token can write to GitLab.", advice))
    return found


async def check_stream(client: Client, tokens: Collection[str]) -> list[Problem]:
    allowed = await access.check_role(client) if client.api.group else None
    if allowed and not allowed.sees_streams:
        text = "The streaming destination is not checked, since GitLab shows it only to an Owner."
        advice = "" if client.api.canary else "Set api.canary to test the stream."
        return [Problem("gitlab_destination", "note", text, advice)]
    group = allowed.group if allowed else None
    top = group.full_path.partition("/")[0] if group else None
    ours = [one for one in await streams.list_streams(client, top, tokens) if one.has_one_of(tokens)]
    active = [one for one in ours if one.active]
    loss = "Until then only saved events are fetched, and the others are lost."
    if not ours:
        whose = f"the group {top}" if top else "the instance"
        text = f"No streaming destination of {whose} has one of the source's tokens."
        advice = f"Set it up in GitLab, or with {_RECONNECT}. {loss}"
        return [Problem("gitlab_destination", "failing", text, advice)]
    if not active:
        text = f"GitLab's streaming destination {ours[0].label} is deactivated."
        advice = f"Activate it in GitLab, or with {_RECONNECT}. {loss}"
        return [Problem("gitlab_destination", "failing", text, advice)]
    found = [Problem("gitlab_destination", "ok", f"GitLab streams to {one.label}.") for one in active]
    if all(one.filters for one in active):
        advice = (
            "Remove the filters in GitLab, and filter with the relay's routes instead. "
            "Until then, the other saved events are fetched and count as missed."
        )
        for one in active:
            text = f"GitLab's streaming destination {one.label} gets only {one.filters}."
            found.append(Problem("gitlab_filters", "warning", text, advice))
    return found
