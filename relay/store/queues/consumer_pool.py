"""Keeps coroutines at work on one lane in every shard, including shards that appear later."""

import asyncio
from collections.abc import Awaitable, Callable
from functools import partial

from relay.logs import Throttle, log
from relay.store import Store, StoreError
from relay.store.queues.consumer import StreamConsumer
from relay.tasks import Supervisor, wait_for_tick, wait_or_timeout

_RETRY_SECONDS = 0.5
_RELEASE_SECONDS = 2.0
_throttle = Throttle(30)

Work = Callable[[StreamConsumer, asyncio.Event], Awaitable[None]]
"""Takes and finishes some entries. It is called again and again, and again after a StoreError."""


class ConsumerPool:
    def __init__(self, store: Store, lane: str, process: str, work: Work, loops: int) -> None:
        self._store, self._lane, self._process, self._work, self._loops = store, lane, process, work, loops
        self._workers, self._leases = Supervisor(), Supervisor()
        self._staffed = 0
        self.side_work: list[Work] = []
        """Each gets one more loop in every shard."""

    def start(self, consumer: str | None = None) -> None:
        """`consumer` is the name under which it holds leases, if that is not the process's."""
        self._process = consumer or self._process
        self._workers.start(f"{self._lane} shards", self._staff)

    async def close(self, seconds: float) -> None:
        """Let the work in hand finish, with its leases still renewed; then release what is left."""
        await self._workers.close(seconds)
        await self._leases.close(_RELEASE_SECONDS)

    async def wait_out(self, error: StoreError, stop: asyncio.Event) -> bool:
        """Report that Redis is away, and wait a moment. Return whether `stop` is set."""
        if _throttle.due():
            log.warning("redis_unavailable", cause=str(error))
        return await wait_or_timeout(stop, _RETRY_SECONDS)

    async def _staff(self) -> None:
        while True:
            for shard in self._store.shards[self._staffed :]:
                reader = StreamConsumer(self._store, shard, self._lane, self._process)
                self._leases.start(f"{self._lane} leases", partial(reader.keep_leases, self._leases.stop))
                for work in (*[self._work] * self._loops, *self.side_work):
                    self._workers.start(self._lane, partial(self._loop, work, reader))
                self._staffed += 1
            if await wait_for_tick(self._workers.stop, 2):
                return

    async def _loop(self, work: Work, reader: StreamConsumer) -> None:
        stop = self._workers.stop
        while not stop.is_set():
            try:
                await work(reader, stop)
            except StoreError as error:
                await self.wait_out(error, stop)
