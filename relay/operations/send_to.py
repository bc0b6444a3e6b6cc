"""Gives events to one destination, past the ingress and the routes, and finds out what became of them.

This takes access to Redis, as a replay does: nothing in a request or in an event can choose a destination.
The balance counts the events as replayed. They do not enter the history.
"""

import asyncio
import contextlib
import time
from collections.abc import Sequence
from typing import Literal, NamedTuple

from relay.errors import ConflictError
from relay.events import Event
from relay.events.decode import Decoded
from relay.events.times import now_ms
from relay.operations.destinations import require_known
from relay.operations.throttle import SHARE, Progress, ReplayThrottle
from relay.search.event_state import conclude, locate
from relay.search.filters import Filter
from relay.search.views import EventState
from relay.status.read import worst_health
from relay.status.wording import why
from relay.store import Store
from relay.store.core import processes
from relay.store.core.receipts import Refs
from relay.store.queues import maintenance, outbox

_SHARD = 0
"""The one shard that every worker knows of."""
_SHORTEST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 0.05, 1.0


class Arrival(NamedTuple):
    state: EventState | Literal["unsent"]
    detail: str = ""


class DirectSend:
    """Raises BadRequestError. Call `queue`, then `follow`. `arrivals` is current whenever either ends."""

    def __init__(self, store: Store, to: str, source: str, decoded: Sequence[Decoded]) -> None:
        require_known(to, store.config.destinations)
        self._store, self._to, self._began_ms = store, to, now_ms()
        self.events = [
            Event(ref, source, event_type, self._began_ms, line, cause is not None)
            for ref, (event_type, line, _, cause) in zip(Refs().take(len(decoded)), decoded, strict=True)
        ]
        self.progress = Progress()
        self._settled: dict[int, Arrival] = {}
        self._why_waiting = "its turn has not come"

    @property
    def arrivals(self) -> list[Arrival]:
        waiting = Arrival("waiting", self._why_waiting)
        unsent = Arrival("unsent", self.progress.waiting or "")
        return [
            self._settled.get(event.ref, waiting if n < self.progress.events else unsent)
            for n, event in enumerate(self.events)
        ]

    async def queue(self, seconds: float) -> None:
        """Gives up on the events for which there is no room in that time. Raises ConflictError."""
        store, to = self._store, self._to
        await maintenance.refresh_budget(store)
        if worst_health(await processes.reports(store), to) is None:
            raise ConflictError(f"no worker runs {to}; start one, or wait until it has loaded the file")
        loop = asyncio.get_running_loop()
        deadline = loop.time() + seconds

        async def add(events: Sequence[Event]) -> int:
            limit.reschedule(None)  # A write that is broken off may have happened or not.
            try:
                await maintenance.keep_receipts(store)
                await outbox.add_replayed(store, _SHARD, to, events, SHARE)
            finally:
                limit.reschedule(deadline)
            return len(events)

        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout_at(deadline) as limit:
                await ReplayThrottle(store, to, self.progress).feed(_SHARD, self.events, add)

    async def follow(self, seconds: float) -> None:
        """Return when every event is settled, when the destination holds the rest up, or after `seconds`."""
        deadline, pause = time.monotonic() + seconds, _SHORTEST_PAUSE_SECONDS
        while True:
            hindrance = await self._hindrance()
            await maintenance.keep_receipts(self._store)
            found = await self._look()
            # A redrive moves an event against the order of the search, so one miss proves nothing.
            if any(arrival.state == "unknown" for arrival in found.values()):
                found = await self._look()
            self._settled |= {ref: arrival for ref, arrival in found.items() if arrival.state != "waiting"}
            self._why_waiting = hindrance or self._why_waiting
            if hindrance or not self._open() or time.monotonic() >= deadline:
                return
            await asyncio.sleep(min(pause, deadline - time.monotonic()))
            pause = min(pause * 1.3, _LONGEST_PAUSE_SECONDS)

    def _open(self) -> dict[int, Event]:
        return {e.ref: e for e in self.events[: self.progress.events] if e.ref not in self._settled}

    async def _hindrance(self) -> str | None:
        health = worst_health(await processes.reports(self._store), self._to)
        if self._to in await processes.paused(self._store):
            return "the destination is paused"
        if health is None:
            return "no worker runs the destination"
        if health.state == "healthy":
            self._why_waiting = "its turn has not come"
            return None
        self._why_waiting = f"the destination is {health.state}: {health.last_error}"
        # Retries may yet succeed, and so may a destination that was mended after its last error.
        is_news = (health.last_error_ms or 0) >= self._began_ms
        return self._why_waiting if health.state == "misconfigured" and is_news else None

    async def _look(self) -> dict[int, Arrival]:
        events, wanted, arrivals = self._open(), Filter(), {}
        wanted.since_ms = self._began_ms
        for ref, evidence in (await locate(self._store, self._to, events, {}, wanted)).items():
            outcome, letter = conclude(evidence, False, None), evidence.letter
            if letter and outcome.state == "dead":  # Without its time, a reason can stand for many events.
                outcome.detail = why(letter.reason, letter.reply)
            arrivals[ref] = Arrival(outcome.state, outcome.detail)
        return arrivals
