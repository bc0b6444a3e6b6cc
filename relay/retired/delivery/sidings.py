"""Where entries wait that must not hold up the others: those that have failed before, and very large ones.

Each kind has one loop in each shard. The entries stay in the outbox, under this worker's lease.
"""

import asyncio
import gc
from collections import defaultdict, deque
from collections.abc import Callable

from relay.retired.delivery import evidence
from relay.retired.delivery.pieces import Piece
from relay.retired.delivery.turns import Turns
from relay.store.core.packs import Entry
from relay.store.queues import retry_state
from relay.store.queues.consumer import StreamConsumer
from relay.store.queues.retry_state import RetryState
from relay.tasks import ByteSemaphore, wait_or_timeout

_MOST_HELD_BYTES = 8 * 1024 * 1024
_TURN_EVENTS, _TURN_BYTES = 2000, 2 * 1024 * 1024
_IDLE_SECONDS = 2.0
_PAUSED_SECONDS = 0.5


class Siding:
    def __init__(self, turns: Turns) -> None:
        self._turns = turns
        self._held: defaultdict[int, deque[Entry]] = defaultdict(deque)
        self._arrived: defaultdict[int, asyncio.Event] = defaultdict(asyncio.Event)

    def __bool__(self) -> bool:
        return any(self._held.values())

    def put(self, shard: int, entry: Entry) -> None:
        self._held[shard].append(entry)
        self._arrived[shard].set()

    def wake(self) -> None:
        for arrived in self._arrived.values():
            arrived.set()

    async def _has_work(self, reader: StreamConsumer, stop: asyncio.Event) -> bool:
        held, arrived = self._held[reader.shard], self._arrived[reader.shard]
        if not held:
            arrived.clear()
            await wait_or_timeout(arrived, _IDLE_SECONDS)
        elif self._turns.paused and await self._turns.is_paused():
            await wait_or_timeout(stop, _PAUSED_SECONDS)
            return False
        return bool(held) and not stop.is_set()


class Doubted(Siding):
    """Events that have failed are tried beside the others, and never in one request with them."""

    def __init__(self, turns: Turns, seconds: float) -> None:
        """After `seconds`, a turn's events rejoin the outbox, so that others and other workers get a go."""
        super().__init__(turns)
        self._seconds = seconds
        self.waiting_suspects = 0
        """Those with a strike against them, in the entries that wait for their turn."""

    def put(self, shard: int, entry: Entry) -> None:
        super().put(shard, entry)
        self.waiting_suspects += _suspects_in(entry)

    def has_room(self) -> bool:
        return sum(entry.cost for held in self._held.values() for entry in held) < _MOST_HELD_BYTES

    async def work(self, reader: StreamConsumer, stop: asyncio.Event) -> None:
        if not await self._has_work(reader, stop):
            return
        held, taken = self._held[reader.shard], list[Entry]()

        async def goes_on() -> bool:
            while (
                held
                and sum(e.count for e in taken) < _TURN_EVENTS
                and sum(e.size for e in taken) < _TURN_BYTES
            ):
                taken.append(held.popleft())
                self.waiting_suspects -= _suspects_in(taken[-1])
                await turn.add(taken[-1:])
            return not (turn.should_commit or (turn.age > self._seconds and turn.load.attempts))

        async with reader.letting_go(taken):
            with self._turns.begin(reader) as turn:
                await goes_on()
                await turn.run(stop, goes_on)
                await self._turns.end(reader, turn)


class Heavy(Siding):
    """An entry is read only while all destinations together have memory for it, and only for one attempt."""

    def __init__(self, turns: Turns, memory: ByteSemaphore, delay: Callable[[int], float]) -> None:
        super().__init__(turns)
        self._memory, self._delay = memory, delay
        self._failures = 0
        self._doubts: dict[tuple[int, str], list[RetryState]] = {}
        """By shard and id. Storing them would write the whole entry again after every failure."""

    def pieces(self) -> list[Piece]:
        """The evidence against the entries that wait for their turn, without their events."""
        return [evidence.to_piece([], doubt) for known in self._doubts.values() for doubt in known]

    async def work(self, reader: StreamConsumer, stop: asyncio.Event) -> None:
        if not await self._has_work(reader, stop):
            return
        async with self._memory.of(self._held[reader.shard][0].size):
            if stop.is_set():
                return
            taken = [stub := self._held[reader.shard].popleft()]
            async with reader.letting_go(taken):
                done = await self._attempt(reader, stub, stop)
                gc.collect()  # The HTTP client leaves a request's body in a cycle.
                if done:
                    self._failures = 0
                    return
                self.put(reader.shard, taken.pop())
        self._failures += 1
        await wait_or_timeout(stop, self._delay(self._failures))

    async def _attempt(self, reader: StreamConsumer, stub: Entry, stop: asyncio.Event) -> bool:
        """Return whether this worker is done with the entry."""
        known = self._doubts.pop((reader.shard, stub.id), None)
        if (entry := await reader.fetch(stub)) is None:
            return True

        async def goes_on() -> bool:
            return turn.load.in_flight

        with self._turns.begin(reader) as turn:
            await turn.add([entry], known)
            await turn.run(stop, goes_on)
            doubted = [doubt for _, doubt in turn.load.settled().doubted]
            # The first doubt is stored, so that a trace can show it.
            if (
                turn.load.finished
                or turn.load.progressed
                or stop.is_set()
                or (doubted and not entry.verdicts)
            ):
                await self._turns.end(reader, turn)
                return True
        if len(doubted) == entry.count:
            self._doubts[reader.shard, stub.id] = doubted
        return False


def _suspects_in(entry: Entry) -> int:
    return sum(bool(doubt.tries and doubt.strikes) for doubt in retry_state.open_states(entry))
