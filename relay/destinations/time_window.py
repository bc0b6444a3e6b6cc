"""For destinations that drop or refuse an event whose time is too far from now."""

from abc import abstractmethod
from collections.abc import Sequence

from relay.destinations.base import Record
from relay.destinations.http_client import W, WebDestination
from relay.destinations.outcomes import Outcome, Result
from relay.events.times import now_ms

MINUTE_MS = 60_000
HOUR_MS = 60 * MINUTE_MS
DAY_MS = 24 * HOUR_MS


class TimedDestination(WebDestination[W]):
    """Chooses each event's timestamp at every attempt, since a record may wait for hours.

    It is the event's own time if the destination takes that. Else it is the time of receipt, which
    stays the same on a retry, and else now. `encode` keeps the event's own time in a field.
    """

    past_ms: float
    """How old a timestamp may be, less a margin for clocks and for the request's way."""
    future_ms: float

    async def send(self, records: Sequence[Record]) -> Result:
        now = now_ms()
        oldest, newest = now - self.past_ms, now + self.future_ms
        times, restamped = [], 0
        for record in records:
            time = record.event.created_ms()
            if not oldest <= time <= newest:
                received = record.event.received_ms
                time = received if oldest <= received <= newest else now
                restamped += 1
            times.append(time)
        result = await self.send_at(records, times)
        if restamped and result.outcome is Outcome.DELIVERED:
            self.warn("restamped", restamped)
        return result

    @abstractmethod
    async def send_at(self, records: Sequence[Record], times: list[int]) -> Result:
        """Send each record under its timestamp, in milliseconds."""


def stamped_array(head: bytes, stamps: Sequence[object], records: Sequence[Record]) -> bytes:
    """A JSON array of the records' objects, each with `head % stamp` in place of its opening brace."""
    return b"[%b]" % b",".join(
        [head % stamp + record.data[1:] for stamp, record in zip(stamps, records, strict=True)]
    )
