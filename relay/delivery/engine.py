"""One destination's engine: fills loads from its outbox, and gives each its turn."""

import asyncio
import math
import time
from typing import Any

from msgspec.structs import replace

from relay import metrics
from relay.delivery.pace import Pace
from relay.delivery.sidings import Doubted, Heavy
from relay.delivery.turns import Turn, Turns
from relay.destinations.base import Destination
from relay.destinations.outcomes import Outcome, Result
from relay.store import Stat, Store
from relay.store.core import keys, packs
from relay.store.core.counters import read_counters
from relay.store.core.packs import Entry
from relay.store.core.processes import Health
from relay.store.queues import steps
from relay.store.queues.consumer import StreamConsumer
from relay.store.queues.consumer_pool import ConsumerPool
from relay.tasks import ByteSemaphore, wait_or_timeout

_HELD_POLL_SECONDS = 0.5
_FILL_POLL_SECONDS = 1.0
_LOOK_SECONDS = 0.05
_LEAST_LOAD_EVENTS = 100
_STALLED_SECONDS = 5.0
_DEAD_LETTERS_FULL = Result(
    Outcome.MISCONFIGURED,
    "its dead letters have used up their share of queue.max_memory",
    "redrive the dead letters, or export and purge them; nothing is delivered to it until then",
)


