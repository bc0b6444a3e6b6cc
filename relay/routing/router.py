"""Empties the inbox: decodes, drops repeats, applies the routes, and commits it all in one step."""

import asyncio
import contextlib
import time
from collections.abc import Awaitable, Callable, Sequence
from functools import partial

from relay import metrics
from relay.config import Config
from relay.events import Event
from relay.logs import Throttle, log
from relay.routing import route_drift
from relay.routing.fan_out import DecodedEntry, FanOut, TooManyEventsError
from relay.routing.rules import Rules
from relay.routing.unmatched import UnmatchedRoutes
from relay.spool import Spool, SpoolError
from relay.store import FullError, Store, StoreError, Transaction
from relay.store.core import keys, packs
from relay.store.core.packs import Entry
from relay.store.core.receipts import Refs
from relay.store.queues import dedup, steps
from relay.store.queues.consumer import StreamConsumer
from relay.store.queues.consumer_pool import ConsumerPool
from relay.tasks import wait_or_timeout

_LOOPS = 2
"""For each shard. One decodes while the other waits for Redis."""
_TAKE_REQUESTS = 2000
_TAKE_BYTES = 512 * 1024
_TAKE_BYTES_TO_SUMMARIZE = 3 * _TAKE_BYTES
"""Such a step has one more sync, and work for each of its groups."""
_STEP_EVENTS = 10_000
"""The most in an ordinary step. An event takes hundreds of bytes of memory, even if it came as two."""
_GATHER_SECONDS = 0.1
"""The pause after a small step. A step costs as much as a hundred events, so a stream should share them."""
_RETRY_SECONDS = 0.25

Screen = Callable[[int, Sequence[DecodedEntry]], Awaitable[Callable[[steps.Routed], None]]]
"""Sees a shard's events before they are marked, and may leave some out. Its result amends the step."""
HoldBack = Callable[
    [int, Sequence[DecodedEntry], Sequence[set[bytes]]], Awaitable[Callable[[steps.Routed], None]]
]
"""The same for summaries, once the repeats are known."""
Watch = Callable[[int, Sequence[Event]], Awaitable[Callable[[Transaction], None]]]
"""Sees a shard's new events, routed or not. Its result writes more in the same step."""


