"""Which events belong together, and the summary that stands for them. No I/O."""

from collections.abc import Callable, Sequence
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from ipaddress import ip_network
from itertools import chain, repeat
from typing import Annotated

import msgspec
from xxhash import xxh3_128_hexdigest

from relay.config.destination import Summarize
from relay.config.field_names import MEANING_FIELDS
from relay.config.routes import Condition, Operators
from relay.events import Event, Json, JsonObject, as_streamed
from relay.events.relay_fields import DETECTION, SUMMARY, SummaryFields
from relay.events.shapes import TEST_FIELD
from relay.events.times import now_ms, parse_ms, rfc3339
from relay.routing.fields import BESIDE_THE_LINE, field_reader
from relay.routing.rules import Clauses
from relay.store.core import packs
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
_MEASURED = ("id", "created_at", "ip_address", f"{_MESSAGE}.written_bytes", f"{_MESSAGE}.received_bytes")
_MARKS = (TEST_FIELD, SUMMARY)
_PRIVATE = (
    "10.0.0.0/8 172.16.0.0/12 192.168.0.0/16 100.64.0.0/10 127.0.0.0/8 169.254.0.0/16 fc00::/7 fe80::/10 ::1"
)
_IS_PRIVATE = Clauses([{"ip_address": (Operators(cidr=tuple(map(ip_network, _PRIVATE.split()))),)}])
_LONGEST_VALUES = 4096
_LONGEST_WORD = 100
"""An id or an address."""
_LARGEST_SIZE = 2**40
_REMEMBERED_GROUPS = 5000
_AT_ONCE = 100
"""Parsed events are large. This many stay in the processor's cache."""
_MISSING = msgspec.Raw(b"?")
_EPOCH, _MILLISECOND = datetime.fromtimestamp(0, UTC), timedelta(milliseconds=1)
_Moments = list[Annotated[datetime, msgspec.Meta(tz=True)]]

_encode = msgspec.json.Encoder().encode


class EventGroup(msgspec.Struct, gc=False):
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
        text = _encode(self.id)
        return text.decode() if type(self.id) in (str, int) and len(text) <= _LONGEST_WORD else "null"


class Grouping:
    def __init__(self, settings: Summarize) -> None:
        self.every_ms = int(settings.every * 1000)
        matches = [settings.match] if settings.match else _FLOOD
        self._clauses = Clauses([*matches, settings.unless])
        self._matches = (1 << len(matches)) - 1
        self._unless = 1 << len(matches) if settings.unless else 0
        by = _BY if settings.by is None else settings.by
        self._by_address = "ip_address" in by
        self._by = [path for path in by if path not in (*BESIDE_THE_LINE, "ip_address")]
        named = {*(path for clause in (*matches, settings.unless) for path in clause), *self._by, *_MARKS}
        self._read = field_reader({*named, *_MEASURED})
        self._deciding = [*self._by, *named.difference(self._by, BESIDE_THE_LINE)]
        self._remembers = named.isdisjoint(MEANING_FIELDS)  # Any field may bear on an event's meaning.
        self._groups: dict[bytes, EventGroup | None] = {}

    def members(self, events: Sequence[Event]) -> list[Member | None]:
        """None for an event that must go whole: also one with anything that a summary could not state."""
        parts = packs.cut([len(event.line) for event in events], _AT_ONCE, packs.PACK_BYTES)
        return list(chain.from_iterable(self._members(events[part]) for part in parts))

    def _members(self, events: Sequence[Event]) -> list[Member | None]:
        """It reads a field of all events at once, and works out each group once, which halves its time."""
        parsed = self._read(events)
        column = _columns(list(map(as_streamed, parsed)))
        deciding = zip(*map(column, self._deciding), strict=True)
        ids, times, addresses, *sizes = (column(path, None) for path in _MEASURED)
        members: list[Member | None] = []
        for event, fields, values, event_id, created_ms, address, written, received in zip(
            events, parsed, deciding, ids, _milliseconds(times), addresses, *sizes, strict=True
        ):
            address, written, received = address or "", written or 0, received or 0
            if not (
                type(written) is type(received) is type(created_ms) is int
                and 0 <= written | received < _LARGEST_SIZE
                and type(address) is str
                and len(address) <= _LONGEST_WORD
                and not event.unparsed
            ):
                members.append(None)
                continue
            end_ms = created_ms - created_ms % self.every_ms + self.every_ms
            place = _place(address) if self._by_address else None
            known_as = _encode((event.source, event.type, values, end_ms, place))
            if (group := self._groups.get(known_as)) is None and known_as not in self._groups:
                group = self._group(event, fields, values, end_ms, place)
                if len(self._groups) > _REMEMBERED_GROUPS:
                    self._groups = {}
                if self._remembers and len(known_as) < _LONGEST_VALUES:
                    self._groups[known_as] = group
            members.append(group and Member(group, event, event_id, created_ms, address, written, received))
        return members

    def _group(
        self, event: Event, fields: JsonObject, found: Sequence[Json], end_ms: int, place: object
    ) -> EventGroup | None:
        if event.type == DETECTION or not fields.keys().isdisjoint(_MARKS):
            return None
        holding = self._clauses.holding(event.source, event.type, fields)
        if holding & self._unless or not holding & self._matches:
            return None
        pairs = zip(self._by, found, strict=False)
        shared = {path: value for path, value in pairs if value is not None and value is not _MISSING}
        values = _encode((event.source, event.type, shared))
        if len(values) > _LONGEST_VALUES:
            return None
        key = xxh3_128_hexdigest(values + _encode((self.every_ms, end_ms, place)))
        return EventGroup(key, end_ms, values.decode())


def _columns(events: list[JsonObject]) -> Callable[..., list[Json]]:
    """Gives the value of each event at a path."""
    objects = {"": events}

    def column(path: str, missing: object = _MISSING) -> list[Json]:
        parent, _, key = path.rpartition(".")
        if parent == "meta":  # audit_json.log has keys such as "meta.user".
            pairs = zip(events, column(parent), strict=True)
            return [m[key] if type(m) is dict and key in m else one.get(path, missing) for one, m in pairs]
        if parent not in objects:
            objects[parent] = [one if type(one) is dict else {} for one in column(parent)]
        return list(map(dict.get, objects[parent], repeat(key), repeat(missing)))

    return column


def _milliseconds(times: list[Json]) -> list[int | None]:
    """As `parse_ms`, but several times faster if all are written as GitLab does."""
    try:
        moments = msgspec.convert(times, _Moments)
    except msgspec.ValidationError:
        return list(map(parse_ms, times))
    found: list[int | None] = [(moment - _EPOCH) // _MILLISECOND for moment in moments]
    is_usual = not moments or 1970 < min(moments).year <= max(moments).year < 2200
    return found if is_usual else list(map(parse_ms, times))


@lru_cache(maxsize=10_000)
def _place(address: str) -> str | bool:
    """True for every private address."""
    return bool(_IS_PRIVATE.holding("", "", {"ip_address": address})) or address


def add_up(totals: GroupTotals, members: Sequence[Member]) -> GroupTotals:
    """Count more events of its group."""
    if not totals.count:
        totals.first_ms = members[0].created_ms
    totals.count += len(members)
    for one in members:
        if one.created_ms < totals.first_ms:
            totals.first_ms = one.created_ms
        if one.created_ms > totals.last_ms:
            totals.last_ms = one.created_ms
        totals.written += one.written
        totals.received += one.received
        totals.addresses.add(one.address)
    return totals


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
