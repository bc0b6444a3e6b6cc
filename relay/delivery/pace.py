"""How fast a destination may be tried, and how it is doing."""

import asyncio
import random
import time

from relay.config import Retry
from relay.destinations.outcomes import Outcome, Result
from relay.events.times import now_ms
from relay.logs import Throttle, log
from relay.secrets import scrub
from relay.store.registry import Health
from relay.tasks import nap

REJECTIONS_IN_A_ROW = 100
"""After this many with no success between them, the destination counts as misconfigured."""
_REJECTIONS_A_ROUND = 10
_LONGEST_RETRY_AFTER_SECONDS = 3600
_SLOW_FACTOR = 8

REJECTS_EVERYTHING = "it rejects every event, so its settings or the format are probably wrong"


class Pace:
    def __init__(self, destination: str, retry: Retry) -> None:
        self._destination, self._retry = destination, retry
        self._not_before = 0.0
        self._rejections_left = REJECTIONS_IN_A_ROW
        self._rejection_rounds = 0
        self._next_rejections = 0.0
        self._throttle = Throttle()
        self.health = Health()

    def delay(self, failures: int, *, slowly: bool = False) -> float:
        """Seconds to wait after this many failures in a row: doubling, capped, with jitter."""
        first = self._retry.initial_delay * (_SLOW_FACTOR if slowly else 1)
        return min(first * 2.0 ** min(failures - 1, 30), self._retry.max_delay) * random.uniform(0.5, 1)

    def hold(self, seconds: float) -> None:
        """Send nothing for `seconds`."""
        seconds = min(seconds, _LONGEST_RETRY_AFTER_SECONDS)
        self._not_before = max(self._not_before, time.monotonic() + seconds)

    @property
    def held(self) -> bool:
        return time.monotonic() < self._not_before

    async def wait(self, stop: asyncio.Event) -> None:
        while self.held and not await nap(stop, self._not_before - time.monotonic()):
            pass

    def may_reject(self) -> bool:
        """Whether one more event may go to the dead letters now."""
        if not self._rejections_left and time.monotonic() >= self._next_rejections:
            self._rejections_left = _REJECTIONS_A_ROUND
        if not self._rejections_left:
            return False
        self._rejections_left -= 1
        if not self._rejections_left:
            self._rejection_rounds += 1
            self._next_rejections = time.monotonic() + self.delay(self._rejection_rounds, slowly=True)
        return True

    def succeeded(self) -> None:
        self._rejections_left, self._rejection_rounds = REJECTIONS_IN_A_ROW, 0
        self.recovered()

    def recovered(self) -> None:
        if self.health.state != "healthy":
            self.health = Health()
            if self._throttle.due("recovered"):
                log.info("delivery_recovered", destination=self._destination)

    def failed(self, result: Result) -> None:
        misconfigured = result.outcome is Outcome.MISCONFIGURED
        advice = scrub(result.advice) or None
        self.health = Health("misconfigured" if misconfigured else "retrying", result.cause, advice, now_ms())
        if sends := self._throttle.due(result.outcome):
            (log.error if misconfigured else log.warning)(
                "delivery_failed",
                destination=self._destination,
                outcome=result.outcome.value,
                cause=result.cause,
                advice=advice,
                sends=sends,
            )
