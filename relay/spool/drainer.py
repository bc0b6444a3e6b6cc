"""Moves a spool into Redis, and tells Redis what the spool has lost."""

import asyncio
import contextlib
import itertools
import time
from collections.abc import Mapping, Sequence
from functools import partial

from relay import metrics, notices
from relay.events.times import now_ms
from relay.spool import Spool, disk_budget
from relay.spool.shard_health import ShardHealth
from relay.store.core import keys, packs
from relay.store.core.client import OutOfMemoryError, StoreError
from relay.store.core.packs import Entry
from relay.store.core.receipts import ReceiptStatus
from relay.store.core.stats import Stat
from relay.store.core.store import Store
from relay.store.core.transaction import FullError
from relay.store.queues import outbox

_BATCH_BYTES = 1024 * 1024
_LARGE_BYTES = 4 * _BATCH_BYTES
_TURN_SECONDS = 5.0
_NOTICE_SECONDS = 5.0
_LANES_AT_ONCE = 4
_LATE_WRITES = 10_000

Write = asyncio.Task[Exception | None]
"""Gives None once Redis has confirmed."""


class Drainer:
    def __init__(self, store: Store, spool: Spool, admission: ShardHealth) -> None:
        self._store, self._spool, self._health = store, spool, admission
        self._late: dict[tuple[int, int, int], Write] = {}
        self._refused: dict[str, tuple[int, int | None]] = {}
        """By lane, the cost of a batch that found no room, and the purge mark at that time."""
        self._turn = ("", 0.0)
        """The lane that got the last large pack, and until when the next also needs room in that lane.

        Room there means that the last one has left, so the server does not hold both while it writes.
        """
        self._told_lost: dict[str, int] = {}
        self._slots, self._large = asyncio.Semaphore(_LANES_AT_ONCE), asyncio.Lock()

    def expect(self, entry: Entry, write: Write) -> None:
        """This pack is spooled while its write goes on. If that succeeds, the copy is not sent."""
        self._late[_identity(entry)] = write
        write.add_done_callback(lambda _: self._forget_failed(entry))
        if len(self._late) > _LATE_WRITES:
            del self._late[next(iter(self._late))]

    async def settle(self) -> None:
        """Wait for the writes that outlasted their requests."""
        if self._late:
            await asyncio.wait(self._late.values())

    async def once(self) -> bool:
        """Move a little of each lane. Return whether anything moved."""
        await self._tell_losses()
        marks = await self.stamp()
        lanes = self._spool.readable()
        return any(await asyncio.gather(*(self._try(lane, marks.get(lane)) for lane in lanes)))

    async def stamp(self) -> Mapping[str, int]:
        """A purge cannot reach other machines' disks, so it raises a mark, and each spool follows that.

        Only what the spool has seen under a lower mark is discarded. In doubt, events are kept.
        """
        if self._health.is_up(0):
            try:
                return await self._spool.stamp(partial(outbox.purge_marks, self._store))
            except StoreError as error:
                self._health.avoid(0, str(error))
        return {}

    async def _try(self, lane: str, mark: int | None) -> bool:
        async with self._slots:
            with contextlib.suppress(FullError, StoreError):
                return await self._move(lane, mark)
        return False

    async def _move(self, lane: str, mark: int | None) -> bool:
        health = self._health
        cost, mark_then = self._refused.get(lane, (0, None))
        if (shard := health.pick(cost)) is None:
            return False
        if cost and mark == mark_then and not await self._has_room(shard, lane, cost):
            return False
        self._refused.pop(lane, None)
        pieces = await self._spool.peek(lane, min(_BATCH_BYTES, self._store.budget.share(lane) // 4))
        entries = [piece.entry for piece in pieces if piece.entry]
        if not entries:
            return False
        newly_diverted = not cost and lane != keys.INBOX
        if newly_diverted and entries[0].cost > _LARGE_BYTES and time.monotonic() > self._turn[1]:
            self._turn = keys.INBOX, time.monotonic() + _TURN_SECONDS  # The router may still be at this one.
        if mark and (passed := await self._spool.purged(lane, mark)):
            await self._count_purged(shard, keys.destination_of(lane), entries[:passed])
        else:
            settled = list(itertools.takewhile(self._is_settled, entries))
            passed = len(settled)
            if missing := [entry for entry in settled if not self._has_arrived(entry)]:
                if cure := health.cure_for(lane, missing[0]):
                    await self._pass_over(lane, missing[0], cure)
                    return lane in self._spool.readable()
                await self._admit(shard, lane, missing, mark)
        if passed:
            await self._spool.advance(lane, passed)
            for entry in entries[:passed] if self._late else ():
                self._late.pop(_identity(entry), None)
        return passed > 0

    async def _admit(self, shard: int, lane: str, entries: Sequence[Entry], mark: int | None) -> None:
        health, cost = self._health, sum(entry.cost for entry in entries)
        try:
            if cost <= _LARGE_BYTES:
                await health.admit(shard, lane, entries)
                return
            async with self._large:
                shard = health.pick(cost) or 0
                if not await self._has_room(shard, lane, cost):
                    raise FullError([lane])
                await health.admit(shard, lane, entries)
                if lane != keys.INBOX:
                    self._turn = lane, time.monotonic() + _TURN_SECONDS
        except FullError:
            self._refused[lane] = cost, mark
            raise
        except OutOfMemoryError:
            if entries[0].cost > _BATCH_BYTES:
                # The server may be far from full without it, so nothing else would make room.
                await self._spool.pass_over(lane)
                move = self._store.move(shard)
                move.trim_history(self._store.config.queue.history, cost)
                await move.commit()
            raise

    async def _pass_over(self, lane: str, entry: Entry, cure: str) -> None:
        await self._spool.pass_over(lane)
        text = f"A pack of {disk_budget.mib(len(entry.pack))} is too large for Redis, and waits in the spool."
        notices.post("pack_too_large", "failing", text, cure, seconds=_NOTICE_SECONDS)

    async def _has_room(self, shard: int, lane: str, cost: int) -> bool:
        """A server holds a pack four times over while it writes it. Where room is short, they take turns."""
        last, until = self._turn
        lanes = {lane, last} if cost > _LARGE_BYTES and time.monotonic() < until else {lane}
        return all([await self._health.has_room(shard, each, cost) for each in lanes])

    def _forget_failed(self, entry: Entry) -> None:
        """Its error would keep the pack in memory."""
        if not self._has_arrived(entry):
            self._late.pop(_identity(entry), None)

    def _is_settled(self, entry: Entry) -> bool:
        write = self._late.get(_identity(entry))
        return write is None or write.done()

    def _has_arrived(self, entry: Entry) -> bool:
        write = self._late.get(_identity(entry))
        return write is not None and not write.cancelled() and not (write.exception() or write.result())

    async def _count_purged(self, shard: int, destination: str, entries: Sequence[Entry]) -> None:
        move, count = self._store.move(shard), sum(entry.count for entry in entries)
        move.note(destination, packs.refs_in(entries), ReceiptStatus.PURGED)
        move.count(Stat.PURGED.of(destination), count)
        move.count(Stat.UNSPOOLED.of(destination), count)
        await move.commit()
        metrics.EVENTS_SETTLED.labels(destination, "purged").inc(count)

    async def _tell_losses(self) -> None:
        lost = self._spool.lost()
        news = {lane: more for lane, count in lost.items() if (more := count - self._told_lost.get(lane, 0))}
        if news and (shard := self._health.pick(0)) is not None:
            move = self._store.move(shard)
            for lane, count in news.items():
                move.count(Stat.SPOOL_LOST.of(lane), count)
            move.latest(Stat.SPOOL_LOST_MS, now_ms())
            with contextlib.suppress(StoreError):
                await move.commit()
                self._told_lost = lost


def _identity(entry: Entry) -> tuple[int, int, int]:
    """A pack of requests holds a random id, so its checksum tells it from others of its time and size."""
    return entry.check, entry.oldest_ms, len(entry.pack)
