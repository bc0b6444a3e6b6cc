"""Takes fetched events in: leaves out those that have come, and puts the others in the inbox."""

import asyncio
import time
from collections.abc import Sequence

import msgspec

from relay.events import Event
from relay.events.times import now_ms, rfc3339
from relay.gitlab import saved
from relay.gitlab.saved import Saved
from relay.operations.throttle import Progress
from relay.search.filters import Filter
from relay.store import FullError, OutOfMemoryError, Store, read_counters
from relay.store.core import keys, packs, processes
from relay.store.core.packs import Body
from relay.store.gitlab import origins, polling, seen_events
from relay.store.gitlab.identity import Names, names_of
from relay.store.gitlab.origins import Origin
from relay.store.queues import history, maintenance, outbox

_LOOK_SECONDS = 0.1
_ROOM_SECONDS = 0.5
_SETTLE_SECONDS = 15.0
_CLOCK_SLACK_MS = 600_000


class _Cover(msgspec.Struct):
    since_ms: int
    unrecorded: int


async def _names(store: Store, source: str) -> Names:
    configured = store.config.sources.get(source)
    if configured is None or configured.api is None:  # A reload has just removed it.
        return Names(source, [source])
    return await names_of(store, source, configured.api)


async def recorded_since(store: Store, source: str, *, keep: bool = True, start_ms: int | None = None) -> int:
    """Since when every event of the source has passed the record: at first `start_ms`, or else now.

    It starts anew once a worker without the source's `api` has routed any, as in a rolling upgrade.
    """
    names, state = await _names(store, source), await read_counters(store)
    slot = polling.Slot(store, names.stored_as, "cover", _Cover)
    cover = await slot.read()
    unrecorded = sum(seen_events.tally(state, one).unrecorded for one in names.of_events)
    if cover is None or cover.unrecorded != unrecorded:
        cover = _Cover(start_ms if start_ms and cover is None else now_ms(), unrecorded)
        if keep:
            await slot.write(cover)
    return cover.since_ms


async def is_unrouted(store: Store, until_ms: int) -> bool:
    """Whether a request that came until then still waits, in the inbox or in a live process's spool."""
    spooled = [r.spool.get(keys.INBOX) for r in await processes.reports(store) if r.alive]
    times = [await outbox.oldest_ms(store, keys.INBOX), *(lane.oldest_ms for lane in spooled if lane)]
    return any(oldest_ms <= until_ms for oldest_ms in times if oldest_ms)


async def has_worker(store: Store) -> bool:
    return any(report.alive and "worker" in report.roles for report in await processes.reports(store))


async def settle(store: Store) -> bool:
    """Give the workers a while to route what has come so far. Return whether they have."""
    until_ms, deadline = now_ms(), time.monotonic() + _SETTLE_SECONDS
    while await is_unrouted(store, until_ms):
        if time.monotonic() > deadline or not await has_worker(store):
            return False
        await asyncio.sleep(_LOOK_SECONDS)
    return True


class Ingester:
    """For one run over the events since `since_ms`. The router has the last word on what is a repeat."""

    def __init__(
        self, store: Store, source: str, since_ms: int, progress: Progress, *, dry_run: bool = False
    ) -> None:
        self._store, self._source, self._since_ms = store, source, since_ms
        self._progress, self._dry_run = progress, dry_run
        self._streams = store.config.sources[source].streams
        self._recorded_ms, self._names = 0, Names(source, [source])
        self._in_history: set[bytes] | None = None

    async def begin(self) -> None:
        await maintenance.refresh_budget(self._store)
        if not await settle(self._store):
            self._progress.warnings.append(
                "some requests still wait to be routed, so their events count as not received; "
                "the relay still delivers each of them only once"
            )
        self._names = await _names(self._store, self._source)
        self._recorded_ms = await recorded_since(self._store, self._source, keep=not self._dry_run)

    async def take(self, events: Sequence[Saved]) -> int:
        """Return how many were new."""
        if not events:
            return 0
        found = await seen_events.look_up(
            self._store, self._names.stored_as, [event.name for event in events]
        )
        covered_ms = max(self._recorded_ms, found.trimmed_ms + 1)
        unknown = [event for event, origin in zip(events, found.origins, strict=True) if not origin]
        covered = [event for event in unknown if event.created_ms >= covered_ms]
        earlier = [event for event in unknown if event.created_ms < covered_ms]
        if earlier:
            in_history = await self._history(covered_ms)
            earlier = [event for event in earlier if event.name not in in_history]
        if not self._dry_run:
            missed = [one for one in covered if self._streams and one.is_streamed]
            others = [one for one in covered if not (self._streams and one.is_streamed)]
            await self._admit(Origin.MISSED, [one.event for one in missed])
            await self._admit(Origin.FETCHED, [one.event for one in others + earlier])
        return len(covered) + len(earlier)

    async def _history(self, covered_ms: int) -> set[bytes]:
        """The names of the source's saved events. It is read once, and only if the record falls short."""
        if self._in_history is None:
            self._progress.waiting = "Searching the history for events that were already received."
            scan = history.Scan(self._store, Filter(since=rfc3339(max(self._since_ms - _CLOCK_SLACK_MS, 0))))
            names: set[bytes] = set()
            async for _, recorded in scan.forwards():
                own = (event for event, _ in recorded if event.source in self._names.of_events)
                names.update(filter(None, map(saved.name_of, own)))
            self._in_history, self._progress.waiting = names, None
            start_ms = await maintenance.history_start_ms(self._store)
            whole_ms = max(await maintenance.history_whole_since_ms(self._store), start_ms or 0)
            warning = f"the relay's record of saved events is complete only since {rfc3339(covered_ms)}"
            if whole_ms < covered_ms:
                warning += f"; earlier events are looked up in the history, back to {rfc3339(whole_ms)}"
            if whole_ms > self._since_ms:
                warning += "; before that, an event that was already received may be delivered again"
            self._progress.warnings.append(warning)
        return self._in_history

    async def _admit(self, origin: Origin, events: Sequence[Event]) -> None:
        for part in packs.in_packs(events):
            while True:
                received_ms = now_ms()
                bodies = [Body(self._source, event.type, received_ms, event.line) for event in events[part]]
                try:
                    await polling.admit(self._store, origins.pack_fetched(origin, bodies))
                    break
                except (FullError, OutOfMemoryError):
                    self._progress.waiting = (
                        "Waiting for room in the inbox. `relay status` says what is stuck."
                    )
                    await asyncio.sleep(_ROOM_SECONDS)
            self._progress.waiting = None
