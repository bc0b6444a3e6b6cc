"""Reads a span of GitLab's saved events, and keeps its place so that an interrupted run resumes.

The span is read in stretches of 30 days, oldest first. Within a stretch, a few lists are read side by side,
a page at a time. The place is stored only after the page's events are.

A list that fails while GitLab itself answers is left `unread`, whatever the failure, and the others go on.
"""

import asyncio
import time
from collections import deque
from collections.abc import Awaitable, Callable

import msgspec

from relay.events.times import rfc3339
from relay.gitlab import access, saved
from relay.gitlab.access import Scope
from relay.gitlab.client import Client, Position
from relay.gitlab.errors import GitlabError, RoleError
from relay.gitlab.ingest import Ingester
from relay.gitlab.saved import Saved
from relay.notices import Level, Problem
from relay.operations.throttle import Progress
from relay.status.wording import count
from relay.store import Store
from relay.store.gitlab import identity

_STRETCH_MS = 30 * 86_400_000
_SIDE_BY_SIDE = 4
_MOST_NAMED = 5
_KEEP_SECONDS = 5.0
"""Pages without events are stored only this often, since a place with many unread lists is large."""
_OF_A_STALE_CURSOR = (400, 405, 422, 500)


class Unread(msgspec.Struct):
    """A group's or project's list that failed. The next stretch tries it again."""

    path: str
    since_ms: int
    cause: str
    status: int = 0


class Cursor(msgspec.Struct, kw_only=True):
    """How far a run has got. It is a stored format."""

    subject: str
    """The address and the group. A place is of no use for another."""
    since_ms: int
    before_ms: int
    at_ms: int
    """All before it has been read, except `unread`."""
    stretch_end_ms: int = 0
    """0 between stretches."""
    begun: tuple[str, int] | None = None
    """The last scope that this stretch has begun."""
    reading: dict[str, Position] = {}
    """By endpoint: those that are begun and not finished."""
    unread: dict[str, Unread] = {}
    lists: int = 0
    """How many there are, read or not."""
    found: int = 0
    added: int = 0
    gone: int = 0
    """Lists that were deleted before their turn."""
    counted: tuple[int, int, int] = (0, 0, 0)
    """Those three as they were before this stretch."""

    def finish_stretch(self) -> None:
        self.at_ms, self.counted = self.stretch_end_ms, (self.found, self.added, self.gone)
        self.restart_stretch()

    def restart_stretch(self) -> None:
        self.stretch_end_ms, self.begun, self.reading = 0, None, {}
        self.found, self.added, self.gone = self.counted


def subject_of(client: Client) -> str:
    return identity.subject_of(client.api)


def describe_unread(place: Cursor) -> list[Problem]:
    """One finding for each cure."""
    by_advice: dict[str, list[Unread]] = {}
    for endpoint, one in place.unread.items():
        if one.status == 200:
            advice = "Leave the token's user no role there but Security Manager."
        elif one.status != 403:
            advice = "GitLab answers other requests, so look for this one in its logs and your proxy's."
        elif endpoint.startswith("projects/"):
            advice = (
                'Turn on "Security and compliance" in the project, under Settings > General > Visibility. '
                "If it is on, check the token's access there."
            )
        else:
            advice = "Check the token's access there, and that GitLab has Premium or Ultimate."
        by_advice.setdefault(advice, []).append(one)
    level: Level = "failing" if len(place.unread) == place.lists else "warning"
    found = []
    for advice, unread in by_advice.items():
        first, *_ = unread = sorted(unread, key=lambda one: (one.since_ms, one.path))
        paths = ", ".join(one.path for one in unread[:_MOST_NAMED])
        if len(unread) > _MOST_NAMED:
            paths += f" and {count(len(unread) - _MOST_NAMED, 'other')}"
        text = f"The events of {paths} are unread since {rfc3339(first.since_ms)}. {first.cause}"
        found.append(Problem("gitlab_unread", level, text, advice))
    return found


