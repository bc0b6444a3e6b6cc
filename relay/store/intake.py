"""The way into Redis: straight in while it answers, through the spool while it does not."""

import asyncio
import contextlib
import itertools
import time
from collections.abc import Sequence

from relay import metrics
from relay.logs import Throttle, log
from relay.store import keys, packs
from relay.store.link import OutOfMemoryError, StoreError
from relay.store.move import FullError
from relay.store.packs import Entry
from relay.store.receipts import Fate
from relay.store.spool import Spool, SpoolError
from relay.store.spool.records import Piece
from relay.store.state import read_state
from relay.store.store import Store
from relay.tasks import nap

_PATIENCE_SECONDS = 1.0
"""How long a request waits for Redis. GitLab gives up after 8 s."""
_RETRY_SECONDS = 0.25
_ADOPT_SECONDS = 3.0
_DRAIN_BYTES = 256 * 1024


class NoRoomError(Exception):
    """Neither Redis nor the spool took the entry."""


class Intake:
    """A shard that fails is left alone until a probe finds it well, so only one write waits for it."""

    def __init__(self, store: Store, spool: Spool) -> None:
        self._store, self._spool = store, spool
        self._down: dict[int, str] = {}
        self._turn = itertools.count()
        self._throttle = Throttle()
        self.trouble: str | None = None
        """Why the latest `put` failed, until there is room again."""

    async def put(self, entry: Entry) -> None:
        """Keep a pack of requests, or raise NoRoomError."""
        shard = self._pick()
        cause, reason = self.outage or "", "unavailable"
        if shard is not None:
            try:
                await self._admit(shard, keys.INBOX, [entry], _PATIENCE_SECONDS)
                self.trouble = None
                return
            except (FullError, StoreError) as error:
                cause = str(error)
                reason = "full" if isinstance(error, FullError | OutOfMemoryError) else reason
        try:
            await self._spool.append(keys.INBOX, [entry])
        except SpoolError as error:
            self.trouble = f"{cause}; {error}"
            raise NoRoomError(self.trouble) from None
        self.trouble = None
        metrics.SPOOLED.labels(reason).inc()
        if self._throttle.due("spooling"):
            log.warning("spooling", cause=cause)

    async def drain(self, stop: asyncio.Event) -> None:
        """Move the spool into Redis, whenever there is something in it and room for it."""
        while not stop.is_set():
            if await self.drain_once():
                continue
            self._spool.arrived.clear()
            if self._spool.waiting() or self._down or self.trouble:
                await nap(stop, _RETRY_SECONDS)
            else:
                await nap(self._spool.arrived, 1)

    async def adopt(self, stop: asyncio.Event) -> None:
        while True:
            await self._spool.adopt()
            if await nap(stop, _ADOPT_SECONDS):
                self._spool.arrived.set()
                return

    async def drain_once(self) -> bool:
        """Move a little of each lane. Return whether anything moved."""
        await asyncio.gather(*map(self._probe, list(self._down)))
        moved = False
        for lane in self._spool.waiting():
            if (shard := self._pick()) is not None:
                with contextlib.suppress(FullError, StoreError):
                    moved |= await self._drain_lane(shard, lane)
        # A proxy sends nothing to an ingress that is not ready, so no `put` may come to show that it is.
        if self.trouble and (
            not (self._down or self._spool.waiting()) or await self._spool.has_room(keys.INBOX)
        ):
            self.trouble = None
        return moved

    async def flush(self, seconds: float) -> bool:
        """Drain for up to `seconds`, giving up early if Redis is away. Return whether the spool is empty."""
        deadline = time.monotonic() + seconds
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while self._spool.waiting() and time.monotonic() < deadline and await self.drain_once():
                    pass
        return not self._spool.waiting()

    @property
    def outage(self) -> str | None:
        """Why Redis takes no writes, while that is so."""
        return next(iter(self._down.values()), None)

    def _pick(self) -> int | None:
        shards = [shard for shard in range(self._store.config.queue.shards) if shard not in self._down]
        return shards[next(self._turn) % len(shards)] if shards else None

    async def _admit(self, shard: int, lane: str, entries: Sequence[Entry], patience: float | None) -> None:
        try:
            try:
                async with asyncio.timeout(patience):
                    await self._store.admit(shard, lane, entries)
            except TimeoutError:
                raise StoreError(f"Redis: no answer within {patience:g}s") from None
        except StoreError as error:
            if shard not in self._down:
                log.warning("redis_unavailable", shard=shard, cause=str(error))
            self._down[shard] = str(error)
            raise

    async def _probe(self, shard: int) -> None:
        """An empty write. Real packs would be repeated each time that the replicas fail to confirm."""
        with contextlib.suppress(StoreError):
            await self._admit(shard, keys.INBOX, [], _PATIENCE_SECONDS)
            self._down.pop(shard, None)
            log.info("redis_available", shard=shard)

    async def _drain_lane(self, shard: int, lane: str) -> bool:
        pieces = await self._spool.peek(lane, min(_DRAIN_BYTES, self._store.budget.share(lane) // 4))
        if not pieces:
            return False
        purged = [] if lane == keys.INBOX else await self._discard_purged(shard, lane, pieces)
        if not purged:
            await self._admit(shard, lane, [piece.entry for piece in pieces if piece.entry], None)
        await self._spool.advance(lane, len(purged or pieces))
        return True

    async def _discard_purged(self, shard: int, lane: str, pieces: list[Piece]) -> list[Piece]:
        """A purge cannot reach other machines' disks, so it leaves its time, and each spool follows it."""
        destination = keys.destination_of(lane)
        purged_ms = (await read_state(self._store, shard)).get("purged_ms", destination)
        purged = list(itertools.takewhile(lambda piece: piece.written_ms <= purged_ms, pieces))
        if purged:
            refs = [event.ref for piece in purged if piece.entry for event in packs.open_events(piece.entry)]
            move = self._store.move(shard)
            move.note(destination, refs, Fate.PURGED)
            move.count(f"purged:{destination}", len(refs))
            await move.commit()
            metrics.EVENTS_SETTLED.labels(destination, "purged").inc(len(refs))
        return purged
