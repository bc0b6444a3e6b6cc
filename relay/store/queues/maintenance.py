"""Housekeeping that every process does. Each step is safe to do twice, or from two processes at once."""

import asyncio
import contextlib
import time

from relay.events import Event
from relay.events.times import now_ms
from relay.logs import Throttle, log
from relay.store import Stat, Store, StoreError, read_counters
from relay.store.core import keys, packs, processes, receipts, server_checks
from relay.store.core.client import Script
from relay.store.core.counters import Counters
from relay.store.queues import dedup
from relay.store.queues.scan import id_order
from relay.tasks import wait_for_tick

_EVERY_SECONDS = 2.0
_REST_SECONDS = 10.0
"""While no counter moves, only age calls for trimming."""
_PRESSURE = 0.9
"""Of the server's maxmemory. Above it, whoever filled the server, history and marks give way."""
_MERGE_ENTRIES = 250
_MERGE_NO_SOONER_MS = 3_000
"""Leaves `relay tail` time to see an entry."""
MERGE_AT_LATEST_MS = 600_000
_KEEP_RECEIPTS_MS = 120_000
_KEEP_RECEIPTS_AT_MOST_MS = 3_600_000
"""Or a `relay send --to` each minute, as a monitor may run it, would keep every receipt for ever."""

_DROP_RECEIPTS = Script(
    """
local state = KEYS[1]
for n = 3, #KEYS do
  if redis.call('ZREM', KEYS[2], KEYS[n]) == 1 then
    redis.call('HINCRBY', state, 'bytes:history', -redis.call('STRLEN', KEYS[n]) - ARGV[1])
    redis.call('UNLINK', KEYS[n])
  end
end
""",
    "allow-oom",
)


class Maintenance:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._hazards: list[str] | None = None
        self._throttle = Throttle(60)
        self._seen: object = None
        self._rests_until = 0.0

    async def prepare(self) -> None:
        """Know the budget before the first event, if Redis answers promptly."""
        with contextlib.suppress(StoreError, TimeoutError):
            async with asyncio.timeout(0.5):
                await refresh_budget(self._store)

    async def run(self, stop: asyncio.Event) -> None:
        while True:
            try:
                await self.once()
            except StoreError:
                self._hazards = None  # What answers next may be another server.
            if await wait_for_tick(stop, _EVERY_SECONDS):
                return

    async def once(self) -> None:
        store = self._store
        store.link.close_unused()
        await store.link.follow_failover()
        memories, totals = await _read_budget(store)
        if self._hazards is None:
            self._hazards = await server_checks.hazards(store)
            for hazard in self._hazards:
                if self._throttle.due(hazard):
                    log.warning("redis_setting_unsafe", cause=hazard)
        excesses = [int(memory.used - memory.limit * _PRESSURE) if memory.limit else 0 for memory in memories]
        seen = totals, store.budget.ceiling, store.config.queue.history
        if seen == self._seen and max(excesses) <= 0 and time.monotonic() < self._rests_until:
            return
        self._seen = seen
        self._rests_until = time.monotonic() + min(_REST_SECONDS, store.config.queue.history / 10)
        for shard, excess in enumerate(excesses):
            await self._trim(shard, excess)
            deadline = time.monotonic() + _EVERY_SECONDS
            while await merge_recent(store, shard) and time.monotonic() < deadline:
                pass
        await self._trim_receipts()
        if self._throttle.due("processes"):
            await processes.forget_the_dead(store)

    async def _trim(self, shard: int, excess: int) -> None:
        store = self._store
        if excess > 0:
            if self._throttle.due("pressure"):
                effect = "the history is dropped early, and repeats may be delivered"
                log.warning("redis_nearly_full", effect=effect)
            if excess >= (await read_counters(store, shard)).get(Stat.BYTES, keys.HISTORY):
                await dedup.forget_marks(store, shard)
        more = True
        while more:
            move = store.move(shard)
            move.trim_history(store.config.queue.history, excess)
            await move.commit()
            more, excess = move.more_to_trim, 0

    async def _trim_receipts(self) -> None:
        """A receipt is of no use once the history has let go of all its events."""
        store = self._store
        # Receipts are dated by Redis's clock and events by an ingress's, so take the earlier of the two.
        now = await processes.server_ms(store)
        floor_ms = min(await history_start_ms(store) or now, await _earliest(store, "id") or now)
        if (await read_counters(store, 0)).get(Stat.KEEP_RECEIPTS_MS) > now:
            floor_ms = min(floor_ms, now - _KEEP_RECEIPTS_AT_MOST_MS)
        for shard in store.shards:
            index, state = store.keys.of(shard, keys.RECEIPTS), store.keys.state(shard)
            while stale := await store.link.call("ZRANGEBYSCORE", index, 0, f"({floor_ms}", "LIMIT", 0, 500):
                names = [state, index, *(name.decode() for name in stale)]
                await store.link.run(_DROP_RECEIPTS, names, [receipts.KEY_OVERHEAD_BYTES])


