"""Feeds replayed and redriven events into an outbox without crowding out live ones."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Sequence
from typing import TypeVar

import msgspec

from relay.status.read import worst_health
from relay.store import FullError, OutOfMemoryError, Stat, Store, read_counters
from relay.store.core import processes
from relay.store.queues import outbox

SHARE = 0.5
"""Of an outbox's memory. The rest stays free for live events."""
_LEAST_AHEAD, _MOST_AHEAD = 250, 32_000
_MOST_WHILE_HELD = 250_000
_SLOW_SECONDS = 2.0
_STALLED_SECONDS = 3.0
_LOOK_SECONDS = 0.5

T = TypeVar("T")


class Progress(msgspec.Struct, kw_only=True):
    """An operation keeps this current while it runs, so it also tells how far an interrupted one got."""

    events: int = 0
    fraction: float = 0.0
    waiting: str | None = None
    """Why nothing moves just now."""
    warnings: list[str] = []

    def advance(self, fraction: float, events: int) -> None:
        self.fraction, self.events = fraction, events


class ReplayThrottle:
    """While the workers take events, only a second or two's worth stands in front of a live one.

    While they take none, a modest amount is queued at once, so that the operator need not wait.
    """

    def __init__(self, store: Store, destination: str, progress: Progress) -> None:
        self._store, self._name, self._progress = store, destination, progress
        self._window = _LEAST_AHEAD
        self._while_held = 0
        self._held: str | None = None
        self._looked = float("-inf")
        self._delivered, self._delivered_at = -1, 0.0

    async def feed(
        self, shard: int, items: Sequence[T], queue: Callable[[Sequence[T]], Awaitable[int]]
    ) -> None:
        """Pass all `items` to `queue`, a portion at a time. It returns how many events it has queued."""
        while items:
            portion = items[: await self._turn(shard)]
            try:
                self._progress.events += await queue(portion)
            except (FullError, OutOfMemoryError):
                await self._wait("its outbox has no room", _LOOK_SECONDS)
                continue
            self._while_held += len(portion) if self._held else 0
            self._progress.waiting = None
            items = items[len(portion) :]

    async def _turn(self, shard: int) -> int:
        """Wait until more may be queued, and return how much."""
        began, waited = time.monotonic(), 0.0
        while (ahead := await outbox.untaken(self._store, shard, self._name, self._window)) >= self._window:
            await self._look()
            if self._held and self._while_held < _MOST_WHILE_HELD:
                return _MOST_AHEAD
            if waited > _SLOW_SECONDS:
                await self._wait("it has a backlog", _LOOK_SECONDS)
            else:
                await asyncio.sleep(0.01 + waited / 10)
            waited = time.monotonic() - began
        if waited > _SLOW_SECONDS:
            self._window = max(self._window // 2, _LEAST_AHEAD)
        elif waited and not ahead:
            self._window = min(self._window * 2, _MOST_AHEAD)
        return self._window

    async def _wait(self, cause: str, seconds: float) -> None:
        await self._look()
        held = f" and {self._held}" if self._held else ""
        self._progress.waiting = f"waiting for {self._name}: {cause}{held}"
        await asyncio.sleep(seconds)

    async def _look(self) -> None:
        """Find out whether the destination is held. One that only throttles is still being served."""
        now = time.monotonic()
        if now - self._looked < _LOOK_SECONDS:
            return
        self._looked, self._held = now, None
        health = worst_health(await processes.reports(self._store), self._name)
        delivered = (await read_counters(self._store)).get(Stat.DELIVERED, self._name)
        if delivered != self._delivered:
            self._delivered, self._delivered_at = delivered, now
        if self._name in await processes.paused(self._store):
            self._held = "it is paused"
        elif health is None:
            self._held = "no worker runs it"
        elif health.state != "healthy" and now - self._delivered_at > _STALLED_SECONDS:
            self._held = f"it is {health.state}"
        else:
            self._while_held = 0
