"""Long-running coroutines: how they wait, stop and come back from an error."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable

from relay import metrics
from relay.logs import log

_FIRST_RESTART_SECONDS = 0.2
_SLOWEST_RESTART_SECONDS = 10.0


async def wait_or_timeout(stop: asyncio.Event, seconds: float) -> bool:
    """Wait `seconds`, or less if `stop` is set. Return whether it is set."""
    if seconds > 0 and not stop.is_set():
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await stop.wait()
    return stop.is_set()


async def wait_for_tick(stop: asyncio.Event, seconds: float) -> bool:
    """For a job that runs every `seconds`. Waking costs more than most jobs, so they all keep one beat."""
    # The loop's timers may fire a little early, which must not count as another tick.
    return await wait_or_timeout(stop, seconds * 1.05 - (time.monotonic() + seconds * 0.05) % seconds)


class ByteSemaphore:
    """Bytes that coroutines borrow, in the order in which they ask. A lone borrower always has room."""

    def __init__(self, most: int) -> None:
        self._most, self._lent = most, 0
        self._next_in_line, self._returned = asyncio.Lock(), asyncio.Event()

    @contextlib.asynccontextmanager
    async def of(self, size: int) -> AsyncIterator[None]:
        async with self._next_in_line:
            while self._lent and self._lent + size > self._most:
                self._returned.clear()
                await self._returned.wait()
            self._lent += size
        try:
            yield
        finally:
            self._lent -= size
            self._returned.set()


async def _keep_running(name: str, job: Callable[[], Awaitable[None]], stop: asyncio.Event) -> None:
    delay = _FIRST_RESTART_SECONDS
    while True:
        try:
            return await job()
        except Exception:
            metrics.TASK_CRASHES.inc()
            log.exception("task_crashed", task=name, restart_in_seconds=delay)
        if await wait_or_timeout(stop, delay):
            return None
        delay = min(delay * 2, _SLOWEST_RESTART_SECONDS)


class Supervisor:
    """Coroutines that are restarted, loudly, if they raise, and that stop together.

    A job watches `stop` and returns. Cancelling is only the last resort, since a library may swallow it.
    """

    def __init__(self) -> None:
        self.stop = asyncio.Event()
        self._tasks: list[asyncio.Task[None]] = []

    def start(self, name: str, job: Callable[[], Awaitable[None]]) -> None:
        self._tasks.append(asyncio.create_task(_keep_running(name, job, self.stop), name=name))

    async def close(self, seconds: float) -> None:
        """Ask every job to finish, and cancel those that take longer than `seconds`."""
        self.stop.set()
        await finish(self._tasks, seconds)


async def finish(tasks: Iterable[asyncio.Task[object]], seconds: float) -> None:
    """Wait up to `seconds` for `tasks`, then cancel the rest."""
    running = set(tasks)
    if running:
        _, running = await asyncio.wait(running, timeout=max(seconds, 0))
    for task in running:
        task.cancel()
    if running:
        await asyncio.wait(running, timeout=1)
