"""What a group adds up to, and the summary that states it. No I/O."""

from datetime import UTC, datetime

import msgspec

from relay.events import Event, JsonObject
from relay.events.relay_fields import SUMMARY, SummaryFields
from relay.events.times import EPOCH, now_ms, rfc3339, to_ms
from relay.store.summaries import GroupTotals


class EventGroup(msgspec.Struct, gc=False):
    """Its first event, and the sums of the events that have been counted."""

    name: str
    end_ms: int
    """Of its window."""
    values: str
    """JSON: the source, the type, and by path the values that all its events have."""
    first_number: int
    first_id: str
    """JSON."""
    numbers: list[int] = []
    size: int = 0
    earliest: datetime = datetime.max.replace(tzinfo=UTC)
    latest: datetime = EPOCH
    written: int = 0
    received: int = 0
    addresses: set[str] = set()

    def totals(self, first_id: str) -> GroupTotals:
        first_ms, last_ms = to_ms(self.earliest), to_ms(self.latest)
        return GroupTotals(
            first_id,
            self.values,
            len(self.numbers),
            first_ms,
            last_ms,
            self.written,
            self.received,
            self.addresses,
        )


def summary(summary_id: str, counted: GroupTotals) -> Event:
    """It states only what is true of every event that it stands for."""
    source, event_type, shared = msgspec.json.decode(counted.values)
    fields: JsonObject = {"id": summary_id}
    for path, value in shared.items():
        *parents, key = path.split(".")
        place = fields
        for parent in parents:
            place = place.setdefault(parent, {})
        place[key] = value
    addresses = sorted(filter(None, counted.addresses))
    if len(counted.addresses) == len(addresses) == 1:
        fields["ip_address"] = addresses[0]
    first_at, last_at = rfc3339(counted.first_ms), rfc3339(counted.last_ms)
    sizes = int(counted.written) or None, int(counted.received) or None
    own = SummaryFields(
        counted.count, first_at, last_at, addresses, msgspec.json.decode(counted.first_id), *sizes
    )
    fields |= {"created_at": last_at, "event_type": event_type, SUMMARY: own}
    return Event(0, source, event_type, now_ms(), msgspec.json.encode(fields))
