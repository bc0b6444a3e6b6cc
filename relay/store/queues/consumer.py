"""Takes entries from the inbox or an outbox, and holds their leases."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator, Callable, Iterable, Mapping, Sequence

from msgspec.structs import replace

from relay import metrics
from relay.events.times import now_ms
from relay.logs import log
from relay.store import Stat, Store, StoreError
from relay.store.core import keys
from relay.store.core.client import Script
from relay.store.core.packs import HEAVY_BYTES, Entry
from relay.store.core.store import to_entry
from relay.store.queues import poison_entries, shared_read
from relay.tasks import wait_or_timeout

_TAKE = Script(
    """
local stream, me, lease = KEYS[1], ARGV[1], ARGV[2]
local events, bytes, heavy = tonumber(ARGV[3]), tonumber(ARGV[4]), tonumber(ARGV[5])
local too_often = tonumber(ARGV[6])
local taken = {}

local function keep(entries, deliveries)
  for _, entry in ipairs(entries) do
    entry[3] = deliveries
    taken[#taken + 1] = entry
    events = events - (tonumber(entry[2][2]) or 1)
    local size = tonumber(entry[2][6]) or 0
    bytes = bytes - size
    if heavy and size > heavy and entry[2][9] == 'p' then entry[2][10] = '' end
  end
  return events > 0 and bytes > 0
end

local expired = redis.pcall('XPENDING', stream, 'workers', 'IDLE', lease, '-', '+', 1000)
if expired.err then
  if not string.find(expired.err, 'NOGROUP') then return expired end
  redis.call('XGROUP', 'CREATE', stream, 'workers', '0', 'MKSTREAM')
  expired = {}
end
local room = true
for _, pending in ipairs(expired) do
  if not room then break end
  if pending[4] < too_often then
    room = keep(redis.call('XCLAIM', stream, 'workers', me, lease, pending[1]), pending[4])
  end
end

-- One at a time, since any entry may be a thousand times larger than the one before.
while room do
  local reply = redis.call('XREADGROUP', 'GROUP', 'workers', me, 'COUNT', 1, 'STREAMS', stream, '>')
  room = reply and keep(reply[1][2], 0)
end
return taken
""",
    "allow-oom",
)

# Of my own entries, renews those in ARGV[3…] or, to release them, dates them back to the epoch.
_RELEASE_OR_RENEW = Script(
    """
local stream, me, when = KEYS[1], ARGV[1], ARGV[2] == 'release' and {'TIME', 1} or {'IDLE', 0}
local named = {}
for n = 3, #ARGV do named[ARGV[n]] = true end
local mine = redis.pcall('XPENDING', stream, 'workers', '-', '+', 1000000, me)
for _, pending in ipairs(mine) do
  if #ARGV == 2 or named[pending[1]] then
    redis.call('XCLAIM', stream, 'workers', me, 0, pending[1], when[1], when[2], 'JUSTID')
  end
end
""",
    "allow-oom",
)

_SET_DELIVERIES = Script(
    """
if redis.pcall('XPENDING', KEYS[1], 'workers', ARGV[2], ARGV[2], 1, ARGV[1])[1] then
  redis.call('XCLAIM', KEYS[1], 'workers', ARGV[1], 0, ARGV[2], 'RETRYCOUNT', ARGV[3], 'JUSTID')
end
""",
    "allow-oom",
)


class StreamConsumer:
    """One process's reader of one stream. Whoever takes entries must `drop` them, however it ends."""

    def __init__(self, store: Store, shard: int, lane: str, process: str) -> None:
        self.shard, self.lane = shard, lane
        self._store, self._process = store, process
        self._stream = store.keys.of(shard, lane)
        self._held: dict[str, int] = {}
        """By id, how often each entry had been taken before, with its strikes."""
        self._started = time.monotonic()
        self._inherited = True
        self._busy = asyncio.Event()
        """Clear while it waits on an empty stream, which has no leases to keep."""
        self._busy.set()

    @property
    def _lease_ms(self) -> int:
        return max(int(self._store.config.queue.lease * 1000), 1)

    async def take(self, events: int, size: int, *, stubs: bool = False) -> list[Entry]:
        """Entries whose lease has run out, then new ones, until they hold `events` or `size` bytes.

        With `stubs`, a heavy entry comes without its pack, which `fetch` reads.
        """
        if self._inherited:
            # The lock on the spool folder shows that the last process of this name is gone.
            await self._store.link.run(_RELEASE_OR_RENEW, [self._stream], [self._process, "release"])
            self._inherited = False
        arguments = (self._process, self._lease_ms, events, size, HEAVY_BYTES if stubs else "")
        tries = poison_entries.tries_allowed((time.monotonic() - self._started) * 1000 / self._lease_ms)
        taken = await self._store.link.run(_TAKE, [self._stream], (*arguments, tries * poison_entries.STRIKE))
        return self._hold((name, dict(zip(f[::2], f[1::2], strict=True)), n) for name, f, n in taken)

    async def wait(
        self, stop: asyncio.Event, *, stubs: bool = False, while_idle: Callable[[], bool] = lambda: False
    ) -> list[Entry]:
        """The next new entry. Gives up after a moment, or as soon as `stop` is set.

        While the stream is empty, it goes on for as long as `while_idle` says so each moment.
        """

        def goes_on() -> bool:
            if (waits := while_idle()) and not self._held:
                self._busy.clear()
            return waits

        async def give_back(raw: shared_read.RawEntries) -> None:
            await self.release([to_entry(*one) for one in raw])

        waiter = shared_read.Waiter(self._stream, asyncio.Future(), goes_on, give_back)
        shared_read.join(self._store, self.shard, self._process, waiter)
        stopped = asyncio.ensure_future(stop.wait())
        try:
            await asyncio.wait((waiter.result, stopped), return_when=asyncio.FIRST_COMPLETED)
            new = waiter.result.result() if waiter.result.done() else []
            entries = self._hold((name, fields, 0) for name, fields in new)
            return [replace(e, pack=b"") if stubs and e.size > HEAVY_BYTES else e for e in entries]
        finally:
            self._busy.set()
            waiter.leave()
            stopped.cancel()

    async def fetch(self, stub: Entry) -> Entry | None:
        """The whole entry, or None if it is gone."""
        found = await self._store.page(self.shard, self.lane, stub.id, stub.id, 1)
        return found[0] if found else None

    def was_left_behind(self, entry: Entry) -> bool:
        """Whether a reader has had this entry before, and did not finish it."""
        return self._held.get(entry.id, 0) > 0

    async def strike(self, entry: Entry, more: int = 1) -> None:
        """Give an entry that was left behind `more` strikes than it came with (`poison_entries.py`)."""
        if self.was_left_behind(entry):
            deliveries = (self._held[entry.id] // poison_entries.STRIKE + more) * poison_entries.STRIKE + 1
            await self._store.link.run(_SET_DELIVERIES, [self._stream], [self._process, entry.id, deliveries])

    async def take_back_strike(self, entry: Entry) -> None:
        with contextlib.suppress(StoreError):
            await self.strike(entry, 0)

    @contextlib.asynccontextmanager
    async def letting_go(self, entries: Sequence[Entry]) -> AsyncIterator[None]:
        """However the block ends, the leases of what is in `entries` then are no longer renewed."""
        try:
            yield
        except StoreError:
            await self.release(entries)
            raise
        finally:
            self.drop(entries)

    def drop(self, entries: Iterable[Entry]) -> None:
        """Stop renewing. Entries that are still in the stream are taken again when the lease runs out."""
        for entry in entries:
            self._held.pop(entry.id, None)

    async def release(self, entries: Sequence[Entry] | None = None) -> None:
        """Let any reader have these entries now; without `entries`, all that this process has."""
        if entries is None or entries:
            ids = [entry.id for entry in entries or ()]
            self.drop(entries or ())
            with contextlib.suppress(StoreError):
                await self._store.link.run(
                    _RELEASE_OR_RENEW, [self._stream], [self._process, "release", *ids]
                )

    async def set_aside(self, entry: Entry, cause: str) -> None:
        """Move an unreadable entry to the `damaged` stream, where it harms nothing."""
        move = self._store.move(self.shard)
        move.add(keys.DAMAGED, [entry])
        move.remove(self.lane, [entry])
        move.count(Stat.LOST.of(self.lane), entry.count)
        move.latest(Stat.HARMED_MS, now_ms())
        await move.commit()
        metrics.DAMAGED.labels("pack").inc()
        kept_in = self._store.keys.of(self.shard, keys.DAMAGED)
        log.error("pack_set_aside", stream=self.lane, cause=cause, kept_in=kept_in)

    async def keep_leases(self, stop: asyncio.Event) -> None:
        """Renew what is held, and forget dead workers' consumers, until `stop`. Then release the rest."""
        run = self._store.link.run
        while await self._busy.wait() and not await wait_or_timeout(stop, self._lease_ms / 4000):
            with contextlib.suppress(StoreError):
                if self._held:
                    await run(_RELEASE_OR_RENEW, [self._stream], [self._process, "renew", *self._held])
                if self._busy.is_set():
                    await shared_read.tidy(self._store, [self._stream])
        await self.release()

    def _hold(self, raw: Iterable[tuple[bytes, Mapping[bytes, bytes], int]]) -> list[Entry]:
        entries = []
        for name, fields, deliveries in raw:
            if (entry := to_entry(name, fields)).id not in self._held:
                self._held[entry.id] = deliveries
                entries.append(entry)
        return entries
