"""Lists the events that keep failing, and makes dead letters of them."""

import heapq
from collections.abc import AsyncIterator
from dataclasses import dataclass, replace
from typing import Self

from relay.events import Event
from relay.events.times import rfc3339
from relay.operations.destinations import require_known
from relay.operations.safeguards import refuse_slips
from relay.operations.throttle import Progress
from relay.search.filters import Filter
from relay.search.views import EventView
from relay.status import wording
from relay.status.read import read_status
from relay.store import Store
from relay.store.queues import steps, suspects
from relay.store.queues.retry_state import RetryState

_MOST_PASSES = 20

Refs = dict[str, set[int]]
"""By destination."""


class SuspectView(EventView, kw_only=True, gc=False):
    destination: str
    failed_at: str
    failures: int
    others_passed: bool
    reason: str
    reply: str


@dataclass(frozen=True)
class Suspects:
    destination: str | None
    names: list[str]
    wanted: Filter
    reason: str | None
    all_failed: bool

    @classmethod
    async def choose(
        cls, store: Store, destination: str | None, wanted: Filter, reason: str | None, *, all_failed: bool
    ) -> Self:
        """`reason` is any part of the reason or reply. `all_failed` adds those with no pass beside them."""
        known = (await read_status(store)).destinations
        if destination is not None:
            require_known(destination, known)
        names = [name for name, one in known.items() if one.backlog and destination in (None, name)]
        return cls(destination, names, wanted, reason, all_failed)

    async def everything(self, store: Store) -> AsyncIterator[list[SuspectView]]:
        async for name, found in self._read(store):
            yield [_view(name, event, state) for event, state in found]

    async def newest(self, store: Store, limit: int) -> tuple[list[SuspectView], bool]:
        """Newest first, and whether there are more."""
        best: list[SuspectView] = []
        async for views in self.everything(store):
            best = heapq.nlargest(limit + 1, best + views, key=lambda view: (view.received_at, view.ref))
        return best[:limit], len(best) > limit

    async def refs(self, store: Store) -> Refs:
        """What `reject` would take. Raises BadRequestError if that is more than was meant."""

        async def finds(probe: Filter) -> bool:
            found, _ = await replace(self, wanted=probe, reason=None).newest(store, 1)
            return bool(found)

        await refuse_slips(self.wanted, store.config.sources, finds, self.reason)
        refs: Refs = {}
        async for name, found in self._read(store):
            refs.setdefault(name, set()).update(event.ref for event, _ in found)
        return refs

    async def reject(self, store: Store, refs: Refs, progress: Progress) -> None:
        """Take those of `refs` that still fail. Each step is atomic, so it is safe to interrupt."""
        total = sum(map(len, refs.values()))
        for name, chosen in refs.items():
            for _ in range(_MOST_PASSES):
                outrun = False
                async for found in suspects.find(store, name, self.wanted):
                    positions = {
                        n for n, event, state in found.wanted if event.ref in chosen and self._takes(state)
                    }
                    if positions and await suspects.reject(store, name, found, positions):
                        progress.events += len(positions)
                        progress.fraction = min(progress.events / total, 1)
                    elif positions:
                        outrun = True
                if not outrun:
                    break
            if any([await steps.dead_letters_full(store, shard, name) for shard in store.shards]):
                progress.warnings.append(
                    f"the dead letters of {name} are full: it stops until you purge some"
                )
        if (left := total - progress.events) > 0:
            progress.warnings.append(f"the workers settled or moved {wording.count(left)} in the meantime")
        progress.fraction = 1.0

    def _takes(self, state: RetryState) -> bool:
        why = f"{state.reason}: {state.reply}".lower()
        return (self.all_failed or state.is_suspect) and (self.reason or "").lower() in why

    async def _read(self, store: Store) -> AsyncIterator[tuple[str, list[tuple[Event, RetryState]]]]:
        for name in self.names:
            seen: set[int] = set()
            async for found in suspects.find(store, name, self.wanted):
                fresh = [
                    (e, state) for _, e, state in found.wanted if e.ref not in seen and self._takes(state)
                ]
                seen.update(event.ref for event, _ in fresh)
                if fresh:
                    yield name, fresh


def _view(destination: str, event: Event, state: RetryState) -> SuspectView:
    return SuspectView.around(
        event,
        destination=destination,
        failed_at=rfc3339(state.failed_ms),
        failures=state.tries,
        others_passed=state.is_suspect,
        reason=state.reason,
        reply=state.reply,
    )
