"""What every worker does to keep the counters true. Each step is safe when several take it at once."""

import asyncio
import math
import time
from collections import Counter, deque
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from relay import metrics
from relay.events.relay_fields import is_own
from relay.events.times import rfc3339
from relay.logs import Throttle, log
from relay.routing import route_drift
from relay.routing.rules import Rules
from relay.search.filters import Filter
from relay.status.balance import in_spools, in_use
from relay.store import Stat, Store, StoreError
from relay.store.core import keys, processes
from relay.store.core.counters import Counters, read_shards
from relay.store.core.processes import ProcessReport
from relay.store.ledger import equations, future_times, missed_periods, recount
from relay.store.ledger.missed_periods import MissedPeriod
from relay.store.queues import history, maintenance, removed, renames
from relay.tasks import wait_for_tick

_EVERY_SECONDS = 2.0
_AT_REST_SECONDS = 10.0
"""Between recounts while no event waits and no counter moves."""
_STRETCHES = 5
"""Of a recount, for each lane and round."""
_MOVING_SECONDS = 1.0
_REMOVED_SECONDS = 10.0
"""How long a removed destination stays, for a worker that restarts with it and for a last scrape."""


class _Sample(NamedTuple):
    reports: list[ProcessReport]
    state: Counters
    """Read after the reports."""
    foreign: int

    def all_reported_since(self, earlier: "_Sample") -> bool:
        before = {report.name: report.server_ms for report in earlier.reports}
        live = [report for report in self.reports if report.alive]
        return all(report.spool_counted and report.server_ms != before.get(report.name) for report in live)


