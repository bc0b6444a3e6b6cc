"""Sends stored events to a destination again. They go straight to its outbox, past the check for repeats."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, TypeVar

import msgspec

from relay.config.errors import did_you_mean
from relay.errors import BadRequestError
from relay.events import Event
from relay.events.relay_fields import SUMMARY, is_own
from relay.operations.destinations import require_known
from relay.operations.replay_files import Files
from relay.operations.resume import OtherEventsError, Resume
from relay.operations.safeguards import refuse_slips
from relay.operations.throttle import SHARE, Progress, ReplayThrottle
from relay.routing.rules import Rules
from relay.search.filters import Filter
from relay.search.history import gaps, require_history
from relay.search.prefilter import field_reader
from relay.store import Stat, Store, read_counters
from relay.store.core import packs
from relay.store.core.counters import Counters
from relay.store.core.packs import RoutingDecision
from relay.store.ledger import missed_periods
from relay.store.queues import history, maintenance, outbox

if TYPE_CHECKING:
    from relay.summarize.replay import ReplayGroups

_ARCHIVE_SHARD = 0
"""The one shard that every worker knows of."""

T = TypeVar("T")


class Saving(msgspec.Struct):
    """What the summaries of a replay hold, and what they save. Bytes are those of GitLab's JSON."""

    events: int = 0
    summaries: int = 0
    saved_events: int = 0
    saved_bytes: int = 0


