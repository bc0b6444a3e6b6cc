"""A load is the events of some outbox entries. It sends what the judge picks, and carries out its rulings."""

import asyncio
import itertools
import time
from collections.abc import Awaitable, Callable, Sequence
from typing import Any

from msgspec.structs import replace

from relay import metrics
from relay.delivery.token_scrubbing import ABOUT_STREAMING, without_tokens
from relay.destinations.base import Destination, Record
from relay.destinations.outcomes import MAX_REPLY_CHARACTERS, FailureKind, Outcome, Result, SendError
from relay.events import Event
from relay.events.times import now_ms
from relay.logs import describe, log
from relay.retired.delivery import evidence
from relay.retired.delivery.pace import Pace
from relay.retired.delivery.pieces import Parcel, Piece, Ruling
from relay.secrets import scrub
from relay.store.core import packs
from relay.store.core.packs import DeadLetter
from relay.store.queues.caveats import Caveat
from relay.store.queues.retry_state import RetryState
from relay.store.queues.steps import Settled

_YIELD_SECONDS = 0.005
_LOOK_SECONDS = 0.05
_ROUND_SECONDS = 2.0
"""A round starts no request after this, so that a pause is noticed and progress is soon committed."""

Batch = tuple[list[Event], list[Record]]
"""Events as stored, and the same events as the destination will send them."""


