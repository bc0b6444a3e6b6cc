"""One destination's engine: fills loads from its outbox, retries them, and commits what they settle."""

import asyncio
import contextlib
import time
from typing import Any

from relay import metrics
from relay.delivery.load import Load
from relay.delivery.pace import Pace
from relay.destinations.base import Destination
from relay.destinations.outcomes import Outcome, Result
from relay.events import Event
from relay.events.times import now_ms
from relay.logs import Throttle, log
from relay.store import Store, StoreError, keys, packs, registry, steps
from relay.store.packs import Entry
from relay.store.reader import Reader
from relay.store.shifts import Shift
from relay.tasks import nap

_HELD_POLL_SECONDS = 0.5
_FILL_POLL_SECONDS = 1.0
_LEAST_LOAD_EVENTS = 100
_DEAD_LETTERS_FULL = Result(
    Outcome.MISCONFIGURED,
    "its dead letters have used up their share of queue.max_memory",
    "redrive them, or export and purge them; its backlog waits until then",
)


class Engine:
    def __init__(self, store: Store, process: str, destination: Destination[Any]) -> None:
        self.destination = destination
        self.pace = Pace(destination.name, destination.settings.retry)
        self._store, self._name = store, destination.name
        self._slots = asyncio.Semaphore(destination.settings.concurrency)
        self._filling: dict[int, asyncio.Lock] = {}
        self._dead_letters_fit: set[int] = set()
        self._loads = 0
        self._paused = False
        self._throttle = Throttle()
        self._shift = Shift(
            store, keys.outbox(self._name), process, self._work, destination.settings.concurrency
        )
        metrics.EVENTS_QUEUED.labels(self._name, "routed")
        for outcome in ("delivered", "dead", "skipped"):
            metrics.EVENTS_SETTLED.labels(self._name, outcome)

    def start(self) -> None:
        self._shift.start()

    async def close(self, seconds: float) -> None:
        await self._shift.close(seconds)
        await self.destination.close()

    async def _work(self, reader: Reader, stop: asyncio.Event) -> None:
        entries: list[Entry] = []
        try:
            # One load fills at a time, or a trickle would be spread over many small batches.
            async with self._filling.setdefault(reader.shard, asyncio.Lock()):
                if await self._may_take(reader.shard, stop):
                    await self._fill(reader, entries, stop)
            if entries:
                self._loads += 1
                try:
                    await self._deliver(reader, entries, stop)
                finally:
                    self._loads -= 1
        except StoreError:
            await reader.release(entries)
            raise
        finally:
            reader.drop(entries)

    async def _may_take(self, shard: int, stop: asyncio.Event) -> bool:
        await self.pace.wait(stop)
        if stop.is_set():
            return False
        if shard not in self._dead_letters_fit:
            if await steps.dead_letters_full(self._store, shard, self._name):
                self.pace.failed(_DEAD_LETTERS_FULL)
                await nap(stop, _HELD_POLL_SECONDS)
                return False
            self._dead_letters_fit.add(shard)
        if self._paused and await self._is_paused():
            await nap(stop, _HELD_POLL_SECONDS)
            return False
        return True

    async def _is_paused(self) -> bool:
        """Asked before every round, so that a pause holds on every worker from the moment it is set."""
        with contextlib.suppress(StoreError):
            self._paused = self._name in await registry.paused(self._store)
        return self._paused

    async def _fill(self, reader: Reader, entries: list[Entry], stop: asyncio.Event) -> None:
        """Add to `entries` until they make a batch, or the oldest has waited `batch.max_wait`."""
        most_events = max(self.destination.max_events, _LEAST_LOAD_EVENTS)
        most_bytes = self.destination.max_bytes
        entries += await reader.take(most_events, most_bytes)
        if not entries:
            if not self._loads:
                self.pace.recovered()  # Whatever failed here has been delivered by another worker.
            entries += await reader.wait(stop)
        deadline = time.monotonic() + self.destination.settings.batch.max_wait
        while entries and (left := deadline - time.monotonic()) > 0:
            events, size = sum(entry.count for entry in entries), sum(entry.size for entry in entries)
            # Waiting for more than the outbox can hold would only push events to the spool.
            crowded = sum(entry.cost for entry in entries) > self._store.budget.share(reader.lane) / 2
            if events >= self.destination.max_events or size >= most_bytes or crowded:
                return
            if await nap(stop, min(left, _FILL_POLL_SECONDS)):
                deadline = 0
            entries += await reader.take(most_events - events, most_bytes - size)

    async def _deliver(self, reader: Reader, entries: list[Entry], stop: asyncio.Event) -> None:
        """Retry the same batches until some event is settled. The rest then rejoins the outbox."""
        load = Load(self.destination, self.pace, self._slots)
        readable, events = await self._open(reader, entries)
        await load.encode(events)
        failures = 0
        while not load.finished:
            await self.pace.wait(stop)
            if await self._is_paused():
                break
            await load.send_round(stop)
            let_go = load.progressed and not self.destination.KEEPS_BATCHES
            if load.failure is not None:
                failures += 1
                delay = self.pace.delay(failures, slowly=load.failure.outcome is Outcome.MISCONFIGURED)
                if let_go:
                    self.pace.hold(self.pace.delay(1))
                else:
                    await nap(stop, delay)
            if let_go or stop.is_set():
                break
        if load.progressed or (load.finished and readable):
            await self._settle(reader.shard, readable, load.settled())
        else:
            await reader.release(readable)

    async def _open(self, reader: Reader, entries: list[Entry]) -> tuple[list[Entry], list[Event]]:
        readable, events = [], []
        for entry in entries:
            try:
                events += packs.open_events(entry)
                readable.append(entry)
            except packs.PackError as error:
                await reader.set_aside(entry, str(error))
        return readable, events

    async def _settle(self, shard: int, entries: list[Entry], settled: steps.Settled) -> None:
        """Wait for Redis even when stopping, until cancelled: giving up would repeat what was delivered."""
        unsure = False
        while True:
            try:
                committed = await steps.commit_settled(self._store, shard, self._name, entries, settled)
                break
            except StoreError as error:
                unsure = True
                await self._shift.wait_out(error, asyncio.Event())
        if not (committed or unsure):
            return
        metrics.EVENTS_SETTLED.labels(self._name, "delivered").inc(len(settled.delivered))
        if settled.delivered:
            waited_ms = now_ms() - min(entry.oldest_ms for entry in entries)
            metrics.DELIVERY_SECONDS.labels(self._name).observe(max(waited_ms, 0) / 1000)
        if settled.dead:
            self._dead_letters_fit.discard(shard)
            metrics.EVENTS_SETTLED.labels(self._name, "dead").inc(len(settled.dead))
            if self._throttle.due():
                first = settled.dead[0]
                fields = {"events": len(settled.dead), "reason": first.reason, "reply": first.reply}
                log.warning("events_rejected", destination=self._name, **fields)
