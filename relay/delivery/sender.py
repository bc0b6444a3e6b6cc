"""Sends what the policy picks, and writes its decisions into the loads."""

import asyncio
import contextlib
import math
import time
from collections.abc import Sequence
from typing import Any

from relay import metrics
from relay.delivery.attempts import Attempt, Decision, Load, by_load
from relay.delivery.fault_isolation import UNPROVEN_QUOTA, Request, SendLimits
from relay.delivery.health import DestinationHealth
from relay.delivery.working_set import WorkingSet
from relay.destinations.base import Destination
from relay.destinations.outcomes import MAX_REPLY_CHARACTERS, FailureKind, Outcome, Result, SendError
from relay.events import Event
from relay.events.times import now_ms
from relay.logs import describe, log
from relay.secrets import scrub
from relay.store import Store, StoreError
from relay.store.core import processes
from relay.store.core.packs import DeadLetter
from relay.store.queues import retry_state
from relay.store.queues.caveats import Caveat
from relay.tasks import Supervisor, finish, wait_or_timeout

_PAUSE_KNOWN_SECONDS = 0.25
"""No request starts if the sender last asked for a pause longer ago than this."""
_LOOK_SECONDS = 2.0
_RENEW_QUOTA_SECONDS = 5.0


class Sender:
    def __init__(self, store: Store, destination: Destination[Any]) -> None:
        self._store, self._destination, own = store, destination, destination.settings
        sizes = destination.max_events, destination.max_bytes
        limits = SendLimits(own.retry, *sizes, own.timeout, own.concurrency, destination.KEEPS_BATCHES)
        self.working_set = WorkingSet(limits, time.monotonic())
        self.health = DestinationHealth(destination.name)
        self.paused = False
        self.changed = asyncio.Event()
        """Set when there may be room for another load."""
        self._carrying: dict[Load, asyncio.Event] = {}
        self._requests: set[asyncio.Task[None]] = set()
        self._timer, self._wake = Supervisor(), asyncio.Event()
        self._pause_known_until = self._renew_quota_at = -math.inf
        self._next_at = math.inf
        self._stopping = False

    def start(self) -> None:
        self._timer.start(f"{self._destination.name} retries", self._keep_time)

    def stop(self) -> None:
        """Every load ends once its requests in flight have. One that comes later still gets its first."""
        self._stopping = True
        self._close_all()

    async def close(self) -> None:
        await self._timer.close(0)
        await finish(self._requests, 0)

    async def is_paused(self) -> bool:
        with contextlib.suppress(StoreError):
            self.paused = self._destination.name in await processes.paused(self._store)
        self._pause_known_until = time.monotonic() + _PAUSE_KNOWN_SECONDS
        if self.paused:
            self._close_all()
        return self.paused

    async def carry(self, load: Load, attempts: Sequence[Attempt], added: asyncio.Event) -> None:
        """Return when the load is done. It keeps its room in the working set until `forget`."""
        await self._look_for_pause()
        changed = self._carrying[load] = asyncio.Event()
        self.working_set.add(load, attempts)
        added.set()
        self._launch()
        if self._stopping or self.paused:
            self.end(load)
        while not load.is_done:
            changed.clear()
            await wait_or_timeout(
                changed, min(self.working_set.review(load, time.monotonic()), _LOOK_SECONDS)
            )
            if load not in self._carrying:
                raise RuntimeError("a reply could not be handled, so its events stay in the outbox")

    def end(self, load: Load) -> None:
        self.working_set.close(load, time.monotonic())
        if load in self._carrying:
            self._carrying[load].set()

    def forget(self, load: Load) -> None:
        if not load.is_done:
            self.end(load)
        self._carrying.pop(load, None)
        self.working_set.loads.pop(load, None)
        load.left.clear()  # They point back to the load, where the collector does not look.
        self.changed.set()

    async def renew_quota(self) -> None:
        """Call this after a delivery. Events may then become dead letters without proof again."""
        if time.monotonic() > self._renew_quota_at:
            await retry_state.reset_dead_letter_quota(self._store, self._destination.name)
            self._renew_quota_at = time.monotonic() + _RENEW_QUOTA_SECONDS

    async def _look_for_pause(self) -> None:
        if time.monotonic() > self._pause_known_until:
            await self.is_paused()

    def _close_all(self) -> None:
        for load in self._carrying:
            self.end(load)

    async def _keep_time(self) -> None:
        while not self._timer.stop.is_set():
            if self._carrying:
                await self._look_for_pause()
            self._launch()
            self._wake.clear()
            await wait_or_timeout(self._wake, min(self._next_at - time.monotonic(), _LOOK_SECONDS))

    def _launch(self) -> None:
        take = self.working_set.take
        while isinstance(request := math.inf if self.paused else take(time.monotonic()), Request):
            task = asyncio.create_task(self._send(request))
            self._requests.add(task)
            task.add_done_callback(self._requests.discard)
        if request < self._next_at:
            self._wake.set()
        self._next_at = request
        if self.working_set.isolator.wants_events(time.monotonic()):
            self.changed.set()

    async def _send(self, request: Request) -> None:
        loads = {load: load.due for load in request.loads if load in self._carrying}
        try:
            answer = await self._ask(request)
            metrics.SENDS.labels(self._destination.name, _summary(answer)).inc()
            decision = self.working_set.on_result(request, answer, time.monotonic())
            if decision.unproven:
                await self._take_dead_letter_quota(decision.unproven, decision)
            self._carry_out(decision)
            self.working_set.finish(request, decision, time.monotonic())
        except Exception:
            log.exception("send_crashed", destination=self._destination.name)
            self._carrying = {load: one for load, one in self._carrying.items() if load not in loads}
        for load, due in loads.items():
            if load in self._carrying and (load.is_done or load.due != due):
                self._carrying[load].set()
        if time.monotonic() > self._pause_known_until:
            self._wake.set()
        else:
            self._launch()

    async def _ask(self, request: Request) -> Result | list[Result]:
        records, patience = [one.record for one in request.attempt.events], asyncio.timeout(request.patience)
        try:
            async with patience:
                answer = await self._destination.timed_send(records)
            if isinstance(answer, list) and len(answer) != len(records):
                raise ValueError(f"{len(answer)} results for {len(records)} events")
        except SendError as error:
            return error.result
        except Exception as error:
            if patience.expired():
                reason = (
                    f"no reply within {request.patience:.2g}s, while other requests are answered far sooner"
                )
                return Result(
                    Outcome.RETRY, reason, "check that it is not overloaded", sign=FailureKind.TIMEOUT
                )
            log.debug("send_raised", destination=self._destination.name, exc_info=True)
            return Result(
                Outcome.MISCONFIGURED, describe(error), "the relay did not expect this; the events are kept"
            )
        return answer

    async def _take_dead_letter_quota(self, attempt: Attempt, decision: Decision) -> None:
        assert attempt.failure is not None
        self._renew_quota_at = math.inf  # A delivery from before this must not renew it.
        with contextlib.suppress(StoreError):
            if await retry_state.take_dead_letter_quota(self._store, self._destination.name, UNPROVEN_QUOTA):
                decision.dead.append((attempt.events[0], attempt.failure))
                return
        self.working_set.isolator.add([attempt])

    def _carry_out(self, decision: Decision) -> None:
        for delivered, result in decision.delivered:
            for load, own in by_load(delivered):
                load.settled.deliver(events := [one.event for one in own])
                if result.already_there:
                    load.settled.already_there += len(events)
                elif result.reason:
                    load.settled.with_caveat += events
                    load.settled.caveat = Caveat(result.cause, scrub(result.advice))
        for one, result in decision.dead:
            one.load.settled.dead.append(dead_letter(one.event, result))
        if decision.delivered:
            self.health.recovered()
            if self._renew_quota_at == math.inf:
                self._renew_quota_at = -math.inf
        if decision.trouble:
            self.health.failed(decision.trouble)


def dead_letter(event: Event, result: Result) -> DeadLetter:
    return DeadLetter(event, now_ms(), scrub(result.reason)[:MAX_REPLY_CHARACTERS], result.excerpt)


def _summary(answer: Result | list[Result]) -> Outcome:
    results = [answer] if isinstance(answer, Result) else answer
    return next((r.outcome for r in results if r.outcome is not Outcome.DELIVERED), Outcome.DELIVERED)