class Load:
    def __init__(
        self,
        destination: Destination[Any],
        pace: Pace,
        slots: asyncio.Semaphore,
        may_presume: Callable[[], Awaitable[bool]] | None = None,
    ) -> None:
        """`may_presume` says whether all workers together can afford one more dead letter without proof."""
        self._destination, self._pace, self._slots, self._may_presume = destination, pace, slots, may_presume
        self._judge = pace.judge_for(destination)
        self._waiting: list[Piece] = []
        self._flying: dict[asyncio.Task[None], Piece] = {}
        self._settled = Settled()
        self.attempts = 0
        self.failure: Result | None = None
        """What kept events back in the last round."""

    @property
    def progressed(self) -> bool:
        return bool(self._settled.delivered or self._settled.dead)

    @property
    def finished(self) -> bool:
        return not self._waiting and not self._flying

    @property
    def in_flight(self) -> bool:
        return bool(self._flying)

    @property
    def pieces(self) -> list[Piece]:
        """All that is not settled."""
        return [*self._waiting, *self._flying.values()]

    def wait(self) -> float:
        """Seconds until something may be sent."""
        return max(self._judge.wait(self._waiting, time.monotonic()), self._pace.held_for)

    def settled(self) -> Settled:
        """Call `land` first. Events that have failed take the evidence along, where it is worth keeping."""
        self._settled.remaining, self._settled.doubted = [], []
        for piece in self._waiting:
            events, failure = [parcel.event for parcel in piece.parcels], piece.failure
            self._judge.witness(piece)
            if failure is not None and self._judge.sets_apart(piece):
                self._settled.doubted += zip(events, itertools.repeat(evidence.to_doubt(piece, failure)))
            else:
                self._settled.remaining += events
        return self._settled

    async def encode(self, events: Sequence[Event], doubts: Sequence[RetryState] = ()) -> None:
        """Add events, with one doubt for each or none."""
        if not doubts:
            self._waiting += map(Piece, self._batches(await self._parcels(events)))
            return
        for doubt, alike in itertools.groupby(zip(events, doubts, strict=True), key=lambda pair: pair[1]):
            parcels = await self._parcels([event for event, _ in alike])
            for batch in [[parcel] for parcel in parcels] if doubt.tries else self._batches(parcels):
                self._waiting.append(self._judge.resume(evidence.to_piece(batch, doubt)))

    async def send_round(self, stop: asyncio.Event) -> None:
        """Send until nothing is due or in flight. A round that is cut off leaves requests for `land`."""
        self.failure, deadline = None, time.monotonic() + _ROUND_SECONDS
        while not self.finished and time.monotonic() < deadline:
            if not self.wait() and not (stop.is_set() and (self.progressed or self.failure)):
                await self._launch()
            elif self._flying:
                await asyncio.wait(self._flying, timeout=_LOOK_SECONDS, return_when=asyncio.FIRST_COMPLETED)
            else:
                return
            self._reap()

    async def land(self) -> None:
        """Wait for the requests in flight."""
        if self._flying:
            await asyncio.wait(self._flying)
        self._reap()

    def abandon(self) -> None:
        for task, piece in self._flying.items():
            task.cancel()
            self._judge.forget(piece)

    def _reap(self) -> None:
        for task in [task for task in self._flying if task.done()]:
            del self._flying[task]
            task.result()

    async def _parcels(self, events: Sequence[Event]) -> list[Parcel]:
        """Formats can be slow, so the ingress gets a turn every few milliseconds."""
        parcels, record, turn = [], self._destination.record, time.monotonic()
        for event in events:
            if ABOUT_STREAMING in event.type:
                event = replace(event, line=without_tokens(event.line))
            try:
                parcels.append(Parcel(event, record(event)))
            except Exception as error:
                self._reject(event, Result(Outcome.REJECTED, f"cannot be encoded: {describe(error)}"))
            if time.monotonic() - turn > _YIELD_SECONDS:
                await asyncio.sleep(0)
                turn = time.monotonic()
        return parcels

    def _batches(self, parcels: list[Parcel]) -> list[list[Parcel]]:
        """Each record takes one more byte, for what separates it from the next."""
        sizes = [len(parcel.record.data) + 1 for parcel in parcels]
        parts = packs.cut(sizes, self._destination.max_events, self._destination.max_bytes)
        return [parcels[part] for part in parts]

    async def _launch(self) -> None:
        """The judge picks only once a slot is free, so that it knows of every answer so far."""
        await self._slots.acquire()
        piece = None if self._pace.held else self._judge.take(self._waiting, time.monotonic())
        if piece is None:
            self._slots.release()
            return
        self.attempts += 1
        task = asyncio.create_task(self._send(piece, time.monotonic()))
        task.add_done_callback(lambda _: self._slots.release())
        self._flying[task] = piece

    async def _send(self, piece: Piece, began: float) -> None:
        answer = await self._ask(piece)
        results = [answer] if isinstance(answer, Result) else answer
        self._pace.hold(max(result.retry_after or 0 for result in results))
        metrics.SENDS.labels(self._destination.name, _summary(results)).inc()
        ruling = self._judge.hear(piece, answer, began, time.monotonic())
        self._carry_out(ruling)
        for suspect in ruling.presumed:
            await self._presume(suspect, ruling)
        # A search goes deep first, which keeps few events in doubt. Suspects queue at the back.
        self._waiting[:0] = [each for each in ruling.again if not each.is_suspect]
        self._waiting += [each for each in ruling.again if each.is_suspect]

    async def _ask(self, piece: Piece) -> Result | list[Result]:
        records, patience = [parcel.record for parcel in piece.parcels], asyncio.timeout(piece.patience)
        try:
            async with patience:
                answer = await self._destination.send(records)
            if isinstance(answer, list) and len(answer) != len(records):
                raise ValueError(f"{len(answer)} results for {len(records)} events")
        except SendError as error:
            return error.result
        except Exception as error:
            if patience.expired():
                reason = (
                    f"no reply within {piece.patience:.2g}s, while other requests are answered far sooner"
                )
                return Result(
                    Outcome.RETRY, reason, "check that it is not overloaded", sign=FailureKind.TIMEOUT
                )
            log.debug("send_raised", destination=self._destination.name, exc_info=True)
            return Result(
                Outcome.MISCONFIGURED, describe(error), "the relay did not expect this; the events are kept"
            )
        return answer

    def _carry_out(self, ruling: Ruling) -> None:
        settled = self._settled
        for group in ruling.delivered:
            events = [parcel.event for parcel in group.parcels]
            settled.deliver(events)
            if group.result.reason:
                settled.with_caveat += events
                settled.caveat = Caveat(group.result.cause, scrub(group.result.advice))
        for group in ruling.guilty:
            for parcel, result in group.each():
                self._reject(parcel.event, result)
        if ruling.passed:
            self._pace.succeeded()
        if ruling.trouble:
            self._pace.failed(ruling.trouble)
        self.failure = ruling.unexplained or self.failure

    async def _presume(self, suspect: Piece, ruling: Ruling) -> None:
        assert suspect.failure is not None
        if self._pace.may_reject() and (self._may_presume is None or await self._may_presume()):
            ruling.again.remove(suspect)
            self._reject(suspect.parcels[0].event, suspect.failure)
            if not self._judge.has_seen_a_pass:
                self._pace.failed(suspect.failure, quietly=True)
        else:
            self._pace.failed(suspect.failure)

    def _reject(self, event: Event, result: Result) -> None:
        reason = scrub(result.reason)[:MAX_REPLY_CHARACTERS]
        self._settled.dead.append(DeadLetter(event, now_ms(), reason, result.excerpt))


def _summary(results: list[Result]) -> Outcome:
    return next((r.outcome for r in results if r.outcome is not Outcome.DELIVERED), Outcome.DELIVERED)