async def keep_receipts(store: Store) -> None:
    """No recent receipt is trimmed for a while. It serves whoever follows events that the history lacks."""
    move = store.move(0)
    move.latest(Stat.KEEP_RECEIPTS_MS, await processes.server_ms(store) + _KEEP_RECEIPTS_MS)
    await move.commit()


async def refresh_budget(store: Store) -> list[server_checks.MemoryInfo]:
    """Fit the budget to the shards, the servers' limits and the removed destinations as they are now."""
    return (await _read_budget(store))[0]


async def _read_budget(store: Store) -> tuple[list[server_checks.MemoryInfo], object]:
    """Also returns a few counters, one of which moves with every event."""
    shards = await store.find_shards()
    if store.link.clustered:
        memories = [await server_checks.memory(store, shard) for shard in shards]
    else:
        memories = [await server_checks.memory(store, 0)] * len(shards)
    fields = Stat.QUEUED, Stat.ADMITTED, Stat.BYTES.of(keys.HISTORY)
    totals = [await store.link.call("HMGET", store.keys.state(shard), *fields) for shard in shards]
    state = await read_counters(store) if any(int(queued or 0) for queued, *_ in totals) else Counters()
    store.budget.server_maxmemory = min((memory.limit for memory in memories if memory.limit), default=0)
    store.budget.removed = state.holding().difference(store.config.destinations)
    return memories, totals


_OLDEST = Script(
    """
local oldest
for _, key in ipairs(KEYS) do
  local entry = redis.call('XRANGE', key, '-', '+', 'COUNT', 1)[1]
  if entry then
    oldest = math.min(oldest or math.huge, tonumber(ARGV[1] and string.match(entry[1], '%d+') or entry[2][4]))
  end
end
return oldest
""",
    "no-writes",
)


async def history_start_ms(store: Store) -> int | None:
    """When the first event of the history was received. None while it is empty."""
    return await _earliest(store)


async def history_whole_since_ms(store: Store) -> int:
    """The history has every event that was received since then. 0 if it has never let one go."""
    since, is_empty = 0, True
    for shard in store.shards:
        start_ms = await _start_of(store, shard)
        is_empty = is_empty and not start_ms
        # That is the first event of the last pack to go. The pack's others came before the next one's.
        if trimmed_ms := await store.link.call("HGET", store.keys.state(shard), Stat.HISTORY_TRIMMED_MS):
            since = max(since, int(trimmed_ms) + 1, start_ms or 0)
    return now_ms() + 1 if is_empty else since


async def _earliest(store: Store, *how: str) -> int | None:
    """When the history's first event was received or, with "id", when Redis added its entry."""
    return min(filter(None, [await _start_of(store, shard, *how) for shard in store.shards]), default=None)


async def _start_of(store: Store, shard: int, *how: str) -> int | None:
    names = [store.keys.of(shard, lane) for lane in (keys.HISTORY, keys.RECENT)]
    start: int | None = await store.link.run(_OLDEST, names, how)
    return start


async def merge_recent(store: Store, shard: int) -> bool:
    """Merge the oldest small history packs into a large one. Return whether there were enough of them."""
    now = now_ms()
    first = await store.page(shard, keys.RECENT, "-", str(now - _MERGE_NO_SOONER_MS), 1)
    if not first:
        return False
    overdue = id_order(first[0].id)[0] < now - MERGE_AT_LATEST_MS
    if not overdue and await store.link.call("XLEN", store.keys.of(shard, keys.RECENT)) < _MERGE_ENTRIES:
        return False
    entries: list[packs.Entry] = []
    async for page in store.scan(shard, keys.RECENT, end=str(now - _MERGE_NO_SOONER_MS)):
        entries += page
        if len(entries) >= _MERGE_ENTRIES or sum(entry.size for entry in entries) > packs.PACK_BYTES:
            break
    events: list[Event] = []
    verdicts: list[packs.RoutingDecision] = []
    move, merged, size = store.move(shard), [], 0
    for entry in entries:
        if size > packs.PACK_BYTES:
            break
        try:
            own_events, own_verdicts = packs.open_events(entry), packs.open_verdicts(entry)
            events += own_events
            verdicts += own_verdicts
        except packs.PackError:
            move.add(keys.HISTORY, [entry])
        merged.append(entry)
        size += entry.size
    if not merged:
        return False
    move.add(keys.HISTORY, packs.with_verdicts(packs.pack_events(events), verdicts))
    move.remove(keys.RECENT, merged, all_or_nothing=True)
    return await move.commit()
