"""What every worker does to keep the counters true. Each step is safe when several take it at once."""

import asyncio
import time
from collections import Counter, deque
from collections.abc import Sequence
from typing import NamedTuple

from relay.routing import route_drift
from relay.status.balance import in_spools
from relay.store import Stat, Store, StoreError
from relay.store.core import keys, processes
from relay.store.core.counters import Counters, read_shards
from relay.store.core.processes import ProcessReport
from relay.store.ledger import equations, missed_periods, recount
from relay.store.queues import renames
from relay.tasks import wait_or_timeout

_EVERY_SECONDS = 2.0
_STRETCHES = 5
"""Of a recount, for each lane and round."""
_MOVING_SECONDS = 1.0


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
            if await wait_or_timeout(stop, 0.1 if busy else _EVERY_SECONDS):
                return

    async def _once(self) -> bool:
        """Return whether a backlog is being moved."""
        store = self._store
        reports, shards = await processes.reports(store), await read_shards(store)
        sample = _Sample(reports, Counters.sum(shards), sum(map(equations.foreign_steps, shards)))
        await self._check_spools(sample, shards[0])
        await self._check_routes(sample)
        disturbed = self._last is not None and self._last.foreign != sample.foreign
        self._last = sample
        for shard, state in enumerate(shards):
            await equations.carry(store, shard, state)
            for mismatch in await recount.mismatches(store, shard, state):
                # A foreign step sends a recount back to its start, so a long one waits until they end.
                if not (disturbed and mismatch.entries >= recount.STRETCH_ENTRIES):
                    for _ in range(1 if disturbed else _STRETCHES):
                        if await recount.count_on(store, shard, mismatch.lane):
                            break
        return await self._move_backlogs(sample)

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

    async def _move_backlogs(self, now: _Sample) -> bool:
        store, moved = self._store, 0
        for old, new in (await renames.under_way(store)).items():
            held = old in now.state.holding() or in_spools(now.reports, keys.outbox(old))
            if _is_run(now.reports, old) or not (held or equations.owed_by_spools(now.state, old) > 0):
                await renames.end(store, old)
                continue
            deadline = time.monotonic() + _MOVING_SECONDS
            while time.monotonic() < deadline and (some := await renames.move_some(store, old, new)):
                moved += some
        return moved > 0


def _is_run(reports: Sequence[ProcessReport], destination: str) -> bool:
    return any(report.alive and destination in report.destinations for report in reports)