class Reconciler:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._marks: deque[_Sample] = deque(maxlen=3)
        """Every live process has reported between each of these and the next."""
        self._last: _Sample | None = None
        self._lacking: dict[str, int] = {}
        self._differences: dict[str, tuple[_Sample, int]] = {}
        self._lasting: set[str] = set()
        self._routes_changed_ms = 0
        self._examined: dict[str, object] = {}
        self._at_rest = Throttle(_AT_REST_SECONDS)
        self._in_use: set[str] = set()
        self._clear_at = math.inf

    @property
    def routes_differ(self) -> bool:
        return bool(self._differences)

    async def run(self, stop: asyncio.Event) -> None:
        while True:
            try:
                busy = await self._once()
            except StoreError:
                # What answers next may be another server, whose counters are a little behind.
                self._marks.clear()
                self._last, self._lacking, busy = None, {}, False
            if await wait_for_tick(stop, 0.1 if busy else _EVERY_SECONDS):
                return

    async def _once(self) -> bool:
        """Return whether a backlog is being moved, or more summaries are due."""
        store = self._store
        moves = await renames.under_way(store)  # First, so that no older sample ends one.
        reports, shards = await processes.reports(store), await read_shards(store)
        sample = _Sample(reports, Counters.sum(shards), sum(map(equations.foreign_steps, shards)))
        await self._check_spools(sample, shards[0])
        await self._check_routes(sample)
        disturbed = self._last is not None and self._last.foreign != sample.foreign
        moved = self._last is None or self._last.state.fields != sample.state.fields
        self._last = sample
        if moved or sample.state.get(Stat.QUEUED) or self._at_rest.due():
            await self._check_counters(shards, disturbed=disturbed)
        busy = await self._move_backlogs(moves, sample)
        await self._close_empty_misses(sample)
        await self._clear_removed(sample)
        return await self._send_summaries(shards) or busy

    async def _check_counters(self, shards: Sequence[Counters], *, disturbed: bool) -> None:
        store = self._store
        for shard, state in enumerate(shards):
            await equations.carry(store, shard, state)
            for mismatch in await recount.mismatches(store, shard, state):
                # A foreign step sends a recount back to its start, so a long one waits until they end.
                if not (disturbed and mismatch.entries >= recount.STRETCH_ENTRIES):
                    for _ in range(1 if disturbed else _STRETCHES):
                        if await recount.count_on(store, shard, mismatch.lane):
                            break
        await future_times.bring_back(store, shards)

    async def _clear_removed(self, now: _Sample) -> None:
        """Once after the start and after each change, since it walks the server's keys."""
        if (names := in_use(self._store, now.state, now.reports)) != self._in_use:
            self._in_use, self._clear_at = names, time.monotonic() + _REMOVED_SECONDS
        elif time.monotonic() > self._clear_at:
            await removed.clear(self._store, now.state, names)
            metrics.keep_destinations(names)
            self._clear_at = math.inf

    async def _send_summaries(self, shards: Sequence[Counters]) -> bool:
        """It goes by what Redis holds, so that groups are closed when their setting is gone too."""
        more = False
        for shard, state in enumerate(shards):
            for name in state.names(Stat.GROUP_BYTES):
                if state.get(Stat.GROUP_BYTES, name):
                    from relay.summarize.closing import close_due

                    more |= await close_due(self._store, shard, name)
        return more

    async def _check_spools(self, now: _Sample, first_shard: Counters) -> None:
        """Compare what the spools owe with what they report. The reports lag, so both bounds are careful."""
        if not self._marks or now.all_reported_since(self._marks[-1]):
            self._marks.append(now)
        changes: Counter[str] = Counter()
        if self._last:
            changes.update(self._copies(self._last, now))
        if len(self._marks) == self._marks.maxlen and all(r.spool_counted for r in now.reports if r.alive):
            changes.update(self._missing(self._marks[0], now))
        await equations.book(self._store, 0, first_shard, changes)

    @staticmethod
    def _copies(last: _Sample, now: _Sample) -> dict[str, int]:
        """A pack can leave a spool before its step is counted, but not once the inbox is empty."""
        if last.state.get(Stat.EVENTS, keys.INBOX):
            return {}
        names = equations.destinations(now.state)
        unchanged = [
            n for n in names if last.state.get(Stat.UNSPOOLED, n) == now.state.get(Stat.UNSPOOLED, n)
        ]
        return {Stat.SPOOL_COPIES.of(n): max(-equations.owed_by_spools(now.state, n), 0) for n in unchanged}

    def _missing(self, then: _Sample, now: _Sample) -> dict[str, int]:
        """What had been spooled `then` is in a later report, or else has been counted out by now."""
        state, changes, earlier = now.state, dict[str, int](), self._lacking
        self._lacking = {}
        foreign = now.foreign != state.get(Stat.SPOOL_FOREIGN)
        for name in equations.destinations(state):
            newer = state.get(Stat.SPOOLED, name) - then.state.get(Stat.SPOOLED, name)
            owed = equations.owed_by_spools(state, name) - max(newer, 0)
            lacking = self._lacking[name] = max(owed - in_spools(now.reports, keys.outbox(name)), 0)
            missing = state.get(Stat.SPOOL_MISSING, name)
            if foreign:  # A release without a balance drains spools without counting.
                changes[Stat.SPOOL_CARRIED.of(name)] = -max(lacking - missing, 0)
            elif name in earlier:
                changes[Stat.SPOOL_MISSING.of(name)] = min(lacking, earlier[name]) - missing
        changes[Stat.SPOOL_FOREIGN] = max(then.foreign - state.get(Stat.SPOOL_FOREIGN), 0)
        return changes

    async def _check_routes(self, now: _Sample) -> None:
        """Workers differ for a moment in every reload. It counts once all have reported it a second time."""
        earlier, found = self._differences, route_drift.differences(now.reports)
        self._lasting.intersection_update(earlier)
        self._differences = {
            name: (earlier[name][0] if name in earlier else now, one.from_ms) for name, one in found.items()
        }
        self._lasting.update(
            name for name in found if name in earlier and now.all_reported_since(earlier[name][0])
        )
        for name in self._lasting:
            if miss := missed_periods.since(
                now.state, name, (self._differences.get(name) or earlier[name])[1]
            ):
                move = self._store.move(0)
                missed_periods.note(move, miss)
                await move.commit()

    async def _close_empty_misses(self, now: _Sample) -> None:
        """Once the workers agree, the history says whether their difference has cost any event."""
        store, routing = self._store, route_drift.in_use()
        latest_ms = max((r.routing.since_ms for r in now.reports if r.alive and r.routing), default=0)
        if self._differences:
            self._routes_changed_ms = latest_ms
        # They also agree while the only worker with the newest routes restarts.
        if not routing or latest_ms < self._routes_changed_ms:
            return
        for miss in missed_periods.noted(now.state):
            name, former = miss.destination, renames.former_names(now.state, miss.destination)
            facts = miss, routing.digests.get(name), former
            if miss.source or name in self._differences or name not in routing.digests:
                continue
            if self._examined.get(name) != facts:
                if await _may_lack_events(store, miss, former):
                    log.warning("events_missed", destination=name, advice="`relay status` shows the replay")
                else:
                    await missed_periods.forget(store, miss)
                self._examined[name] = facts

    async def _move_backlogs(self, moves: Mapping[str, str], now: _Sample) -> bool:
        store, moved = self._store, 0
        for old, new in moves.items():
            held = old in now.state.holding() or in_spools(now.reports, keys.outbox(old))
            if _is_run(now.reports, old) or not (held or equations.owed_by_spools(now.state, old) > 0):
                await renames.end(store, old)
                continue
            deadline = time.monotonic() + _MOVING_SECONDS
            while (
                time.monotonic() < deadline
                and new in store.config.destinations
                and (some := await renames.move_some(store, old, new))
            ):
                moved += some
        return moved > 0


def _is_run(reports: Sequence[ProcessReport], destination: str) -> bool:
    return any(report.alive and destination in report.destinations for report in reports)


async def _may_lack_events(store: Store, miss: MissedPeriod, former_names: Mapping[str, int]) -> bool:
    """False only if the history is whole, and all in it that today's routes lead there was routed there."""
    name = miss.destination
    rules = Rules([route for route in store.config.routes if name in route.to])
    scan = history.Scan(store, Filter(since=rfc3339(miss.from_ms)))
    async for _, found in scan.forwards():
        others = [
            event
            for event, verdict in found
            if not any(to == name or event.received_ms <= former_names.get(to, 0) for to in verdict.to)
            and not is_own(event)
        ]
        if any(verdict.to for verdict in rules.judge(others)):
            return True
    is_whole = store.config.queue.history and await maintenance.history_whole_since_ms(store) <= miss.from_ms
    return bool(scan.unreadable or not is_whole)