class Engine:
    def __init__(
        self, store: Store, process: str, destination: Destination[Any], memory: ByteSemaphore | None = None
    ) -> None:
        """`memory` is for very large entries, and is shared by a worker's engines."""
        settings = destination.settings
        self.destination = destination
        self.pace = Pace(destination.name, settings.retry)
        self._store, self._name, self._judge = store, destination.name, self.pace.judge_for(destination)
        self._filling: dict[int, asyncio.Lock] = {}
        self._suspects_error = "`relay trace` shows why"
        self._last_idle_look: tuple[int | None, int] | None = None
        self._shift = ConsumerPool(store, keys.outbox(self._name), process, self._work, settings.concurrency)
        self._turns = Turns(store, destination, self.pace, self._shift.wait_out)
        self._doubted = Doubted(self._turns, max(2 * settings.retry.max_delay, 1))
        self._heavy = Heavy(self._turns, memory or ByteSemaphore(packs.HEAVY_AT_ONCE_BYTES), self.pace.delay)
        self._shift.side_work += [self._doubted.work, self._heavy.work]
        metrics.EVENTS_QUEUED.labels(self._name, "routed")
        for outcome in ("delivered", "dead", "skipped"):
            metrics.EVENTS_SETTLED.labels(self._name, outcome)

    def start(self, consumer: str | None = None) -> None:
        self.destination.start(self._store)
        self._shift.start(consumer)

    async def close(self, seconds: float) -> None:
        self.destination.retire()
        self._doubted.wake()
        self._heavy.wake()
        await self._shift.close(seconds)
        await self.destination.close()

    def health(self) -> Health:
        """While the destination itself fails, only events with a strike against them count as suspects."""
        healthy = self.pace.health.state == "healthy"
        pieces = [p for turn in self._turns.running for p in turn.load.pieces] + self._heavy.pieces()
        found = [p.failure for p in pieces if p.failure and p.is_suspect and (healthy or p.strikes)]
        self._suspects_error = found[0].cause if found else self._suspects_error
        if suspects := len(found) + self._doubted.waiting_suspects:
            return replace(self.pace.health, suspects=suspects, suspects_error=self._suspects_error)
        return self.pace.health

    async def _work(self, reader: StreamConsumer, stop: asyncio.Event) -> None:
        entries: list[Entry] = []
        async with reader.letting_go(entries):
            # One load fills at a time, or a trickle would be spread over many small batches.
            async with self._filling.setdefault(reader.shard, asyncio.Lock()):
                if await self._may_take(reader.shard, stop):
                    await self._fill(reader, entries, stop)
            if entries:
                with self._turns.begin(reader) as turn:
                    await turn.add(entries)
                    await turn.run(stop, lambda: self._goes_on(turn))
                    await self._turns.end(reader, turn)

    async def _goes_on(self, turn: Turn) -> bool:
        """A turn ends early so that what has failed makes way. Through a plain outage it just waits."""
        load, pieces = turn.load, turn.load.pieces
        if self.destination.KEEPS_BATCHES and not any(map(self._judge.sets_apart, pieces)):
            return True
        if turn.should_commit:
            return False
        if load.in_flight or not load.attempts:
            return True
        wait = load.wait()
        idle = 2 * self.destination.settings.retry.initial_delay < wait < math.inf
        stalled = idle or (wait > 0 and turn.age > _STALLED_SECONDS)
        if stalled and (load.progressed or any(map(self._judge.sets_apart, pieces))):
            return False
        return not all(piece.is_suspect for piece in pieces)

    async def _may_take(self, shard: int, stop: asyncio.Event) -> bool:
        await self.pace.wait(stop)
        # While nothing passes, new events gather in the outbox, where a worker that can deliver finds them.
        while (wait := self._judge.wait_for_new(time.monotonic())) and not await wait_or_timeout(
            stop, min(wait, _LOOK_SECONDS)
        ):
            pass
        if stop.is_set():
            return False
        if shard not in self._turns.dead_letters_fit:
            if await steps.dead_letters_full(self._store, shard, self._name):
                self.pace.failed(_DEAD_LETTERS_FULL)
                await wait_or_timeout(stop, _HELD_POLL_SECONDS)
                return False
            self._turns.dead_letters_fit.add(shard)
            if self.pace.health.last_error == _DEAD_LETTERS_FULL.cause:
                self.pace.recovered()
        if self._turns.paused and await self._turns.is_paused():
            await wait_or_timeout(stop, _HELD_POLL_SECONDS)
            return False
        return True

    async def _fill(self, reader: StreamConsumer, entries: list[Entry], stop: asyncio.Event) -> None:
        """Add to `entries` until they make a batch, or the oldest has waited `batch.max_wait`."""
        most_events = max(self.destination.max_events, _LEAST_LOAD_EVENTS)
        most_bytes = self.destination.max_bytes
        taken = await reader.take(most_events, most_bytes, stubs=True)
        if not taken:
            await self._notice_recovery()
            taken = await reader.wait(stop, stubs=True)
        entries += self._ordinary(reader.shard, taken)
        deadline = time.monotonic() + self.destination.settings.batch.max_wait
        while entries and (left := deadline - time.monotonic()) > 0:
            events, size = sum(entry.count for entry in entries), sum(entry.size for entry in entries)
            # Waiting for more than the outbox can hold would only push events to the spool.
            crowded = sum(entry.cost for entry in entries) > self._store.budget.share(reader.lane) / 2
            if events >= self.destination.max_events or size >= most_bytes or crowded:
                return
            if await wait_or_timeout(stop, min(left, _FILL_POLL_SECONDS)):
                deadline = 0
            taken = await reader.take(most_events - events, most_bytes - size, stubs=True)
            entries += self._ordinary(reader.shard, taken)

    def _ordinary(self, shard: int, taken: list[Entry]) -> list[Entry]:
        """Pass on to the sidings what belongs there, and return the rest."""
        ordinary = []
        for entry in taken:
            if entry.is_stub:
                self._heavy.put(shard, entry)
            elif entry.verdicts and self._doubted.has_room():
                self._doubted.put(shard, entry)
            else:
                ordinary.append(entry)
        return ordinary

    async def _notice_recovery(self) -> None:
        """An idle worker stops reporting a failure once others deliver, or nothing of it is left."""
        if self.pace.health.state == "healthy" or self._turns.running or self._doubted or self._heavy:
            return
        state = await read_counters(self._store)
        failed_ms, delivered = look = self.pace.health.last_error_ms, state.get(Stat.DELIVERED, self._name)
        earlier, self._last_idle_look = self._last_idle_look, look
        others_deliver = earlier is not None and earlier[0] == failed_ms and earlier[1] < delivered
        if others_deliver or not (
            state.get(Stat.EVENTS, keys.outbox(self._name)) or state.get(Stat.PRESUMED, self._name)
        ):
            self._judge.reopen()
            self.pace.succeeded()
