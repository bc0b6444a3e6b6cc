"""Search and tail: events from the history."""

import asyncio
import re
from collections.abc import AsyncIterator, Callable

from relay.errors import BadRequestError, ConflictError
from relay.events.times import rfc3339
from relay.search.filters import Filter
from relay.search.list_states import read_states
from relay.search.views import HistoryView, StatesView
from relay.status import wording
from relay.store import Store, StoreError
from relay.store.queues import history, maintenance

_POLL_SECONDS = 0.25


def require_history(store: Store) -> None:
    if not store.config.queue.history:
        raise ConflictError("no history is kept, since queue.history is 0")


async def gaps(store: Store, scan: history.Scan, since_ms: int) -> list[str]:
    """Why a scan from `since_ms` may lack events. A time of 0 asks for whatever there is."""
    found = []
    start_ms = await maintenance.history_start_ms(store)
    if start_ms is None:
        found.append("the history is empty")
    elif 0 < since_ms < start_ms:
        found.append(f"the history starts at {rfc3339(start_ms)}, later than asked ({rfc3339(since_ms)})")
    if scan.unreadable:
        found.append(f"{wording.count(scan.unreadable)} in damaged packs could not be read")
    if scan.outrun:
        found.append("the oldest part of the history was trimmed before it could be read")
    return found


def position(before: str) -> tuple[int, int]:
    if not (found := re.fullmatch("([0-9]{1,16})-([0-9]{1,20})", before)):
        raise BadRequestError(f"'{before}' is not the `next` of an earlier reply")
    return int(found[1]), int(found[2])


class Search:
    def __init__(self, store: Store, wanted: Filter, before: str | None = None) -> None:
        require_history(store)
        self._store, self._wanted = store, wanted
        self._scan = history.Scan(store, wanted, position(before) if before else None)
        self._about_states: list[str] = []
        self.next: str | None = None
        """If `newest` has left some out, the `before` that goes on. A time would not do: many share one."""

    async def newest(self, limit: int) -> tuple[list[HistoryView], bool]:
        """Newest first, and whether there are more."""
        found, more = await self._newest(limit)
        return [HistoryView.of(recorded) for recorded in found], more

    async def newest_with_states(self, limit: int) -> tuple[list[StatesView], bool]:
        """As `newest`, with each event's state at its destinations."""
        found, more = await self._newest(limit)
        states, self._about_states = await read_states(self._store, found)
        return [
            StatesView.around(event, routes=verdict.routes, to=verdict.to, destinations=states[event.ref])
            for event, verdict in found
        ], more

    async def _newest(self, limit: int) -> tuple[list[history.Recorded], bool]:
        await self._store.find_shards()
        found = await self._scan.newest(limit + 1)
        if len(found) > limit:
            self.next = "-".join(map(str, history.age_order(found[limit - 1])))
        return found[:limit], len(found) > limit

    async def count(self) -> int:
        await self._store.find_shards()
        return sum([len(found) async for _, found in self._scan.forwards()])

    async def everything(self) -> AsyncIterator[list[HistoryView]]:
        """Oldest first within each shard, in bounded memory."""
        await self._store.find_shards()
        async for _, found in self._scan.forwards():
            if found:
                yield [HistoryView.of(recorded) for recorded in found]

    async def warnings(self) -> list[str]:
        return await gaps(self._store, self._scan, self._wanted.since_ms) + self._about_states


class Tail:
    def __init__(self, store: Store, wanted: Filter) -> None:
        require_history(store)
        self._follower = history.Follower(store, wanted)

    async def begin(self) -> None:
        """Whatever is routed after this returns will be seen."""
        await self._follower.begin()

    async def follow(self, on_outage: Callable[[StoreError], None]) -> AsyncIterator[list[HistoryView]]:
        """Never ends. `on_outage` hears once of each time that Redis goes away."""
        away = False
        while True:
            try:
                async for found in self._follower.news():
                    yield [HistoryView.of(recorded) for recorded in found]
                away = False
            except StoreError as error:
                if not away:
                    on_outage(error)
                away = True
            await asyncio.sleep(_POLL_SECONDS)
