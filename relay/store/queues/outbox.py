"""An operator's dealings with the inbox and the outboxes: how far behind they are, replays, and purges."""

from collections.abc import AsyncIterator, Sequence

from relay.events import Event
from relay.events.times import now_ms
from relay.store import Stat, Store
from relay.store.core import keys, packs, processes
from relay.store.core.client import Script
from relay.store.core.receipts import ReceiptStatus
from relay.store.queues import scan

# A partly delivered load rejoins at the back with its age, so the first entry need not be the oldest.
# Reading a long stream whole would hold up the server: both its ends must do.
# A parked entry does not count, since nothing may wait for it.
_OLDEST = Script(
    """
local oldest
local function is_parked(id)
  local pending = redis.pcall('XPENDING', KEYS[1], 'workers', id, id, 1)[1]
  return pending and pending[4] >= tonumber(ARGV[1])
end
local function look(command, from, to, entries, bytes)
  local count = 1
  while entries > 0 and bytes > 0 do
    local page = redis.call(command, KEYS[1], from, to, 'COUNT', count)
    for _, entry in ipairs(page) do
      local time = tonumber(entry[2][4])
      if time and time < (oldest or math.huge) and not is_parked(entry[1]) then oldest = time end
      from, entries, bytes = '(' .. entry[1], entries - 1, bytes - (tonumber(entry[2][8]) or 0)
    end
    if #page < count then return true end
    count = math.min(count * 2, 8)
  end
end
if not look('XRANGE', '-', '+', 500, 1000000) then look('XREVRANGE', '+', '-', 100, 250000) end
return oldest
""",
    "no-writes",
)

_UNTAKEN = Script(
    """
local taken, events = '0-0', 0
for _, group in ipairs(redis.pcall('XINFO', 'GROUPS', KEYS[1])) do
  if group[2] == 'workers' then taken = group[8] end
end
while events < tonumber(ARGV[1]) do
  local entry = redis.call('XRANGE', KEYS[1], '(' .. taken, '+', 'COUNT', 1)[1]
  if not entry then break end
  taken, events = entry[1], events + (tonumber(entry[2][2]) or 1)
end
return events
""",
    "no-writes",
)

_FORGET_SKIPPED = Script(
    """
local span = redis.call('HMGET', KEYS[1], ARGV[1], ARGV[2])
if span[1] and tonumber(span[1]) >= tonumber(ARGV[3]) and tonumber(span[2]) <= tonumber(ARGV[4]) then
  redis.call('HDEL', KEYS[1], ARGV[1], ARGV[2])
end
""",
    "allow-oom",
)


async def oldest_ms(store: Store, lane: str) -> int | None:
    """When the event that has waited longest in this lane was queued."""
    times = [
        await store.link.run(_OLDEST, [store.keys.of(shard, lane)], [keys.PARKED]) for shard in store.shards
    ]
    return min(filter(None, times), default=None)


async def untaken(store: Store, shard: int, destination: str, enough: int) -> int:
    """How many events a new one would have to wait behind. The count stops at `enough`."""
    return int(await store.link.run(_UNTAKEN, [store.keys.of(shard, keys.outbox(destination))], [enough]))


async def add_replayed(
    store: Store, shard: int, destination: str, events: Sequence[Event], within: float
) -> None:
    """Raises FullError, and OutOfMemoryError from a full server."""
    move = store.move(shard)
    move.add(keys.outbox(destination), packs.pack_events(events, now_ms()), within=within)
    move.note(destination, [event.ref for event in events], ReceiptStatus.WAITING)
    move.count(Stat.REPLAYED.of(destination), len(events))
    await move.commit(admit=True)


async def forget_skipped(store: Store, destination: str, since_ms: int, until_ms: int) -> None:
    """Stop reporting the time in which events were skipped, where a replay has covered all of it."""
    fields = (Stat.SKIPPED_FROM_MS.of(destination), Stat.SKIPPED_UNTIL_MS.of(destination))
    for shard in store.shards:
        await store.link.run(_FORGET_SKIPPED, [store.keys.state(shard)], [*fields, since_ms, until_ms])


async def discard(store: Store, destination: str) -> int:
    """Empty an outbox, and have every spool drop what it holds for it. Returns the events from Redis."""
    return sum([events async for events in discarding(store, destination)])


async def discarding(store: Store, destination: str) -> AsyncIterator[int]:
    """As `discard`, but yields the events of each step."""
    lane = keys.outbox(destination)
    purged_ms = await _earliest_clock(store)
    for shard in store.shards:
        move = store.move(shard)
        move.count(Stat.PURGES.of(destination), 1)
        move.latest(Stat.PURGED_MS.of(destination), purged_ms)
        await move.commit()
    for shard in store.shards:
        async for entry in scan.entries(store, shard, lane):
            move = store.move(shard)
            move.remove(lane, [entry])
            move.count(Stat.PURGED.of(destination), entry.count)
            move.note(destination, packs.refs_in([entry]), ReceiptStatus.PURGED)
            yield entry.count * await move.commit()


async def purge_marks(store: Store, lanes: Sequence[str]) -> dict[str, int]:
    """For each outbox, a number that rises with every purge. It is compared only with its earlier self.

    A purge by release 0.1 moves only `purged_ms`, so that is part of the number.
    """
    fields = [kind.of(keys.destination_of(lane)) for lane in lanes for kind in (Stat.PURGES, Stat.PURGED_MS)]
    values = [int(value or 0) for value in await store.link.call("HMGET", store.keys.state(0), *fields)]
    return {lane: values[2 * n] + values[2 * n + 1] for n, lane in enumerate(lanes)}


async def _earliest_clock(store: Store) -> int:
    """A process of release 0.1 discards what it spools until its own clock has passed `purged_ms`."""
    on_server = await processes.server_ms(store)
    return min(now_ms(), on_server, *(r.seen_ms for r in await processes.reports(store) if r.alive))
