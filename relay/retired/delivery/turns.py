"""A turn takes outbox entries through one load and commits what it settles. The rest rejoins the outbox."""

import asyncio
import contextlib
import math
import time
from collections.abc import Awaitable, Callable, Iterator, Sequence
from functools import partial
from typing import Any

from relay import metrics
from relay.destinations.base import Destination
from relay.events.times import now_ms
from relay.logs import Throttle, log
from relay.retired.delivery.load import Load
from relay.retired.delivery.pace import REJECTIONS_IN_A_ROW, Pace
from relay.store import Store, StoreError
from relay.store.core import packs, processes
from relay.store.core.packs import Entry
from relay.store.queues import caveats, retry_state, steps
from relay.store.queues.consumer import StreamConsumer
from relay.store.queues.retry_state import RetryState
from relay.tasks import wait_or_timeout

_COMMIT_SECONDS = 2.0
"""From a turn's first progress to its end. A crash repeats what was delivered in that time."""
_SEARCH_SECONDS = 5.0
_LOOK_SECONDS, _SLOWEST_LOOK_SECONDS = 0.02, 0.25
_FORGET_SECONDS = 5.0


class Turn:
    def __init__(self, turns: "Turns", reader: StreamConsumer, load: Load) -> None:
        self._turns, self._reader, self.load = turns, reader, load
        self.entries: list[Entry] = []
        self._began, self._progressed_at = time.monotonic(), math.inf

    @property
    def age(self) -> float:
        return time.monotonic() - self._began

    @property
    def should_commit(self) -> bool:
        """A search may go on a little longer, since what rejoins the outbox must be searched afresh."""
        searching = any(piece.divided and not piece.is_suspect for piece in self.load.pieces)
        return time.monotonic() - self._progressed_at > (_SEARCH_SECONDS if searching else _COMMIT_SECONDS)

    async def add(self, entries: Sequence[Entry], known: Sequence[RetryState] | None = None) -> None:
        """`known` stands for the doubts of a single entry, if they are newer than those that it holds."""
        untried = []
        for entry in entries:
            try:
                events = packs.open_events(entry)
            except packs.PackError as error:
                await self._reader.set_aside(entry, str(error))
                continue
            self.entries.append(entry)
            if evidence := known or retry_state.open_states(entry):
                await self.load.encode(events, evidence)
            else:
                untried += events
        await self.load.encode(untried)

    async def run(self, stop: asyncio.Event, goes_on: Callable[[], Awaitable[bool]]) -> None:
        """Send until all is settled, the destination is paused, or `goes_on` says no."""
        load = self.load
        while not load.finished:
            if load.in_flight or not (wait := load.wait()):
                if await self._turns.is_paused():
                    break
                await load.send_round(stop)
            else:
                await wait_or_timeout(
                    stop, _LOOK_SECONDS if wait == math.inf else min(wait, _SLOWEST_LOOK_SECONDS)
                )
            if load.progressed:
                self._progressed_at = min(self._progressed_at, time.monotonic())
            if stop.is_set() or not await goes_on():
                break
        await load.land()


class Turns:
    """What the turns of one destination share."""

    def __init__(
        self,
        store: Store,
        destination: Destination[Any],
        pace: Pace,
        wait_out: Callable[[StoreError, asyncio.Event], Awaitable[bool]],
    ) -> None:
        self._store, self._destination, self._pace, self._wait_out = store, destination, pace, wait_out
        self._name, self._judge = destination.name, pace.judge_for(destination)
        self._slots = asyncio.Semaphore(destination.settings.concurrency)
        self._throttle = Throttle()
        self._forget_at = 0.0
        self.paused = False
        self.running: set[Turn] = set()
        self.dead_letters_fit: set[int] = set()
        """The shards in which there was room, and no letter has been added since."""

    @contextlib.contextmanager
    def begin(self, reader: StreamConsumer) -> Iterator[Turn]:
        turn = Turn(self, reader, Load(self._destination, self._pace, self._slots, self._may_presume))
        self.running.add(turn)
        try:
            yield turn
        finally:
            turn.load.abandon()
            self.running.discard(turn)

    async def is_paused(self) -> bool:
        """Asked before every round, so that a pause holds on every worker once its round has ended."""
        with contextlib.suppress(StoreError):
            self.paused = self._name in await processes.paused(self._store)
        return self.paused

    async def end(self, reader: StreamConsumer, turn: Turn) -> None:
        load = turn.load
        settled = load.settled()
        if turn.entries and (load.progressed or load.finished or (settled.doubted and load.attempts)):
            await self._settle(reader.shard, turn.entries, settled)
        else:
            await reader.release(turn.entries)

    async def _may_presume(self) -> bool:
        self._forget_at = 0.0
        with contextlib.suppress(StoreError):
            return await retry_state.take_dead_letter_quota(self._store, self._name, REJECTIONS_IN_A_ROW)
        return False

    async def _settle(self, shard: int, entries: list[Entry], settled: steps.Settled) -> None:
        """Wait for Redis even when stopping, until cancelled: giving up would repeat what was delivered."""
        commit = partial(steps.commit_settled, self._store, shard, self._name, entries, settled)
        never = asyncio.Event()
        if await steps.keep_trying(commit, on_outage=lambda error: self._wait_out(error, never)):
            self._report(shard, entries, settled)
        with contextlib.suppress(StoreError):
            if settled.caveat:
                await caveats.describe(self._store, self._name, settled.caveat)
            if settled.delivered and time.monotonic() > self._forget_at and self._judge.last_passed:
                await retry_state.reset_dead_letter_quota(self._store, self._name)
                self._forget_at = time.monotonic() + _FORGET_SECONDS

    def _report(self, shard: int, entries: list[Entry], settled: steps.Settled) -> None:
        metrics.EVENTS_SETTLED.labels(self._name, "delivered").inc(len(settled.delivered))
        if settled.delivered:
            waited_ms = now_ms() - min(entry.oldest_ms for entry in entries)
            metrics.DELIVERY_SECONDS.labels(self._name).observe(max(waited_ms, 0) / 1000)
        if settled.caveat and settled.caveat.advice and self._throttle.due("caveat"):
            fields = {"cause": settled.caveat.reason, "advice": settled.caveat.advice}
            log.warning(
                "delivered_with_caveat", destination=self._name, events=len(settled.with_caveat), **fields
            )
        if settled.dead:
            self.dead_letters_fit.discard(shard)
            metrics.EVENTS_SETTLED.labels(self._name, "dead").inc(len(settled.dead))
            if self._throttle.due("dead"):
                fields = {"reason": settled.dead[0].reason, "reply": settled.dead[0].reply}
                log.warning("events_rejected", destination=self._name, events=len(settled.dead), **fields)
