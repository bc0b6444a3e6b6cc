"""Takes outbox entries through the sender as one load, and commits what it settles. The rest goes back."""

import asyncio
import contextlib
import itertools
import time
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from typing import Any

from relay import metrics
from relay.config.schema import Enrich
from relay.delivery import retry_state
from relay.delivery.attempts import Attempt, EncodedEvent, Load
from relay.delivery.sender import Sender, dead_letter
from relay.delivery.token_scrubbing import scrubbed
from relay.destinations.base import Destination
from relay.destinations.outcomes import Outcome, Result
from relay.events import Event
from relay.events.times import now_ms
from relay.logs import Throttle, describe, log
from relay.store import Store, StoreError
from relay.store.core import packs
from relay.store.core.packs import Entry
from relay.store.queues import caveats, steps
from relay.store.queues.consumer import StreamConsumer
from relay.store.queues.retry_state import RetryState, open_states

_YIELD_SECONDS = 0.005

AddLookUps = Callable[[Enrich, Sequence[Event]], Awaitable[tuple[list[Event], set[int]]]]
"""Gives the events with their users and places, in order, and the refs of those that lack some."""


class WorkCycle:
    """An entry that has failed is a load of its own, so its step is skipped if an operator has taken it."""

    def __init__(
        self,
        store: Store,
        destination: Destination[Any],
        sender: Sender,
        wait_out: Callable[[StoreError, asyncio.Event], Awaitable[bool]],
        enrich: AddLookUps | None = None,
    ) -> None:
        self._enrich = enrich if destination.settings.enrich.active else None
        if self._enrich:
            metrics.EVENTS_UNENRICHED.labels(destination.name)
        self.store, self._destination, self.sender, self.wait_out = store, destination, sender, wait_out
        self._name, self._throttle = destination.name, Throttle()
        self.dead_letters_fit: set[int] = set()
        """The shards in which there was room, and no letter has been added since."""

    async def start(self, group: asyncio.TaskGroup, reader: StreamConsumer, entries: list[Entry]) -> Load:
        """Return as soon as the sender has the events. The rest happens in `group`."""
        load, added = self.new_load(entries), asyncio.Event()

        async def run() -> None:
            try:
                async with reader.letting_go(entries):
                    await self.commit(reader, await self.send(reader, load, entries, added), load)
            except StoreError as error:
                await self.wait_out(error, asyncio.Event())
            finally:
                self.sender.forget(load)
                added.set()

        group.create_task(run())
        await added.wait()
        return load

    def new_load(self, entries: Sequence[Entry]) -> Load:
        now, waited_ms = time.monotonic(), now_ms() - min(entry.oldest_ms for entry in entries)
        return self.sender.working_set.new_load(sum(e.size for e in entries), now - waited_ms / 1000, now)

    async def send(
        self, reader: StreamConsumer, load: Load, entries: Sequence[Entry], added: asyncio.Event
    ) -> list[Entry]:
        """Return the entries that could be read."""
        readable, new, attempts = [], [], []
        for entry in entries:
            try:
                events = packs.open_events(entry)
            except packs.PackError as error:
                await reader.set_aside(entry, str(error))
                continue
            readable.append(entry)
            if known := open_states(entry):
                attempts += await self._resume(events, known, load)
            else:
                new += events
        attempts += map(Attempt, await self._batches(new, load))
        await self.sender.carry(load, attempts, added)
        load.settled.remaining, load.settled.doubted = retry_state.to_stored(
            load.left, time.monotonic(), now_ms()
        )
        return readable

    async def commit(self, reader: StreamConsumer, entries: list[Entry], load: Load) -> None:
        """Wait for Redis even when stopping, until cancelled: giving up would repeat what was delivered."""
        settled, never = load.settled, asyncio.Event()
        # Storing a batch that must stay whole could cut it into several entries.
        learnt = load.tried and any(
            d.tries or not self._destination.KEEPS_BATCHES for _, d in settled.doubted
        )
        if not entries or not (settled.delivered or settled.dead or learnt or not load.left):
            await reader.release(entries)
            return
        commit = partial(steps.commit_settled, self.store, reader.shard, self._name, entries, settled)
        if await steps.keep_trying(commit, on_outage=lambda error: self.wait_out(error, never)):
            self._report(reader.shard, entries, settled)
        with contextlib.suppress(StoreError):
            if settled.caveat:
                await caveats.describe(self.store, self._name, settled.caveat)
            if settled.delivered:
                await self.sender.renew_quota()

    async def _resume(
        self, events: Sequence[Event], known: Sequence[RetryState], load: Load
    ) -> list[Attempt]:
        attempts: list[Attempt] = []
        for state, alike in itertools.groupby(zip(events, known, strict=True), key=lambda pair: pair[1]):
            for batch in await self._batches([event for event, _ in alike], load):
                attempts += retry_state.from_stored(batch, state, time.monotonic(), now_ms())
        return attempts

    async def _batches(self, events: Sequence[Event], load: Load) -> list[list[EncodedEvent]]:
        """Formats can be slow, so the ingress gets a turn every few milliseconds."""
        events = outgoing = list(map(scrubbed, events))
        if self._enrich:
            outgoing, lacking = await self._enrich(self._destination.settings.enrich, events)
            load.settled.lacking |= lacking
        encoded, record, turn = [], self._destination.record, time.monotonic()
        for event, enriched in zip(events, outgoing, strict=True):
            try:
                encoded.append(EncodedEvent(event, record(enriched), load))
            except Exception as error:
                result = Result(Outcome.REJECTED, f"cannot be encoded: {describe(error)}")
                load.settled.dead.append(dead_letter(event, result))
            if time.monotonic() - turn > _YIELD_SECONDS:
                await asyncio.sleep(0)
                turn = time.monotonic()
        sizes = [len(one.record.data) + 1 for one in encoded]
        parts = packs.cut(sizes, self._destination.max_events, self._destination.max_bytes)
        return [encoded[part] for part in parts]

    def _report(self, shard: int, entries: list[Entry], settled: steps.Settled) -> None:
        metrics.EVENTS_SETTLED.labels(self._name, "delivered").inc(len(settled.delivered))
        if unenriched := settled.unenriched:
            metrics.EVENTS_UNENRICHED.labels(self._name).inc(unenriched)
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
