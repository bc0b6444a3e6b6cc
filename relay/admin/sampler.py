"""Reads the status now and then, for the gauges and the console's charts."""

import asyncio
import time
from collections import deque

import msgspec

from relay.events.times import now_ms
from relay.status.problems import diagnose
from relay.status.read import Status
from relay.store import Store, StoreError
from relay.tasks import wait_or_timeout

_IDLE_SECONDS = 10.0
_CLOSEST_POINTS_MS = 1_900
_FARTHEST_POINTS_MS = 20_000
_TIMELINE_MS = 3_600_000


class Point(msgspec.Struct, gc=False):
    """The counts are totals, so a rate is the difference between two points."""

    at_ms: int
    received: dict[str, int]
    delivered: dict[str, int]
    backlog: dict[str, int]
    after_gap: bool = False
    """Nothing is known of the time before it: this process was stopped or frozen, or Redis did not answer."""


class Sampler:
    """One read is under way at most, and no caller waits long for it, so a frozen Redis piles nothing up."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._asked = asyncio.Event()
        self._next_done = asyncio.Event()
        self._latest: Status | str = ""
        self._busy_since: float | None = None
        self._joins_until_ms = 0
        self.timeline: deque[Point] = deque()

    async def fresh(self, seconds: float) -> Status:
        """A status that was read after this call began. Raises StoreError, within `seconds`."""
        self._asked.set()
        stuck = self._busy_since is not None and time.monotonic() - self._busy_since > seconds
        if stuck or not await wait_or_timeout(self._next_done, seconds):
            raise StoreError(f"Redis: no answer within {seconds:g}s")
        if isinstance(self._latest, str):
            raise StoreError(self._latest)
        return self._latest

    async def run(self, stop: asyncio.Event) -> None:
        while not stop.is_set():
            self._asked.clear()
            done, self._next_done = self._next_done, asyncio.Event()
            await self._sample()
            done.set()
            # Without a token there is no console, and so no use for samples that nobody has asked for.
            while (
                not await wait_or_timeout(self._asked, _IDLE_SECONDS)
                and not self._store.config.admin.has_token
            ):
                pass

    def wake(self) -> None:
        self._asked.set()

    async def _sample(self) -> None:
        self._busy_since = time.monotonic()
        try:
            self._latest = await diagnose(self._store)
            self._record(self._latest)
        except StoreError as error:
            self._latest, self._joins_until_ms = str(error), 0
        finally:
            self._busy_since = None

    def _record(self, status: Status) -> None:
        now = now_ms()
        if self.timeline and now - self.timeline[-1].at_ms < _CLOSEST_POINTS_MS:
            return
        destinations = status.destinations.items()
        self.timeline.append(
            Point(
                now,
                {name: source.received for name, source in status.sources.items()},
                {name: one.delivered for name, one in destinations},
                {name: one.backlog for name, one in destinations},
                after_gap=now > self._joins_until_ms,
            )
        )
        self._joins_until_ms = now + _FARTHEST_POINTS_MS
        while self.timeline[0].at_ms < now - _TIMELINE_MS:
            self.timeline.popleft()
