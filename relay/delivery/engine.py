"""One destination's engine: fills loads from its outbox whenever the sender has room."""

import asyncio
import time
from typing import Any

from msgspec.structs import replace

from relay import metrics
from relay.delivery.sender import Sender
from relay.delivery.side_queues import OversizeQueue, RetryQueue
from relay.delivery.work_cycle import AddLookUps, WorkCycle
from relay.destinations.base import Destination
from relay.destinations.outcomes import Outcome, Result
from relay.store import Store, StoreError
from relay.store.core import keys, packs
from relay.store.core.packs import Entry
from relay.store.core.processes import Health
from relay.store.queues import retry_state, steps
from relay.store.queues.consumer import StreamConsumer
from relay.store.queues.consumer_pool import ConsumerPool
from relay.tasks import ByteSemaphore, wait_or_timeout

_HELD_POLL_SECONDS = 0.5
_FILL_POLL_SECONDS = 1.0
_LEAST_LOAD_EVENTS = 100
_DEAD_LETTERS_FULL = Result(
    Outcome.MISCONFIGURED,
    "its dead letters have used up their share of queue.max_memory",
    "redrive the dead letters, or export and purge them; nothing is delivered to it until then",
)


class Engine:
    def __init__(
        self,
        store: Store,
        process: str,
        destination: Destination[Any],
        memory: ByteSemaphore | None = None,
        enrich: AddLookUps | None = None,
    ) -> None:
        """`memory` is for very large entries, and is shared by a worker's engines."""
        self.destination, self._store, self._name = destination, store, destination.name
        self._suspects_error = "`relay trace` shows why"
        self._full_shards: set[int] = set()
        self._consumers = ConsumerPool(store, keys.outbox(self._name), process, self._work, 1)
        self._sender = Sender(store, destination)
        self._cycle = WorkCycle(store, destination, self._sender, self._consumers.wait_out, enrich)
        self._retries = RetryQueue(self._cycle)
        self._oversize = OversizeQueue(self._cycle, memory or ByteSemaphore(packs.HEAVY_AT_ONCE_BYTES))
        self._consumers.side_work += [self._retries.work, self._oversize.work]
        metrics.EVENTS_QUEUED.labels(self._name, "routed")
        for outcome in ("delivered", "dead", "skipped"):
            metrics.EVENTS_SETTLED.labels(self._name, outcome)

    def start(self, consumer: str | None = None) -> None:
        self.destination.start(self._store)
        self._sender.start()
        self._consumers.start(consumer)

    async def close(self, seconds: float) -> None:
        self.destination.retire()
        self._sender.stop()
        self._retries.wake()
        self._oversize.wake()
        await self._consumers.close(seconds)
        await self._sender.close()
        await self.destination.close()

    def health(self) -> Health:
        working_set = self._sender.working_set
        trouble = _DEAD_LETTERS_FULL if self._full_shards else working_set.trouble(time.monotonic())
        health = self._sender.health.of(trouble)
        held = [*working_set.isolator.attempts, *(one for load in working_set.loads for one in load.left)]
        found = [attempt.failure for attempt in held if attempt.failure and attempt.is_suspect]
        self._suspects_error = found[0].cause if found else self._suspects_error
        if suspects := len(found) + self._retries.suspects + self._oversize.suspects:
            return replace(health, suspects=suspects, suspects_error=self._suspects_error)
        return health

    async def _work(self, reader: StreamConsumer, stop: asyncio.Event) -> None:
        async with asyncio.TaskGroup() as group:
            while not stop.is_set():
                entries: list[Entry] = []
                try:
                    async with reader.letting_go(entries):
                        if await self._may_take(reader.shard, stop):
                            await self._fill(reader, entries, stop)
                        if entries:
                            await self._sender.is_paused()
                        while entries:
                            load = [entry for entry in entries if entry.verdicts][:1] or entries[:]
                            entries[:] = [] if len(load) > 1 else [e for e in entries if e is not load[0]]
                            await self._cycle.start(group, reader, load)
                except StoreError as error:
                    await self._consumers.wait_out(error, stop)

    async def _may_take(self, shard: int, stop: asyncio.Event) -> bool:
        if not self._sender.working_set.has_room(time.monotonic(), alone=False):
            self._sender.changed.clear()
            soon = self.destination.settings.retry.initial_delay / 2
            await wait_or_timeout(self._sender.changed, min(max(soon, 0.01), _HELD_POLL_SECONDS))
            return False
        if shard not in self._cycle.dead_letters_fit:
            if await steps.dead_letters_full(self._store, shard, self._name):
                self._full_shards.add(shard)
                self._sender.health.failed(_DEAD_LETTERS_FULL)
                await wait_or_timeout(stop, _HELD_POLL_SECONDS)
                return False
            self._cycle.dead_letters_fit.add(shard)
            self._full_shards.discard(shard)
        if self._sender.paused and await self._sender.is_paused():
            await wait_or_timeout(stop, _HELD_POLL_SECONDS)
            return False
        return True

    async def _fill(self, reader: StreamConsumer, entries: list[Entry], stop: asyncio.Event) -> None:
        """Add to `entries` until they make a batch, or the oldest has waited `batch.max_wait`."""
        most_events = max(self.destination.max_events, _LEAST_LOAD_EVENTS)
        most_bytes = self.destination.max_bytes
        taken = await reader.take(most_events, most_bytes, stubs=True)
        if not taken:
            self._on_idle(reader.shard)
            taken = await reader.wait(stop, stubs=True, while_idle=lambda: self._on_idle(reader.shard))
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

    def _on_idle(self, shard: int) -> bool:
        """Return whether it may go on waiting. After new dead letters, `_may_take` must look again."""
        if not self._oversize:
            self._sender.working_set.on_idle(time.monotonic())
        return shard in self._cycle.dead_letters_fit

    def _ordinary(self, shard: int, taken: list[Entry]) -> list[Entry]:
        """Pass on to the side queues what belongs there, and return the rest."""
        ordinary = []
        for entry in taken:
            if entry.is_stub:
                self._oversize.put(shard, entry)
            elif (known := retry_state.open_states(entry) if entry.verdicts else []) and all(
                d.tries for d in known
            ):
                self._retries.put(shard, entry)
            else:
                ordinary.append(entry)
        return ordinary