class Router:
    def __init__(self, store: Store, spool: Spool) -> None:
        self._store, self._spool = store, spool
        self._refs = Refs()
        self._throttle = Throttle()
        self._next_take: dict[int, float] = {}
        self._heavy = asyncio.Lock()
        self._taking: dict[int, asyncio.Lock] = {}
        self._places: dict[int, asyncio.Semaphore] = {}
        self._unmatched = UnmatchedRoutes()
        self.screen: Screen | None = None
        self.observe: Callable[[Sequence[Event]], Awaitable[None]] | None = None
        """Sees the events of each step before any destination can."""
        self.hold_back: HoldBack | None = None
        self.watch: Watch | None = None
        self.consumers = ConsumerPool(store, keys.INBOX, spool.name, self._work_in_turn, _LOOPS + 1)
        self.configure(store.config)

    def configure(self, config: Config) -> None:
        """An error changes nothing."""
        self._config, self._rules = config, Rules(config.routes)
        self._unmatched.follow(self._rules)
        route_drift.take_up(config.routes)
        for source in config.sources:
            metrics.EVENTS_RECEIVED.labels(source)
            metrics.EVENTS_UNPARSED.labels(source)
            for outcome in ("routed", "repeated", "unrouted"):
                metrics.EVENTS_SORTED.labels(source, outcome)

    async def _work_in_turn(self, reader: StreamConsumer, stop: asyncio.Event) -> None:
        """A step that summarizes waits longer for Redis, so only then does one more loop work."""
        places = self._places.setdefault(reader.shard, asyncio.Semaphore(_LOOPS))
        async with contextlib.nullcontext() if self.hold_back else places:
            await self._work(reader, stop)

    async def _work(self, reader: StreamConsumer, stop: asyncio.Event) -> None:
        async with self._taking.setdefault(reader.shard, asyncio.Lock()):
            if await wait_or_timeout(stop, self._next_take.get(reader.shard, 0) - time.monotonic()):
                return
            size = _TAKE_BYTES_TO_SUMMARIZE if self.hold_back else _TAKE_BYTES
            # With little memory, a step must stay small enough to fit an outbox's share.
            size = min(size, self._store.budget.share(keys.INBOX))
            entries = await reader.take(_TAKE_REQUESTS, size, stubs=True)
            entries = entries or await reader.wait(stop, stubs=True, while_idle=lambda: True)
            if (
                entries
                and sum(e.size for e in entries) < size / 2
                and sum(e.count for e in entries) < _TAKE_REQUESTS
            ):
                self._next_take[reader.shard] = time.monotonic() + _GATHER_SECONDS
        async with reader.letting_go(entries):
            for _ in range(2):  # The next loop's take goes out, so Redis serves it while this one decodes.
                await asyncio.sleep(0)
            if entries and not await self._fetch_and_route(reader, entries, stop):
                await reader.release(entries)

    async def _fetch_and_route(
        self, reader: StreamConsumer, entries: Sequence[Entry], stop: asyncio.Event
    ) -> bool:
        """What is large, becomes large or may have killed a worker is routed one entry at a time."""
        if not any(entry.is_stub or reader.was_left_behind(entry) for entry in entries):
            with contextlib.suppress(TooManyEventsError):
                return await self._route(reader, entries, stop, _STEP_EVENTS)
        for entry in entries:
            async with self._heavy:  # For all shards.
                if stop.is_set() or not await self._route_alone(reader, entry, stop):
                    return False
        return True

    async def _route_alone(self, reader: StreamConsumer, entry: Entry, stop: asyncio.Event) -> bool:
        try:
            await reader.strike(entry)
            whole = await reader.fetch(entry) if entry.is_stub else entry
            if whole is None or await self._route(reader, [whole], stop, None):
                return True
        except StoreError:
            await reader.take_back_strike(entry)
            raise
        await reader.take_back_strike(entry)
        return False

    async def _route(
        self, reader: StreamConsumer, entries: Sequence[Entry], stop: asyncio.Event, most: int | None
    ) -> bool:
        """False if the entries may still be in the inbox. Over `most` events raise TooManyEventsError."""
        config = self._config
        queue = config.queue
        opened = await self._open(reader, entries, most)
        if not opened:
            return True
        amend = await self.screen(reader.shard, opened) if self.screen else None
        if self.observe:
            await self.observe([judged.event for one in opened for judged in one.judged])
        claims = [
            dedup.EntryFingerprints(reader.shard, one.entry, one.pack, list(one.positions)) for one in opened
        ]
        repeats = await dedup.find_repeats(self._store, claims)
        count = await self.hold_back(reader.shard, opened, repeats) if self.hold_back else None
        refs = self._refs.take(sum(len(one.judged) for one in opened))
        sort = partial(FanOut, opened, repeats, refs, keep_history=queue.history > 0)
        result = await asyncio.to_thread(sort) if most is None else sort()
        for change in filter(None, (amend, count)):
            change(result.routed)
        if self.watch:
            result.routed.indivisible.append(await self.watch(reader.shard, result.events))
        route_drift.has_routed(min(one.entry.oldest_ms for one in opened))
        if result.routed.last_ms.keys() - config.sources.keys():
            await asyncio.to_thread(result.check_sources, Rules(config.routes), config.sources)
        # A reload may be what frees a blocked step, for example by removing the destination that is full.
        committed = await self._commit(
            reader,
            [one.entry for one in opened],
            result,
            stop,
            lambda: self._config is not config,
            alone=most is None,
        )
        if committed:
            self._report(opened, result)
        return committed

    async def _open(
        self, reader: StreamConsumer, entries: Sequence[Entry], most: int | None
    ) -> list[DecodedEntry]:
        opened, rules, drop_repeats = [], self._rules, self._config.queue.dedup_window > 0
        for entry in entries:
            try:
                read = partial(DecodedEntry, entry, rules, drop_repeats=drop_repeats, most=most)
                if most is None:
                    opened.append(await asyncio.to_thread(read))
                else:
                    opened.append(read())
                    most -= opened[-1].received.total()
            except packs.PackError as error:
                await reader.set_aside(entry, str(error))
        return opened

    async def _commit(
        self,
        reader: StreamConsumer,
        entries: Sequence[Entry],
        result: FanOut,
        stop: asyncio.Event,
        outdated: Callable[[], bool],
        *,
        alone: bool,
    ) -> bool:
        """Packs for a full outbox go to the spool first, so a crash in between repeats and never loses."""

        async def make_room(error: FullError) -> bool:
            for entry in entries:  # The wait may be long, and a death in it is not the entry's doing.
                await reader.take_back_strike(entry)
            diverted = [await self._divert(keys.destination_of(lane), result) for lane in error.lanes]
            return not all(diverted) and (await wait_or_timeout(stop, _RETRY_SECONDS) or outdated())

        async def wait_out(error: StoreError) -> bool:
            # A step that runs alone must not hold up the other nodes' shards while its own node is away.
            return await self.consumers.wait_out(error, stop) or (alone and self._store.link.clustered)

        return await steps.keep_trying(
            partial(steps.commit_routed, self._store, reader.shard, entries, result.routed),
            on_outage=wait_out,
            on_full=make_room,
        )

    async def _divert(self, name: str, result: FanOut) -> bool:
        """Take a destination's packs out of the step. False if they have to wait."""
        try:
            await self._spool.append(keys.outbox(name), result.routed.outboxes[name])
        except SpoolError as error:
            settings = self._config.destinations.get(name)
            skip = settings is not None and settings.when_full == "skip"
            if self._throttle.due(("full", name)):
                effect = "it misses events until it has room" if skip else "all events wait in the inbox"
                log.error("destination_full", destination=name, cause=str(error), effect=effect)
            if skip:
                result.skip(name)
            return skip
        metrics.SPOOLED.labels("over_share").inc(result.spooled(name))
        if self._throttle.due(("spooling", name)):
            log.warning("spooling", destination=name, cause="its backlog has used up its share of the memory")
        return True

    def _report(self, opened: Sequence[DecodedEntry], result: FanOut) -> None:
        self._unmatched.count(sum(len(one.judged) for one in opened))
        for (source, outcome), count in result.routed.counts.items():
            if outcome == "unparsed":
                metrics.EVENTS_UNPARSED.labels(source).inc(count)
            else:
                metrics.EVENTS_RECEIVED.labels(source).inc(count)
                metrics.EVENTS_SORTED.labels(source, outcome).inc(count)
        for name, events in result.by_destination.items():
            metrics.EVENTS_QUEUED.labels(name, "routed").inc(len(events))
        for name, skipped in result.routed.skipped.items():
            metrics.EVENTS_SETTLED.labels(name, "skipped").inc(len(skipped))
        for one in opened:
            for source, cause in one.causes:
                if count := self._throttle.due(("unparsed", source)):
                    log.warning("event_unparsed", source=source, cause=cause, events=count)
