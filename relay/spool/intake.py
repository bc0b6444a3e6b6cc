"""The way into Redis: straight in while it answers promptly, through the spool while it does not."""

import asyncio
import contextlib
import time

from relay import metrics
from relay.logs import Throttle, log
from relay.spool import Spool, SpoolError
from relay.spool.drainer import Drainer, Write
from relay.spool.shard_health import ShardHealth
from relay.store.core import keys, packs
from relay.store.core.client import OutOfMemoryError, StoreError
from relay.store.core.packs import Entry
from relay.store.core.store import Store
from relay.store.core.transaction import FullError
from relay.tasks import wait_for_tick, wait_or_timeout

# These three count from the arrival of the request. GitLab gives up after 8 s.
_LATEST_START_SECONDS = 0.4
"""A write that started later would have too little time, so the spool gets the pack at once."""
_DEADLINE_SECONDS = 1.2
_LAST_RESORT_SECONDS = 6.0
"""How long Redis gets if the spool refuses, since a late 202 is better than a lost event."""

_RETRY_SECONDS = 0.25
_ADOPT_SECONDS = 1.0
_SLOW = "Redis: too slow for a request to wait for it"
_OUTSIZED = "Redis: too small for this request"


class NoRoomError(Exception):
    """Neither Redis nor the spool took the entry."""


class Intake:
    def __init__(self, store: Store, spool: Spool) -> None:
        self._spool = spool
        self._health = ShardHealth(store)
        self._drainer = Drainer(store, spool, self._health)
        self._throttle = Throttle()
        self._leaving = False
        self._writes: set[Write] = set()
        self.trouble: str | None = None
        """Why the latest `put` failed, until there is room again."""

    async def put(self, entry: Entry, since: float | None = None) -> None:
        """Keep a pack of requests, or raise NoRoomError. Its first arrived at the monotonic time `since`."""
        since = time.monotonic() if since is None else since
        write, failure = None, None
        outsized = self._health.cure_for(keys.INBOX, entry) is not None
        shard = None if self._leaving or outsized else self._health.pick(entry.cost, prompt=True)
        if shard is not None and time.monotonic() < since + _LATEST_START_SECONDS:
            write = asyncio.create_task(self._write(shard, entry))
            self._writes.add(write)
            write.add_done_callback(self._writes.discard)
            if await _confirmed(write, since + _DEADLINE_SECONDS):
                self.trouble = None
                return
            if write.done():
                failure = write.result()
            else:
                self._health.avoid(shard, f"Redis: no answer within {_DEADLINE_SECONDS:g}s")
                self._drainer.expect(entry, write)
        otherwise = "the relay is stopping" if self._leaving else _OUTSIZED if outsized else _SLOW
        cause = str(failure or self.outage or otherwise)
        try:
            await self._spool.append(keys.INBOX, [entry])
        except SpoolError as error:
            await self._insist(entry, write, since + (0 if outsized else _LAST_RESORT_SECONDS), cause, error)
        else:
            full = outsized or isinstance(failure, FullError | OutOfMemoryError)
            metrics.SPOOLED.labels("full" if full else "unavailable").inc()
            if self._throttle.due("spooling"):
                log.warning("spooling", cause=cause)
        self.trouble = None

    async def drain(self, stop: asyncio.Event) -> None:
        """Move the spool into Redis, whenever there is something in it and room for it."""
        while not stop.is_set():
            if await self.drain_once():
                continue
            self._spool.arrived.clear()
            if self._spool.waiting() or not self._health.well or self.trouble:
                await wait_or_timeout(stop, _RETRY_SECONDS)
            else:
                await wait_for_tick(self._spool.arrived, 1)
        await self._drainer.stamp()

    async def adopt(self, stop: asyncio.Event) -> None:
        while True:
            await self._spool.adopt()
            if await wait_for_tick(stop, _ADOPT_SECONDS):
                self._spool.arrived.set()
                return

    async def drain_once(self) -> bool:
        """Move a little of each lane. Return whether anything moved."""
        await self._health.probe()
        moved = await self._drainer.once()
        # A proxy sends nothing to an ingress that is not ready, so no `put` may come to show that it is.
        if self.trouble and (
            not (self.outage or self._spool.waiting()) or await self._spool.has_room(keys.INBOX)
        ):
            self.trouble = None
        return moved

    async def flush(self, seconds: float) -> bool:
        """Drain for up to `seconds`, giving up early if Redis is away. Return whether the spool is empty."""
        deadline = time.monotonic() + seconds
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await self._drainer.settle()
                while self._spool.waiting() and time.monotonic() < deadline and await self.drain_once():
                    pass
        return not self._spool.waiting()

    async def leave_redis(self) -> None:
        """Use only the spool from now on. A write that the server's stop cuts off would be repeated."""
        self._leaving = True
        if self._writes:
            await asyncio.wait(self._writes, timeout=_DEADLINE_SECONDS)

    @property
    def outage(self) -> str | None:
        """Why Redis takes no writes, while that is so."""
        return self._health.outage

    async def _write(self, shard: int, entry: Entry) -> Exception | None:
        """It is never cancelled: that would leave in doubt whether Redis has the pack."""
        health = self._health
        try:
            if entry.cost > packs.THREAD_BYTES and not await health.has_room(shard, keys.INBOX, entry.cost):
                return FullError([keys.INBOX])
            await health.admit(shard, keys.INBOX, [entry])
        except (FullError, StoreError) as error:
            return error
        return None

    async def _insist(
        self, entry: Entry, write: Write | None, deadline: float, cause: str, refusal: SpoolError
    ) -> None:
        """The spool has refused, so give a slow Redis all the time there is. Raises NoRoomError."""
        shard = self._health.pick(entry.cost)
        if write is None and shard is not None and time.monotonic() < deadline:
            write = asyncio.create_task(self._write(shard, entry))
        if write is None or not await _confirmed(write, deadline):
            failure = write.result() if write and write.done() else None
            self.trouble = f"{failure or cause}; {refusal}"
            raise NoRoomError(self.trouble) from None


async def _confirmed(write: Write, deadline: float) -> bool:
    if not write.done():
        await asyncio.wait([write], timeout=max(deadline - time.monotonic(), 0))
    return write.done() and write.result() is None
