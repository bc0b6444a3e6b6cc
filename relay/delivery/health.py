"""How a destination is doing, in the words of status and of the log."""

from typing import Final

from msgspec.structs import replace

from relay.destinations.outcomes import Outcome, Result
from relay.events.times import now_ms
from relay.logs import Throttle, log
from relay.secrets import scrub
from relay.store.core.processes import Health

_REJECTS_EVERYTHING = "it rejects every event, so its settings or the format are probably wrong"
_SLOW_SEARCH = "it takes some requests, but fails so many that events are late; see `relay suspects list`"


class DestinationHealth:
    def __init__(self, destination: str) -> None:
        self._destination, self._throttle = destination, Throttle()
        self._failing: Health | None = None

    def of(self, trouble: Result | None) -> Health:
        """`trouble` is why the destination is not healthy now."""
        if trouble is not None:
            return self._failing or Health("retrying", trouble.cause, _SLOW_SEARCH, now_ms())
        self.recovered()
        return Health()

    def recovered(self) -> None:
        if self._failing and self._throttle.due("recovered"):
            log.info("delivery_recovered", destination=self._destination)
        self._failing = None

    def failed(self, result: Result) -> None:
        """The destination is taken to be at fault, whatever the reply says of the events."""
        if result.outcome in (Outcome.SPLIT, Outcome.REJECTED):
            advice = f"{_REJECTS_EVERYTHING}: {result.advice}" if result.advice else _REJECTS_EVERYTHING
            result = replace(result, outcome=Outcome.MISCONFIGURED, advice=advice)
        misconfigured = result.outcome is Outcome.MISCONFIGURED
        state: Final = "misconfigured" if misconfigured else "retrying"
        self._failing = Health(state, result.cause, scrub(result.advice) or None, now_ms())
        if sends := self._throttle.due(result.outcome):
            (log.error if misconfigured else log.warning)(
                "delivery_failed",
                destination=self._destination,
                outcome=result.outcome.value,
                cause=result.cause,
                advice=self._failing.advice,
                sends=sends,
            )
