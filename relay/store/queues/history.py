"""Reads the history. Its small packs move from `recent` to `history` at any time, and must count once."""

import asyncio
import contextlib
import heapq
import itertools
from collections.abc import AsyncIterator, Container
from typing import NamedTuple

from relay.events import Event
from relay.store import Store
from relay.store.core import keys, packs
from relay.store.core.packs import Entry, RoutingDecision
from relay.store.queues import scan
from relay.store.queues.scan import EventFilter, id_order

_ORDER_SLACK_MS = 5_000
"""Clocks that differ by more than this can change which events count as the newest."""
_MOST_REMEMBERED = 200_000


class Recorded(NamedTuple):
    event: Event
    verdict: RoutingDecision


def _open(
    entry: Entry, matching: EventFilter, known: Container[int] = (), floor_ms: int = 0
) -> list[Recorded]:
    if entry.oldest_ms > matching.until_ms:
        return []
    found = scan.select_events(entry, matching, floor_ms)
    verdicts = packs.open_verdicts(entry) if found else []
    return [Recorded(event, verdicts[n]) for n, event in found if event.ref not in known]


class _Snapshot(NamedTuple):
    """One shard at one moment. `recent` is read first, so whatever it misses is in `history` by `end`."""

    recent: list[Recorded]
    refs: set[int]
    end: str


class Scan:
    """One pass over the wanted events of every shard, as they were when it began."""

    def __init__(self, store: Store, sieve: EventFilter, before: tuple[int, int] | None = None) -> None:
        """With `before`, it takes only the events whose `age_order` is lower."""
        self._store, self._wanted, self._before = store, sieve, before
        self._start = scan.first_id(sieve.since_ms)
        self.unreadable = 0
        """Events in damaged packs."""
        self.outrun = False
        """The history was trimmed faster than it was read."""
        self.fraction = 0.0

    async def forwards(self) -> AsyncIterator[tuple[int, list[Recorded]]]:
        """Shard by shard, in the order in which the events were routed. A list may be empty."""
        snapshots = {shard: await self._snapshot(shard) for shard in self._store.shards}
        for shard, snapshot in snapshots.items():
            first_ms, last_ms = 0, id_order(snapshot.end)[0]
            read = (await scan.ends(self._store, shard, keys.HISTORY)).deleted
            async for page in self._store.scan(shard, keys.HISTORY, self._start, snapshot.end):
                for entry in page:
                    read, at_ms = entry.id, id_order(entry.id)[0]
                    first_ms = first_ms or at_ms
                    self.fraction = (shard + (at_ms - first_ms) / (last_ms - first_ms + 1)) / len(snapshots)
                    await asyncio.sleep(0)
                    yield shard, self._read(entry, snapshot.refs)
                deleted = (await scan.ends(self._store, shard, keys.HISTORY)).deleted
                self.outrun |= id_order(read) < min(id_order(deleted), id_order(snapshot.end))
            yield shard, snapshot.recent
        self.fraction = 1.0

    async def newest(self, limit: int) -> list[Recorded]:
        """The `limit` events that were received last, newest first."""
        best: list[Recorded] = []
        for shard in self._store.shards:
            snapshot = await self._snapshot(shard)
            best = heapq.nlargest(limit, best + snapshot.recent, key=age_order)
            span = (self._start, snapshot.end)
            async for entry in scan.entries(self._store, shard, keys.HISTORY, *span, backwards=True):
                floor_ms = best[-1].event.received_ms if len(best) == limit else 0
                if id_order(entry.id)[0] < floor_ms - _ORDER_SLACK_MS:
                    break
                if found := self._read(entry, snapshot.refs, floor_ms):
                    best = sorted(best + found, key=age_order, reverse=True)[:limit]
        return best

    async def _snapshot(self, shard: int) -> _Snapshot:
        last = (await scan.ends(self._store, shard, keys.RECENT)).added
        entries = scan.entries(self._store, shard, keys.RECENT, self._start, last)
        recent = [recorded async for entry in entries for recorded in self._read(entry)]
        end = (await scan.ends(self._store, shard, keys.HISTORY)).added
        return _Snapshot(recent, {event.ref for event, _ in recent}, end)

    def _read(self, entry: Entry, known: Container[int] = (), floor_ms: int = 0) -> list[Recorded]:
        try:
            found = _open(entry, self._wanted, known, floor_ms)
        except packs.PackError:
            self.unreadable += entry.count
            return []
        return [one for one in found if age_order(one) < self._before] if self._before else found


def age_order(recorded: Recorded) -> tuple[int, int]:
    return recorded.event.received_ms, recorded.event.ref


class Follower:
    """Gives each wanted event that is routed after `begin`, once."""

    def __init__(self, store: Store, sieve: EventFilter) -> None:
        self._store, self._wanted = store, sieve
        self._read: dict[tuple[int, str], str] = {}
        self._unmerged: dict[int, None] = {}
        """The refs that were seen in `recent`, and so will come again."""

    async def begin(self) -> None:
        for shard in await self._store.find_shards():
            async for _ in self._advance(shard, keys.RECENT):
                pass
            self._read[shard, keys.HISTORY] = (await scan.ends(self._store, shard, keys.HISTORY)).added

    async def news(self) -> AsyncIterator[list[Recorded]]:
        """What has come since the last call. After a StoreError the next call goes on from there."""
        for shard in await self._store.find_shards():
            for lane in (keys.RECENT, keys.HISTORY):
                async for found in self._advance(shard, lane):
                    yield found
        for ref in list(itertools.islice(self._unmerged, max(len(self._unmerged) - _MOST_REMEMBERED, 0))):
            del self._unmerged[ref]

    async def _advance(self, shard: int, lane: str) -> AsyncIterator[list[Recorded]]:
        start = f"({self._read.get((shard, lane), '0-0')}"
        end = (await scan.ends(self._store, shard, lane)).added
        if start == f"({end}":
            return
        async for entry in scan.entries(self._store, shard, lane, start, end):
            self._read[shard, lane] = entry.id
            found: list[Recorded] = []
            with contextlib.suppress(packs.PackError):
                found = _open(entry, self._wanted, self._unmerged)
            if lane == keys.RECENT:
                self._unmerged.update(dict.fromkeys(event.ref for event, _ in found))
            if found:
                yield found