class Backfill:
    def __init__(
        self,
        store: Store,
        client: Client,
        place: Cursor,
        keep: Callable[[], Awaitable[None]],
        progress: Progress,
        *,
        dry_run: bool = False,
    ) -> None:
        """`keep` stores `place`, which this changes as it goes."""
        self._client, self._place, self._keep, self._progress = client, place, keep, progress
        since_ms = min([place.at_ms, *(one.since_ms for one in place.unread.values())])
        self._taker = Ingester(store, client.source, since_ms, progress, dry_run=dry_run)
        self._caught_up_ms: dict[Scope, int] = {}
        self._hidden: set[Scope] = set()

    async def run(self, allowed: access.Access) -> None:
        """`allowed` is fresh from `check_role`. Raises GitlabError, StoreError."""
        place, resumed, unread = self._place, self._place.reading, dict(self._place.unread)
        try:
            scopes = await access.list_scopes(self._client, allowed)
            self._hidden = await access.list_hidden(self._client, allowed)
            await self._taker.begin()
            while place.at_ms < place.before_ms:
                place.stretch_end_ms = place.stretch_end_ms or min(place.at_ms + _STRETCH_MS, place.before_ms)
                await self._read_stretch(scopes)
                if allowed.group:  # Had the role been lowered meanwhile, no reply would have said so.
                    await access.check_role(self._client)
                if place.unread:  # A 404 alone does not show that a project is gone: a proxy may send it.
                    scopes = await access.list_scopes(self._client, allowed)
                    for endpoint in place.unread.keys() - {scope.endpoint for scope in scopes}:
                        del place.unread[endpoint]
                        place.gone += 1
                place.finish_stretch()
                await self._keep()
        except GitlabError as error:
            # A cursor from before an upgrade of GitLab would fail for ever.
            is_stale = (
                error.status in _OF_A_STALE_CURSOR and any(resumed.values()) and place.reading is resumed
            )
            if is_stale or isinstance(error, RoleError):
                place.restart_stretch()
                place.unread |= unread
                await self._keep()
            raise

    async def _read_stretch(self, scopes: list[Scope]) -> None:
        place, keep_at = self._place, 0.0
        place.lists, self._caught_up_ms = len(scopes), {}
        waiting = deque(s for s in scopes if place.begun is None or (s.kind, s.id) > place.begun)
        reading = {
            scope: place.reading[scope.endpoint] for scope in scopes if scope.endpoint in place.reading
        }
        while waiting or reading:
            begun = place.begun
            while waiting and len(reading) < _SIDE_BY_SIDE:
                scope = waiting.popleft()
                reading[scope], begun = {}, (scope.kind, scope.id)
            pages = await asyncio.gather(
                *(self._page(*one) for one in reading.items()), return_exceptions=True
            )
            await self._raise_unless_of_one_list([page for page in pages if isinstance(page, BaseException)])
            events = [event for page in pages if not isinstance(page, BaseException) for event in page[0]]
            added = await self._taker.take(events)
            for scope, page in zip(list(reading), pages, strict=True):
                del reading[scope]
                if isinstance(page, BaseException):
                    assert isinstance(page, GitlabError)
                    place.unread[scope.endpoint] = Unread(
                        scope.path, self._since_ms(scope), page.text, page.status
                    )
                elif page[1] is not None:
                    reading[scope] = page[1]
                elif (before_ms := self._span(scope)[1]) < place.stretch_end_ms:
                    self._caught_up_ms[scope], reading[scope] = before_ms, {}
                else:
                    place.unread.pop(scope.endpoint, None)
            # A catch-up that is interrupted starts over, so its cursor would be of another span.
            place.reading = {
                scope.endpoint: {} if self._since_ms(scope) + _STRETCH_MS < place.stretch_end_ms else at
                for scope, at in reading.items()
            }
            place.begun, place.found, place.added = begun, place.found + len(events), place.added + added
            if events or time.monotonic() > keep_at:
                await self._keep()
                keep_at = time.monotonic() + _KEEP_SECONDS
            self._show(1 - (len(waiting) + len(reading)) / len(scopes) if len(scopes) > 1 else None, events)

    async def _raise_unless_of_one_list(self, errors: list[BaseException]) -> None:
        """An outage or a revoked token stops the run at its page. So does the instance's only list."""
        for error in errors:
            if not isinstance(error, GitlabError) or self._client.api.group is None:
                raise error
        if errors:
            await self._client.get("user")

    async def _page(self, scope: Scope, position: Position) -> tuple[list[Saved], Position | None]:
        if scope in self._hidden:
            raise GitlabError("GitLab would hide others' events from the token's role there.", "", status=200)
        # Each try delays the other lists: by `api.timeout` if it hangs, or by the pause that a 429 asks for.
        retry = bool(position) or scope.endpoint not in self._place.unread
        return await saved.read_page(self._client, scope, *self._span(scope), position, retry=retry)

    def _span(self, scope: Scope) -> tuple[int, int]:
        """A list that was unread starts where it was left, and catches up 30 days at a time."""
        since_ms = self._caught_up_ms.get(scope, self._since_ms(scope))
        return since_ms, min(since_ms + _STRETCH_MS, self._place.stretch_end_ms)

    def _since_ms(self, scope: Scope) -> int:
        if not scope.kind:  # The instance's list also has what was left unread while `api.group` was set.
            return min([self._place.at_ms, *(one.since_ms for one in self._place.unread.values())])
        unread = self._place.unread.get(scope.endpoint)
        return min(unread.since_ms, self._place.at_ms) if unread else self._place.at_ms

    def _show(self, part: float | None, events: list[Saved]) -> None:
        """Without a `part` of the lists, there is one, which runs from its newest event back."""
        place = self._place
        length = place.stretch_end_ms - place.at_ms
        if part is None:
            part = (place.stretch_end_ms - events[-1].created_ms) / length if events else 1
        done_ms = place.at_ms + part * length - place.since_ms
        self._progress.fraction = done_ms / max(place.before_ms - place.since_ms, 1)
        self._progress.events = place.found
