"""Where entries wait for memory without holding up the others: events that fail alone, and very large ones.

Each queue has one loop in each shard. The entries stay in the outbox under this worker's lease, and the queue
holds them without their packs.
"""

import asyncio
import gc
import math
import time
from collections import defaultdict, deque

from msgspec.structs import replace

from relay.delivery.attempts import Load
from relay.delivery.pacing import backoff
from relay.delivery.work_cycle import WorkCycle
from relay.store import StoreError
from relay.store.core import packs
from relay.store.core.packs import Entry
from relay.store.queues import retry_state, suspects
from relay.store.queues.consumer import StreamConsumer
from relay.tasks import ByteSemaphore, wait_or_timeout

_IDLE_SECONDS = 2.0
_LOOK_SECONDS = 0.25


class SideQueue:
    def __init__(self, cycle: WorkCycle) -> None:
        self._cycle, self._sender = cycle, cycle.sender
        self._held: defaultdict[int, deque[tuple[Entry, int]]] = defaultdict(deque)
        self._arrived: defaultdict[int, asyncio.Event] = defaultdict(asyncio.Event)

    def __bool__(self) -> bool:
        return any(self._held.values())

    @property
    def suspects(self) -> int:
        return sum(count for held in self._held.values() for _, count in held)

    def put(self, shard: int, entry: Entry) -> None:
        count = sum(state.is_suspect for state in retry_state.open_states(entry))
        self._held[shard].append((replace(entry, pack=b""), count))
        self._arrived[shard].set()

    def wake(self) -> None:
        for arrived in self._arrived.values():
            arrived.set()

    async def _has_work(
        self, reader: StreamConsumer, stop: asyncio.Event, *, room: bool, seconds: float = math.inf
    ) -> bool:
        held, arrived = self._held[reader.shard], self._arrived[reader.shard]
        if not held:
            arrived.clear()
            await wait_or_timeout(arrived, seconds)
        elif not room or (self._sender.paused and await self._sender.is_paused()):
            await wait_or_timeout(stop, _LOOK_SECONDS)
        else:
            return not stop.is_set()
        return False


class RetryQueue(SideQueue):
    """Events that fail alone have a room of their own, so that no number of them keeps new events out."""

    async def work(self, reader: StreamConsumer, stop: asyncio.Event) -> None:
        loads: dict[str, Load] = {}
        checked_at, working_set = time.monotonic(), self._sender.working_set
        held = self._held[reader.shard]
        async with asyncio.TaskGroup() as group:
            while not stop.is_set():
                try:
                    room, seconds = working_set.has_room(0, alone=True), _IDLE_SECONDS if loads else math.inf
                    if await self._has_work(reader, stop, room=room, seconds=seconds):
                        async with reader.letting_go(taken := [held.popleft()[0]]):
                            if entry := await reader.fetch(taken[0]):
                                taken.clear()
                                loads[entry.id] = await self._cycle.start(group, reader, [entry])
                    elif self._sender.paused:  # Status would go on counting those that an operator takes.
                        await reader.release([held.popleft()[0] for _ in range(len(held))])
                    if time.monotonic() > checked_at + _IDLE_SECONDS / 2:
                        loads = {name: load for name, load in loads.items() if not load.is_done}
                        # An operator may have made dead letters of them.
                        for name in await suspects.gone(self._cycle.store, reader.shard, reader.lane, loads):
                            self._sender.end(loads[name])
                        checked_at = time.monotonic()
                except StoreError as error:
                    await self._cycle.wait_out(error, stop)


class OversizeQueue(SideQueue):
    """An entry is read only while all destinations together have memory for it, and only for one request."""

    def __init__(self, cycle: WorkCycle, memory: ByteSemaphore) -> None:
        super().__init__(cycle)
        self._memory, self._failures = memory, 0

    async def work(self, reader: StreamConsumer, stop: asyncio.Event) -> None:
        isolator, held = self._sender.working_set.isolator, self._held[reader.shard]
        if not await self._has_work(reader, stop, room=isolator.may_send_soon(time.monotonic())):
            return
        async with self._memory.of(held[0][0].size):
            if stop.is_set():
                return
            taken = [stub := held.popleft()[0]]
            async with reader.letting_go(taken):
                again = await self._attempt(reader, stub, stop)
                gc.collect()  # The HTTP client leaves a request's body in a cycle.
                if again is None:
                    self._failures = 0
                    return
                taken.clear()
                self.put(reader.shard, again)
        self._failures += 1
        await wait_or_timeout(
            stop, backoff(isolator.limits.retry, self._failures, isolator.limits.retry.max_delay)
        )

    async def _attempt(self, reader: StreamConsumer, stub: Entry, stop: asyncio.Event) -> Entry | None:
        """Return the stub if this worker is not done with it.

        Storing a state writes the whole entry again, so the stub carries it until a listing would change.
        """
        if (stored := await reader.fetch(stub)) is None:
            return None
        load = self._cycle.new_load([stored])
        load.once = True
        if self._sender.working_set.trouble(now := time.monotonic()):
            load.due = now + _IDLE_SECONDS
        entry, settled = replace(stored, verdicts=stub.verdicts), load.settled
        try:
            readable = await self._cycle.send(reader, load, [entry], asyncio.Event())
            known = [state for _, state in settled.doubted]
            news = _as_listed(known) != _as_listed(retry_state.open_states(stored))
            if not readable or settled.delivered or settled.dead or news or stop.is_set():
                await self._cycle.commit(reader, [stored] if readable else [], load)
                return None
        finally:
            self._sender.forget(load)
        return replace(stub, verdicts=packs.pack_value(known)) if len(known) == entry.count == 1 else stub


def _as_listed(known: list[retry_state.RetryState]) -> list[bool]:
    return [state.is_suspect for state in known if state.tries]
