"""Which events belong together, and the summary that stands for them. No I/O."""

import contextlib
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from ipaddress import ip_network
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
from relay.logs import describe, log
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
_MARKS = (TEST_FIELD, SUMMARY)
_PRIVATE = (
    "10.0.0.0/8 172.16.0.0/12 192.168.0.0/16 100.64.0.0/10 127.0.0.0/8 169.254.0.0/16 fc00::/7 fe80::/10 ::1"
)
_IS_PRIVATE = Clauses([{"ip_address": (Operators(cidr=tuple(map(ip_network, _PRIVATE.split()))),)}])
_LONGEST_VALUES = 4096
_LONGEST_WORD = 100
"""An id or an address."""
_REMEMBERED = 10_000
_AT_ONCE = 100
"""Parsed events are large."""
_EPOCH, _MILLISECOND = datetime.fromtimestamp(0, UTC), timedelta(milliseconds=1)
_LATEST_MS = 7_000_000_000_000

_Size = Annotated[int, msgspec.Meta(ge=0, lt=2**40)]


class _Transfer(msgspec.Struct, gc=False):
    written_bytes: _Size | None = 0
    received_bytes: _Size | None = 0


class _Details(msgspec.Struct, gc=False):
    custom_message: _Transfer | str | None = None


class _Measures(msgspec.Struct, gc=False, kw_only=True):
    """What differs between the events of a group. An event that does not fit goes whole."""

    id: Json = None
    details: _Details = msgspec.field(default_factory=_Details)
    ip_address: Annotated[str, msgspec.Meta(max_length=_LONGEST_WORD)] | None
    created_at: Annotated[datetime, msgspec.Meta(tz=True)]


_NO_TRANSFER = _Transfer()
_decode_measures = msgspec.json.Decoder(_Measures).decode
_encode = msgspec.json.Encoder().encode


class Member(msgspec.Struct, gc=False):
    """An event that may be counted."""

    group: str
    end_ms: int
    """Of its window."""
    values: str
    """JSON: the source, the type, and by path the values that all events of the group have."""
    event: Event
    id: Json
    created_ms: int
    address: str
    transfer: _Transfer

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
        self._by = {path: path.split(".") for path in by if path not in (*BESIDE_THE_LINE, "ip_address")}
        named = {*(path for clause in (*matches, settings.unless) for path in clause), *self._by, *_MARKS}
        self._read = field_reader(named)
        self._ignores_text = named.isdisjoint(("details", _MESSAGE, *MEANING_FIELDS))
        self._known: dict[bytes, tuple[str, str] | tuple[()]] = {}

    def members(self, events: Sequence[Event]) -> list[Member | None]:
        """None for an event that must go whole: also one with anything that a summary could not state."""
        members: list[Member | None] = []
        for part in packs.cut([len(event.line) for event in events], _AT_ONCE, packs.PACK_BYTES):
            try:
                members += list(map(self._member, events[part], self._read(events[part])))
            except Exception as error:  # No event may stop the router.
                log.warning("events_not_summarized", cause=describe(error), effect="they go whole")
                members += [None] * len(events[part])
        return members

    def _member(self, event: Event, fields: JsonObject) -> Member | None:
        try:
            measures = _measure(event) if "time" in fields else _decode_measures(event.line)
        except ValueError:
            measures = _measure(event)
        if measures is None or event.unparsed:
            return None
        if type(message := measures.details.custom_message) is not _Transfer:
            if message and self._ignores_text and type(fields.get("details")) is dict:
                fields["details"]["custom_message"] = ""  # A job token's differs for each job.
            message = _NO_TRANSFER
        # Events that read the same are judged once.
        read = _encode((event.source, event.type, fields))
        if (known := self._known.get(read)) is None:
            known = self._judge(event, fields)
            if len(self._known) > _REMEMBERED:
                self._known = {}
            if len(read) < _LONGEST_VALUES:
                self._known[read] = known
        created_ms, address = (measures.created_at - _EPOCH) // _MILLISECOND, measures.ip_address or ""
        if not (known and 0 <= created_ms < _LATEST_MS):
            return None
        end_ms = created_ms - created_ms % self.every_ms + self.every_ms
        group = f"{known[0]} {end_ms} {_place(address) if self._by_address else ''}"
        return Member(group, end_ms, known[1], event, measures.id, created_ms, address, message)

    def _judge(self, event: Event, fields: JsonObject) -> tuple[str, str] | tuple[()]:
        """The start of its group's name, and the group's values. Empty if it goes whole."""
        if event.type == DETECTION or not fields.keys().isdisjoint(_MARKS):
            return ()
        holding = self._clauses.holding(event.source, event.type, fields)
        if holding & self._unless or not holding & self._matches:
            return ()
        streamed, shared = as_streamed(fields), {}
        for path, steps in self._by.items():
            value: Json = streamed
            for step in steps:
                value = value.get(step) if type(value) is dict else None
            if value is None and steps[0] == "meta" and "meta" not in fields:
                value = fields.get(path)  # audit_json.log has keys such as "meta.user".
            if value is not None:
                shared[path] = value
        values = _encode((event.source, event.type, shared))
        if len(values) > _LONGEST_VALUES:
            return ()
        return xxh3_128_hexdigest(values, seed=self.every_ms), values.decode()


def _measure(event: Event) -> _Measures | None:
    """For an event in another of GitLab's shapes, or with an unusual time."""
    fields = as_streamed(event.fields())
    if (created_ms := parse_ms(fields.get("created_at"))) is not None:
        with contextlib.suppress(ValueError):
            usual = {"created_at": rfc3339(created_ms), "ip_address": fields.get("ip_address")}
            return msgspec.convert(fields | usual, _Measures)
    return None


@lru_cache(maxsize=_REMEMBERED)
def _place(address: str) -> str:
    return "private" if _IS_PRIVATE.holding("", "", {"ip_address": address}) else f"at {address}"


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
        totals.written += one.transfer.written_bytes or 0
        totals.received += one.transfer.received_bytes or 0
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
