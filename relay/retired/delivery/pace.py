"""How a destination is doing, and what all its loads share: the judge, and any wait that it has asked for."""

import asyncio
import time
from typing import Any, Final

from msgspec.structs import replace

from relay.config import Retry
from relay.delivery.engine import Engine
from relay.destinations.base import Destination
from relay.destinations.outcomes import Outcome, Result
from relay.events.times import now_ms
from relay.logs import Throttle, log
from relay.retired.delivery.blame import FEW, Judge
from relay.retired.delivery.timing import Sizing, backoff
from relay.secrets import scrub
from relay.store.core.processes import Health
from relay.tasks import wait_or_timeout

REJECTIONS_IN_A_ROW = FEW
"""The most events that become dead letters with no success between them."""
_LONGEST_RETRY_AFTER_SECONDS = 3600
_SLOW_DOUBLINGS = 3

REJECTS_EVERYTHING = "it rejects every event, so its settings or the format are probably wrong"


class Pace:
    def __init__(self, destination: str, retry: Retry) -> None:
        self._destination, self._retry = destination, retry
        self._not_before = 0.0
        self._rejections_left = REJECTIONS_IN_A_ROW
        self._judge: Judge | None = None
        self._throttle = Throttle()
        self.health = Health()

    def judge_for(self, destination: Destination[Any]) -> Judge:
        if self._judge is None:
            sizing = Sizing(
                destination.max_events, destination.settings.timeout, destination.settings.concurrency
            )
            self._judge = Judge(self._retry, sizing, keeps_batches=destination.KEEPS_BATCHES)
        return self._judge

    def delay(self, failures: int, *, slowly: bool = False) -> float:
        """Seconds to wait after this many failures in a row: doubling, capped, with jitter."""
        return backoff(self._retry, failures + _SLOW_DOUBLINGS * slowly)

    def hold(self, seconds: float) -> None:
        """Send nothing for `seconds`."""
        seconds = min(seconds, _LONGEST_RETRY_AFTER_SECONDS)
        self._not_before = max(self._not_before, time.monotonic() + seconds)

    @property
    def held_for(self) -> float:
        return max(self._not_before - time.monotonic(), 0)

    @property
    def held(self) -> bool:
        return self.held_for > 0

    async def wait(self, stop: asyncio.Event) -> None:
        while self.held and not await wait_or_timeout(stop, self.held_for):
            pass

    def may_reject(self) -> bool:
        """Whether one more event may go to the dead letters although no other has passed beside it."""
        self._rejections_left -= 1
        return self._rejections_left >= 0

    def succeeded(self) -> None:
        self._rejections_left = REJECTIONS_IN_A_ROW
        self.recovered()

    def recovered(self) -> None:
        if self.health.state != "healthy":
            self.health = Health()
            if self._throttle.due("recovered"):
                log.info("delivery_recovered", destination=self._destination)

    def failed(self, result: Result, *, quietly: bool = False) -> None:
        """The destination is taken to be at fault, whatever the reply says of the events."""
        if result.outcome in (Outcome.SPLIT, Outcome.REJECTED):
            advice = f"{REJECTS_EVERYTHING}: {result.advice}" if result.advice else REJECTS_EVERYTHING
            result = replace(result, outcome=Outcome.MISCONFIGURED, advice=advice)
        misconfigured = result.outcome is Outcome.MISCONFIGURED
        state: Final = "misconfigured" if misconfigured else "retrying"
        self.health = Health(state, result.cause, scrub(result.advice) or None, now_ms())
        if not quietly and (sends := self._throttle.due(result.outcome)):
            (log.error if misconfigured else log.warning)(
                "delivery_failed",
                destination=self._destination,
                outcome=result.outcome.value,
                cause=result.cause,
                advice=self.health.advice,
                sends=sends,
            )


def pace_of(engine: Engine) -> Pace:
    """`Engine.pace`. It tells the engine's health at this moment, and does not steer it."""
    pace = Pace(engine.destination.name, engine.destination.settings.retry)
    pace.health = engine.health()
    return pace
