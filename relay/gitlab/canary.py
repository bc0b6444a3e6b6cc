"""Causes one harmless audit event, a download of a small project, and times its way through the stream."""

import asyncio
import time

from relay.events import Event
from relay.events.times import now_ms
from relay.gitlab import access, ingest
from relay.gitlab.client import Client, escaped
from relay.gitlab.errors import GitlabError
from relay.notices import Problem
from relay.status.wording import duration
from relay.store import Store, read_counters
from relay.store.gitlab import seen_events

WAIT_SECONDS = 60.0
_TYPES = ("repository_download_operation", "public_repository_download_operation")
_LOOK_SECONDS = 0.2
_CLOCK_SLACK_MS = 1000


def is_from(event: Event, project: str) -> bool:
    """Anyone's download will do: the event carries nothing that the caller could choose."""
    if event.type not in _TYPES:
        return False
    fields = event.fields()
    return project.lower() in (str(fields.get(key)).lower() for key in ("entity_path", "target_details"))


async def fly(store: Store, client: Client, project: str, seconds: float) -> tuple[Problem, float | None]:
    """The finding, and the seconds until the ingress had the event. Raises GitlabError, StoreError."""
    await store.find_shards()
    before = seen_events.tally(await read_counters(store), client.source)
    number = await _find(client, project)
    earliest_ms = client.now_ms() - _CLOCK_SLACK_MS
    asked_ms = now_ms()
    try:
        await client.touch(f"projects/{number}/repository/archive.zip")
    except GitlabError as error:
        if error.status == 429:
            text = "The canary was not sent, since GitLab allows only five downloads a minute."
            return Problem("gitlab_canary", "warning", text, "Run `relay gitlab check` less often."), None
        if error.status not in (403, 404):
            raise
        advice = "The canary's repository needs a commit, and the token's user must be able to download it."
        raise GitlabError(error.text, advice) from None
    deadline = time.monotonic() + seconds
    while not _has_come(
        before, tally := seen_events.tally(await read_counters(store), client.source), earliest_ms
    ):
        if time.monotonic() > deadline:
            return await _missing(store, project, seconds), None
        await asyncio.sleep(_LOOK_SECONDS)
    took = max(tally.canary_received_ms - asked_ms, 0) / 1000
    return Problem("gitlab_canary", "ok", f"The canary arrived after {took:.2f}s."), took


def _has_come(before: seen_events.Tally, now: seen_events.Tally, earliest_ms: int) -> bool:
    """Each of the two times only grows, so a clock that was once ahead holds one of them still."""
    is_new = (
        now.canary_created_ms > before.canary_created_ms or now.canary_received_ms > before.canary_received_ms
    )
    return is_new and now.canary_created_ms >= earliest_ms


async def _find(client: Client, path: str) -> int:
    if not (reply := await access.get_unless([404], client, f"projects/{escaped(path)}")):
        advice = "Create it with one small file, or correct api.canary."
        raise GitlabError(f"GitLab shows no project {path} for the canary.", advice)
    project = reply.read(access.Project)
    if project.path_with_namespace.lower() != path.lower():
        raise GitlabError(f"The canary has moved to {project.path_with_namespace}.", "Correct api.canary.")
    group = await access.find_group(client)
    if group and group.full_path.partition("/")[0].lower() != path.partition("/")[0].lower():
        text = f"The canary {path} is outside {group.full_path}, whose stream it should test."
        raise GitlabError(text, "Name a project of that group in api.canary.")
    return project.id


async def _missing(store: Store, project: str, seconds: float) -> Problem:
    if await ingest.is_unrouted(store, now_ms() - int(seconds * 500)):
        text = "The canary cannot be timed, since requests wait to be routed and it may be among them."
        return Problem("gitlab_canary", "warning", text, "`relay status` says what holds them up.")
    text = f"The canary, a download of {project}, did not arrive by the stream within {duration(seconds)}."
    advice = (
        "In GitLab, check the streaming destination's URL and filters, and that GitLab may reach the "
        "ingress. Then check GitLab's licence, Silent Mode and Sidekiq queues."
    )
    return Problem("gitlab_canary", "failing", text, advice)