class Replay:
    """Raises BadRequestError. It follows today's routes unless `ignore_routes`.

    No route leads a summary or a finding anywhere, so only `ignore_routes` sends those.
    """

    def __init__(
        self,
        store: Store,
        to: str,
        wanted: Filter,
        progress: Progress,
        *,
        ignore_routes: bool = False,
        dry_run: bool = False,
        summarize: bool = True,
    ) -> None:
        require_known(to, store.config.destinations)
        routes = [route for route in store.config.routes if to in route.to]
        if not (routes or ignore_routes):
            raise BadRequestError(f"no route leads to {to}: add one, or replay with --ignore-routes")
        self._store, self._to, self._wanted, self._progress = store, to, wanted, progress
        self._ignore_routes = ignore_routes
        takes_all = ignore_routes or any(not (route.match or route.unless) for route in routes)
        self._rules = None if takes_all else Rules(routes)
        self._fields = field_reader(path for route in routes for path in (*route.match, *route.unless))
        self._throttle = None if dry_run else ReplayThrottle(store, to, progress)
        self._renamed: dict[str, str] = {}
        self._resume: Resume | None = None
        self._summarize = store.config.destinations[to].summarize if summarize else None
        self._begin()

    def _begin(self) -> None:
        self._gathered: list[Event] = []
        self._shard = self._size = 0
        self.left_out = 0
        """Events that the filter takes, but that no route leads to the destination."""
        self.saving = Saving()
        self._groups: ReplayGroups | None = None
        if self._summarize:
            from relay.summarize import replay

            self._groups = replay.ReplayGroups(self._store, self._to, self._summarize)

    async def from_history(
        self, *, only_skipped: bool = False, only_missed: bool = False, renamed: str | None = None
    ) -> None:
        """`renamed` is OLD=NEW: only what it missed of the source OLD, routed as if that were NEW."""
        store, wanted, progress = self._store, self._wanted, self._progress
        require_history(store)
        if only_skipped and (only_missed or renamed):
            raise BadRequestError("what was skipped and what was missed are replayed one after the other")
        old, _, new = (renamed or "").partition("=")
        if renamed is not None:
            if not old or new not in store.config.sources:
                hint = did_you_mean(new, store.config.sources)
                raise BadRequestError(f"a renamed source is given as OLD=NEW, where NEW is configured{hint}")
            self._renamed = {old: new}

        def takes(event: Event, verdict: RoutingDecision) -> bool:
            if is_own(event, (SUMMARY,)):  # Its events are here too.
                return False
            if only_missed or old:
                return self._to not in verdict.to and old in ("", event.source)
            return not only_skipped or self._to in verdict.skipped

        async def finds(probe: Filter) -> bool:
            async for _, found in history.Scan(store, probe).forwards():
                if found:
                    return True
            return False

        await refuse_slips(wanted, store.config.sources, finds)
        await maintenance.refresh_budget(store)
        before, scan = await read_counters(store), history.Scan(store, wanted)
        whole_ms = await maintenance.history_whole_since_ms(store)
        progress.warnings += await gaps(store, scan, wanted.since_ms)
        async for shard, found in scan.forwards():
            await self._offer(shard, [event for event, verdict in found if takes(event, verdict)])
            progress.fraction = scan.fraction
        await self._finish()
        progress.warnings += [gap for gap in await gaps(store, scan, 0) if gap not in progress.warnings]
        if self._throttle and wanted.by_time_only and not scan.unreadable:
            if scan.outrun:
                whole_ms = await maintenance.history_whole_since_ms(store)
            since_ms = max(wanted.since_ms, whole_ms)  # What began earlier is not mended, and stays open.
            if not (only_missed or old):
                until_ms = min(wanted.until_ms, before.get(Stat.SKIPPED_UNTIL_MS, self._to))
                await outbox.forget_skipped(store, self._to, since_ms, until_ms)
            if not only_skipped:
                await self._forget_misses(before, old, since_ms)

    async def _forget_misses(self, before: Counters, old: str, since_ms: int) -> None:
        wanted, sources = self._wanted, self._store.config.sources
        for miss in missed_periods.noted(before):
            covered = since_ms <= miss.from_ms and miss.until_ms <= wanted.until_ms
            reached = miss.source == old or (not old and (miss.source in sources or self._rules is None))
            if miss.destination == self._to and covered and reached:
                await missed_periods.forget(self._store, miss)

    async def from_archive(self, archive: Files, resume: Resume | None = None) -> None:
        """Reading blocks, so this is for a process of its own. A dry run needs no Redis."""

        async def finds(probe: Filter) -> bool:
            async for events in archive.read(self._wanted.since_ms, self._wanted.until_ms):
                if probe.select(events):
                    return True
                await asyncio.sleep(0)
            return False

        await refuse_slips(self._wanted, self._store.config.sources, finds)
        if self._throttle:
            await maintenance.refresh_budget(self._store)
            self._resume = resume
        try:
            await self._read(archive)
        except OtherEventsError:
            assert resume is not None
            self._progress.warnings.append(
                "the events are not those of the interrupted replay, so it begins anew"
            )
            self._begin()
            await resume.forget()
            await self._read(archive)
        self._progress.warnings += [*archive.notes, *archive.faults]

    async def _read(self, archive: Files) -> None:
        archive.rewind()
        async for events in archive.read(self._wanted.since_ms, self._wanted.until_ms):
            await self._offer(_ARCHIVE_SHARD, [events[n] for n in self._wanted.select(events)])
            self._progress.fraction = archive.fraction
            await asyncio.sleep(0)
        await self._finish()
        if self._resume:
            await self._resume.finish()

    async def _offer(self, shard: int, events: list[Event]) -> None:
        offered = len(events)
        if not self._ignore_routes:
            events = [event for event in events if not is_own(event)]
        if self._rules:
            pairs = zip(events, self._fields(events), strict=True)
            verdict, name = self._rules.verdict, self._renamed.get
            events = [e for e, fields in pairs if verdict(name(e.source, e.source), e.type, fields).to]
        self.left_out += offered - len(events)
        if self._groups:
            events = self._groups.whole(events)
            await self._send_summaries(self._groups, of_all=False)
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
        if self._groups:
            await self._send_summaries(self._groups, of_all=True)
        self._progress.fraction = 1.0

    async def _send_summaries(self, groups: "ReplayGroups", *, of_all: bool) -> None:
        for made in groups.summaries(of_all=of_all):
            await self._flush()  # The events that go first.
            if self._throttle:
                queue = partial(groups.queue, self._shard, SHARE)
                await self._feed(self._throttle, made, lambda one: one.summary, queue)
            else:
                self._progress.events += len(made)
            self.saving.summaries += len(made)
            for one in made:
                self.saving.events += len(one.refs)
                self.saving.saved_events += len(one.refs) - 1
                self.saving.saved_bytes += one.size - len(one.summary.line)

    async def _flush(self) -> None:
        events, self._gathered, self._size = self._gathered, [], 0
        if self._throttle:
            await self._feed(self._throttle, events, lambda event: event, partial(self._queue, self._shard))
        else:
            self._progress.events += len(events)

    async def _feed(
        self,
        throttle: ReplayThrottle,
        items: Sequence[T],
        event_of: Callable[[T], Event],
        queue: Callable[[Sequence[T]], Awaitable[int]],
    ) -> None:
        async def queue_and_note(some: Sequence[T]) -> int:
            queued = await queue(some)
            if self._resume:
                await self._resume.note_queued(list(map(event_of, some)))
            return queued

        known = self._resume.already_queued(list(map(event_of, items))) if self._resume else 0
        await throttle.feed(self._shard, items[known:], queue_and_note)

    async def _queue(self, shard: int, events: Sequence[Event]) -> int:
        await outbox.add_replayed(self._store, shard, self._to, events, SHARE)
        return len(events)
