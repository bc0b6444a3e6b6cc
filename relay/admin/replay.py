"""Sends stored events to a destination again. They go straight to its outbox, past the check for repeats."""

import asyncio
from collections.abc import Sequence
from functools import partial

from relay.admin.archives import Archive
from relay.admin.control import require_known
from relay.admin.errors import BadRequestError
from relay.admin.feeder import SHARE, Feeder, Progress
from relay.admin.filters import Filter
from relay.admin.search import gaps, require_history
from relay.admin.shortcuts import field_reader
from relay.events import Event
from relay.events.times import now_ms
from relay.routing.rules import Rules
from relay.store import Store, backlog, history, packs, upkeep

_ARCHIVE_SHARD = 0
"""The one shard that every worker knows of."""


class Replay:
    """Raises BadRequestError. It follows today's routes unless `ignore_routes`."""

    def __init__(
        self,
        store: Store,
        to: str,
        wanted: Filter,
        progress: Progress,
        *,
        ignore_routes: bool = False,
        dry_run: bool = False,
    ) -> None:
        require_known(to, store.config.destinations)
        routes = [route for route in store.config.routes if to in route.to]
        if not (routes or ignore_routes):
            raise BadRequestError(f"no route leads to {to}: add one, or replay with --ignore-routes")
        self._store, self._to, self._wanted, self._progress = store, to, wanted, progress
        takes_all = ignore_routes or any(not (route.match or route.unless) for route in routes)
        self._rules = None if takes_all else Rules(routes)
        self._fields = field_reader(path for route in routes for path in (*route.match, *route.unless))
        self._feeder = None if dry_run else Feeder(store, to, progress)
        self._gathered: list[Event] = []
        self._shard = self._size = 0
        self.left_out = 0
        """Events that the filter takes, but that no route leads to the destination."""

    async def from_history(self, *, only_skipped: bool = False) -> None:
        store, wanted, progress = self._store, self._wanted, self._progress
        require_history(store)
        await upkeep.refresh_budget(store)
        scan, began_ms = history.Scan(store, wanted), now_ms()
        progress.warnings += await gaps(store, scan, wanted.since_ms)
        async for shard, found in scan.forwards():
            await self._offer(
                shard, [e for e, verdict in found if not only_skipped or self._to in verdict.skipped]
            )
            progress.fraction = scan.fraction
        await self._finish()
        progress.warnings += [gap for gap in await gaps(store, scan, 0) if gap not in progress.warnings]
        if self._feeder and wanted.by_time_only:
            await backlog.forget_skipped(store, self._to, wanted.since_ms, min(wanted.until_ms, began_ms))

    async def from_archive(self, archive: Archive) -> None:
        """Reading blocks, so this is for a process of its own. A dry run needs no Redis."""
        if self._feeder:
            await upkeep.refresh_budget(self._store)
        for events in archive.groups():
            await self._offer(_ARCHIVE_SHARD, [events[n] for n in self._wanted.select(events)])
            self._progress.fraction = archive.fraction
            await asyncio.sleep(0)
        await self._finish()
        self._progress.warnings += archive.faults

    async def _offer(self, shard: int, events: list[Event]) -> None:
        if self._rules:
            pairs = zip(events, self._fields(events), strict=True)
            routed = [e for e, fields in pairs if self._rules.verdict(e.source, e.type, fields).to]
            self.left_out += len(events) - len(routed)
            events = routed
        size = sum([len(event.line) for event in events])
        overfull = (
            len(self._gathered) + len(events) > packs.PACK_EVENTS or self._size + size > packs.PACK_BYTES
        )
        if overfull or shard != self._shard:
            await self._flush()
            self._shard = shard
        self._gathered += events
        self._size += size

    async def _finish(self) -> None:
        await self._flush()
        self._progress.fraction = 1.0

    async def _flush(self) -> None:
        events, self._gathered, self._size = self._gathered, [], 0
        if self._feeder:
            await self._feeder.feed(self._shard, events, partial(self._queue, self._shard))
        else:
            self._progress.events += len(events)

    async def _queue(self, shard: int, events: Sequence[Event]) -> int:
        await backlog.add_replayed(self._store, shard, self._to, events, SHARE)
        return len(events)
