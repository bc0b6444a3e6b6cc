"""Asks GitLab whether it still streams to the relay, and whether the token will go on working."""

from collections.abc import Collection
from datetime import UTC, datetime

from relay.gitlab import access, streams
from relay.gitlab.client import Client
from relay.store.gitlab.checks import CheckFinding as CheckFinding
from relay.store.gitlab.checks import Level as Level
from relay.store.gitlab.checks import Reason as Reason

_EXPIRY_DAYS = 14
_RECONNECT = "`relay gitlab connect --url URL`"


async def check_token(client: Client) -> list[CheckFinding]:
    token = await access.describe_token(client)
    if token is None:
        return []
    found = []
    if token.expires_at:
        soon = (token.expires_at - datetime.now(UTC).date()).days <= _EXPIRY_DAYS
        advice = "Put a new one in its place. Polling then resumes where it was." if soon else ""
        text = f"api.token expires on {token.expires_at}."
        found.append(CheckFinding("token", "warning" if soon else "ok", text, advice))
    if "api" in token.scopes:
        advice = "The scope read_api is enough, except for `relay gitlab connect`."
        found.append(CheckFinding("token", "note", "api.token can write to GitLab.", advice))
    return found


async def check_stream(client: Client, tokens: Collection[str]) -> list[CheckFinding]:
    allowed = await access.check_role(client) if client.api.group else None
    if allowed and not allowed.sees_streams:
        text = "The streaming destination is not checked, since GitLab shows it only to an Owner."
        return [
            CheckFinding(
                "destination", "note", text, "" if client.api.canary else "Set api.canary to test the stream."
            )
        ]
    group = allowed.group if allowed else None
    top = group.full_path.partition("/")[0] if group else None
    ours = [one for one in await streams.list_streams(client, top, tokens) if one.has_one_of(tokens)]
    active = [one for one in ours if one.active]
    loss = "Until then only saved events are fetched, and the others are lost."
    if not ours:
        whose = f"the group {top}" if top else "the instance"
        text = f"No streaming destination of {whose} has one of the source's tokens."
        return [
            CheckFinding("destination", "failing", text, f"Set it up in GitLab, or with {_RECONNECT}. {loss}")
        ]
    if not active:
        text = f"GitLab's streaming destination {ours[0].label} is deactivated."
        return [
            CheckFinding(
                "destination", "failing", text, f"Activate it in GitLab, or with {_RECONNECT}. {loss}"
            )
        ]
    found = [CheckFinding("destination", "ok", f"GitLab streams to {one.label}.") for one in active]
    if all(one.filters for one in active):
        advice = (
            "Remove the filters in GitLab, and filter with the relay's routes instead. "
            "Until then, the other saved events are fetched and count as missed."
        )
        for one in active:
            text = f"GitLab's streaming destination {one.label} gets only {one.filters}."
            found.append(CheckFinding("filters", "warning", text, advice))
    return found
