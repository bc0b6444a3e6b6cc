"""Group commit: requests that arrive while a write is in flight share the next one."""

import asyncio
import time
from collections import Counter, deque
from collections.abc import Callable

import msgspec

from relay import metrics
from relay.ingress import linger
from relay.logs import describe, log
from relay.spool.intake import Intake, NoRoomError
from relay.store.core import packs
from relay.store.core.packs import Body
from relay.tasks import wait_or_timeout

_GATHER_SECONDS = 0.008

Answer = Callable[[str | None], None]
"""Gets None once the body is kept, or else the reason why it is not."""


class Committer:
    def __init__(self, intake: Intake) -> None:
        # Large bodies take long to pack and to send, so small ones do not queue behind them.
        self._small, self._large = _Line(intake), _Line(intake)

    def join(self, body: Body, answer: Answer) -> None:
        (self._large if len(body.data) > packs.THREAD_BYTES else self._small).join(body, answer)

    def submit(self, body: Body) -> asyncio.Future[str | None]:
        """As `join`, with a future for the answer."""
        kept: asyncio.Future[str | None] = asyncio.get_running_loop().create_future()
        self.join(body, lambda failure: None if kept.done() else kept.set_result(failure))
        return kept


class _Request(msgspec.Struct):
    body: Body
    answer: Answer
    since: float


class _Line:
    def __init__(self, intake: Intake) -> None:
        self._intake = intake
        self._loop = asyncio.get_running_loop()
        self._waiting: deque[_Request] = deque()
        self._waiting_bytes = 0
        self._writer: asyncio.Task[None] | None = None
        self._linger, self._enough = linger.Linger(), asyncio.Event()

    def join(self, body: Body, answer: Answer) -> None:
        self._waiting.append(_Request(body, answer, time.monotonic()))
        self._waiting_bytes += len(body.data) + len(body.header_type)
        if self._waiting_bytes >= linger.ENOUGH_BYTES:
            self._enough.set()
        if self._writer is None:
            self._writer = self._loop.create_task(self._write_all())

    async def _write_all(self) -> None:
        try:
            while self._waiting:
                await self._wait_for_company()
                await self._gather()
                group, size = [], 0
                while self._waiting and size < packs.PACK_BYTES:
                    group.append(self._waiting.popleft())
                    size += len(group[-1].body.data) + len(group[-1].body.header_type)
                self._waiting_bytes -= size
                failure = await self._write([request.body for request in group], size, group[0].since)
                for request in group:
                    try:
                        request.answer(failure)
                    except Exception:
                        log.exception("answer_failed")
        finally:
            self._writer = None

    async def _wait_for_company(self) -> None:
        """No request waits longer than `linger.SECONDS` for this."""
        first = self._waiting[0].since
        left = first + linger.SECONDS - time.monotonic()
        if left > 0 and self._waiting_bytes < linger.ENOUGH_BYTES and self._linger.is_worth_it():
            self._enough.clear()
            enough = await wait_or_timeout(self._enough, left)
            self._linger.learn(kept_coming=enough or self._waiting[-1].since > first + linger.SECONDS / 2)

    async def _gather(self) -> None:
        """Let requests that are already at the door join the next write.

        A request needs several turns of the loop to get here, so without this a busy ingress would write
        every few requests. It ends with the first turn that brings none, and never waits for a clock.
        """
        deadline, seen = time.perf_counter() + _GATHER_SECONDS, 0
        while seen < len(self._waiting) and time.perf_counter() < deadline:
            seen = len(self._waiting)
            await asyncio.sleep(0)

    async def _write(self, bodies: list[Body], size: int, since: float) -> str | None:
        started = time.perf_counter()
        try:
            entry = await packs.work_on(size, lambda: packs.pack_bodies(bodies))
            await self._intake.put(entry, since)
        except NoRoomError as error:
            return str(error)
        except Exception as error:
            log.exception("commit_failed")
            return describe(error)
        metrics.COMMIT_SECONDS.observe(time.perf_counter() - started)
        for source, count in Counter([body.source for body in bodies]).items():
            metrics.REQUESTS_ACCEPTED.labels(source).inc(count)
        return None
