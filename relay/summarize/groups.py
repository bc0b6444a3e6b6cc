"""Which events belong together, and the summary that stands for them. No I/O."""

from collections.abc import Sequence
from functools import lru_cache
from ipaddress import ip_network
from typing import NamedTuple

import msgspec
from xxhash import xxh3_128_hexdigest

from relay.config.destination import Summarize
from relay.config.routes import Condition, Operators
from relay.events import Event, Json, JsonObject, as_streamed
from relay.events.relay_fields import DETECTION, SUMMARY, SummaryFields
from relay.events.shapes import TEST_FIELD
from relay.events.times import now_ms, parse_ms, rfc3339
from relay.routing.fields import BESIDE_THE_LINE, field_reader
from relay.routing.rules import Clauses
from relay.store.summaries import GroupTotals

_MESSAGE = "details.custom_message"
_FLOOD: list[dict[str, Condition]] = [
    {"event_type": ("repository_git_operation",), f"{_MESSAGE}.action": ("git-upload-pack",)},
    {"event_type": ("user_authenticated_using_job_token",)},
]
_BY = (
    *("author_id", "author_name", "details.author_class", "entity_id", "entity_type", "entity_path"),
    *(f"{_MESSAGE}.action", f"{_MESSAGE}.verb", "ip_address"),
)
_SIZES = ("written_bytes", "received_bytes")
_MEASURED = ("id", "created_at", "ip_address", TEST_FIELD, SUMMARY, *(f"{_MESSAGE}.{key}" for key in _SIZES))
_PRIVATE = (
    "10.0.0.0/8 172.16.0.0/12 192.168.0.0/16 100.64.0.0/10 127.0.0.0/8 169.254.0.0/16 fc00::/7 fe80::/10 ::1"
)
_IS_PRIVATE = Clauses([{"ip_address": (Operators(cidr=tuple(map(ip_network, _PRIVATE.split()))),)}])
_LONGEST_VALUES = 4096
_LONGEST_WORD = 100
"""An id or an address."""
_LARGEST_SIZE = 2**40

_encode = msgspec.json.Encoder().encode


class EventGroup(NamedTuple):
    key: str
    end_ms: int
    values: str
    """JSON: the source, the type, and by path the values that all its events have."""


class Member(msgspec.Struct, gc=False):
    """An event that may be counted."""

    group: EventGroup
    event: Event
    id: Json
    created_ms: int
    address: str
    written: int
    received: int

    @property
    def id_json(self) -> str:
        is_plain = type(self.id) in (str, int) and len(str(self.id)) <= _LONGEST_WORD
        return _encode(self.id if is_plain else None).decode()


class Grouping:
    def __init__(self, settings: Summarize) -> None:
        self._every_ms = int(settings.every * 1000)
        matches = [settings.match] if settings.match else _FLOOD
        self._clauses = Clauses([*matches, settings.unless])
        self._matches = (1 << len(matches)) - 1
        self._unless = 1 << len(matches) if settings.unless else 0
        by = _BY if settings.by is None else settings.by
        self._by_address = "ip_address" in by
        self._by = {path: path.split(".") for path in by if path not in (*BESIDE_THE_LINE, "ip_address")}
        named = [path for clause in (*matches, settings.unless) for path in clause]
        self._read = field_reader({*named, *by, *_MEASURED})

    def members(self, events: Sequence[Event]) -> list[Member | None]:
        """None for an event that must go whole: also one with anything that a summary could not state."""
        return list(map(self._member, events, self._read(events)))

    def _member(self, event: Event, fields: JsonObject) -> Member | None:
        if event.unparsed or event.type == DETECTION or TEST_FIELD in fields or SUMMARY in fields:
            return None
        holding = self._clauses.holding(event.source, event.type, fields)
        if holding & self._unless or not holding & self._matches:
            return None
        fields = as_streamed(fields)
        created_ms, address = parse_ms(fields.get("created_at")), fields.get("ip_address") or ""
        written, received = (_at(fields, ("details", "custom_message", key)) or 0 for key in _SIZES)
        if created_ms is None or not (_is_size(written) and _is_size(received)):
            return None
        if type(address) is not str or len(address) > _LONGEST_WORD or "\n" in address:
            return None
        shared = {
            path: value for path, steps in self._by.items() if (value := _at(fields, steps)) is not None
        }
        values = _encode((event.source, event.type, shared))
        if len(values) > _LONGEST_VALUES:
            return None
        end_ms = created_ms - created_ms % self._every_ms + self._every_ms
        place = (_is_private(address) or address) if self._by_address else None
        group = EventGroup(
            xxh3_128_hexdigest(values + _encode((self._every_ms, end_ms, place))), end_ms, values.decode()
        )
        return Member(group, event, fields.get("id"), created_ms, address, written, received)


def _at(value: Json, steps: Sequence[str]) -> Json:
    for step in steps:
        value = value.get(step) if type(value) is dict else None
    return value


def _is_size(value: Json) -> bool:
    return type(value) is int and 0 <= value < _LARGEST_SIZE


@lru_cache(maxsize=10_000)
def _is_private(address: str) -> bool:
    return bool(_IS_PRIVATE.holding("", "", {"ip_address": address}))


def totals(members: Sequence[Member]) -> GroupTotals:
    """Of events of one group."""
    times = [one.created_ms for one in members]
    return GroupTotals(
        "null",
        members[0].group.values,
        len(members),
        min(times),
        max(times),
        sum([one.written for one in members]),
        sum([one.received for one in members]),
        list({one.address for one in members}),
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
    return Event(0, source, event_type, now_ms(), _encode(fields))
