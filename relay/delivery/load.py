"""A load is the events of some outbox entries. It sends them in batches and acts on each outcome."""

import asyncio
import time
from collections.abc import Iterator, Sequence
from typing import Any

from msgspec.structs import replace

from relay import metrics
from relay.delivery.pace import REJECTS_EVERYTHING, Pace
from relay.destinations.base import Destination, Record
from relay.destinations.outcomes import MAX_REPLY_CHARACTERS, Outcome, Result, SendError
from relay.events import Event
from relay.events.times import now_ms
from relay.logs import describe, log
from relay.secrets import scrub
from relay.store.packs import DeadLetter
from relay.store.steps import Settled

_YIELD_SECONDS = 0.005
_ROUND_SECONDS = 2.0
"""A round that has made progress starts no batch after this, so that progress is soon committed."""

Batch = tuple[list[Event], list[Record]]
"""Events as stored, and the same events as the destination will send them."""


class Load:
    def __init__(self, destination: Destination[Any], pace: Pace, slots: asyncio.Semaphore) -> None:
        self._destination, self._pace, self._slots = destination, pace, slots
        self._waiting: list[Batch] = []
        self._settled = Settled()
        self._deadline = 0.0
        self.failure: Result | None = None
        """What kept events back in the last round."""

    @property
    def progressed(self) -> bool:
        return bool(self._settled.delivered or self._settled.dead)

    @property
    def finished(self) -> bool:
        return not self._waiting

    def settled(self) -> Settled:
        self._settled.remaining = [event for events, _ in self._waiting for event in events]
        return self._settled

    async def encode(self, events: Sequence[Event]) -> None:
        """Formats can be slow, so the ingress gets a turn every few milliseconds."""
        kept: list[Event] = []
        records: list[Record] = []
        record, turn = self._destination.record, time.monotonic()
        for start in range(0, len(events), 100):
            for event in events[start : start + 100]:
                try:
                    records.append(record(event))
                    kept.append(event)
                except Exception as error:
                    self._reject(event, Result(Outcome.REJECTED, f"cannot be encoded: {describe(error)}"))
            if time.monotonic() - turn > _YIELD_SECONDS:
                await asyncio.sleep(0)
                turn = time.monotonic()
        self._waiting = [(kept[part], records[part]) for part in self._batches(records)]

    async def send_round(self, stop: asyncio.Event) -> None:
        """Try each waiting batch once. After a failure, those not yet begun wait for the next round."""
        batches, self._waiting, self.failure = self._waiting[::-1], [], None
        self._deadline = time.monotonic() + _ROUND_SECONDS

        async def send_some() -> None:
            while batches and self._may_send(stop):
                async with self._slots:
                    if batches and self._may_send(stop):
                        batches.extend(await self._send(batches.pop()))

        senders = min(len(batches), self._destination.settings.concurrency)
        await (send_some() if senders == 1 else asyncio.gather(*(send_some() for _ in range(senders))))
        self._waiting = batches[::-1] + self._waiting

    def _may_send(self, stop: asyncio.Event) -> bool:
        enough = self.progressed and (stop.is_set() or time.monotonic() > self._deadline)
        return self.failure is None and not self._pace.held and not enough

    def _batches(self, records: Sequence[Record]) -> Iterator[slice]:
        most, room = self._destination.max_events, self._destination.max_bytes
        start = size = 0
        for n, record in enumerate(records):
            size += len(record.data) + 1
            if n > start and (size > room or n - start >= most):
                yield slice(start, n)
                start, size = n, len(record.data) + 1
        if records:
            yield slice(start, len(records))

    async def _send(self, batch: Batch) -> list[Batch]:
        """Return the parts to send next in this round, last first."""
        events, records = batch
        answer = await self._ask(records)
        for result in {answer} if isinstance(answer, Result) else set(answer):
            if result.retry_after:
                self._pace.hold(result.retry_after)
        if isinstance(answer, Result):
            metrics.SENDS.labels(self._destination.name, answer.outcome).inc()
            if answer.outcome is Outcome.DELIVERED:
                self._settled.delivered += events
                self._pace.succeeded()
                return []
            answer = [answer] * len(events)
        else:
            metrics.SENDS.labels(self._destination.name, _summary(answer)).inc()
        return self._sort_out(batch, answer)

    async def _ask(self, records: list[Record]) -> Result | list[Result]:
        try:
            answer = await self._destination.send(records)
            if isinstance(answer, list) and len(answer) != len(records):
                raise ValueError(f"{len(answer)} results for {len(records)} events")
        except SendError as error:
            return error.result
        except Exception as error:
            log.debug("send_raised", destination=self._destination.name, exc_info=True)
            return Result(
                Outcome.MISCONFIGURED, describe(error), "the relay did not expect this; the events are kept"
            )
        return answer

    def _sort_out(self, batch: Batch, results: list[Result]) -> list[Batch]:
        again: Batch = ([], [])
        halve: Batch = ([], [])
        alone = len(results) == 1
        any_delivered = any(result.outcome is Outcome.DELIVERED for result in results)
        if any_delivered:
            self._pace.succeeded()
        failure = None
        for event, record, result in zip(*batch, results, strict=True):
            if result.outcome is Outcome.DELIVERED:
                self._settled.delivered.append(event)
                continue
            if result.outcome is Outcome.REJECTED or (result.outcome is Outcome.SPLIT and alone):
                if any_delivered or self._pace.may_reject():
                    self._reject(event, result)
                    continue
                result = replace(result, outcome=Outcome.MISCONFIGURED, advice=REJECTS_EVERYTHING)
            target = halve if result.outcome is Outcome.SPLIT else again
            target[0].append(event)
            target[1].append(record)
            if target is again and (failure is None or result.outcome is Outcome.MISCONFIGURED):
                failure = result
        if failure is not None:
            self._waiting.append(again)
            self.failure = failure
            self._pace.failed(failure)
        middle = len(halve[0]) // 2
        halves = [(halve[0][part], halve[1][part]) for part in (slice(middle, None), slice(middle))]
        return [half for half in halves if half[0]]

    def _reject(self, event: Event, result: Result) -> None:
        reason = scrub(result.reason)[:MAX_REPLY_CHARACTERS]
        self._settled.dead.append(DeadLetter(event, now_ms(), reason, result.excerpt))


def _summary(results: list[Result]) -> Outcome:
    return next((r.outcome for r in results if r.outcome is not Outcome.DELIVERED), Outcome.DELIVERED)
