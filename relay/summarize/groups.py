"""Which events belong together, and the summary that stands for them. No I/O."""

import contextlib
import re
from collections.abc import Collection, Sequence
from datetime import UTC, datetime
from functools import lru_cache
from ipaddress import ip_network
from typing import Annotated, Any

import msgspec
from xxhash import xxh3_128_hexdigest

from relay.config.destination import Summarize
from relay.config.field_names import MEANING_FIELDS
from relay.config.routes import Condition, Operators
from relay.events import Event, Json, JsonObject, as_streamed
from relay.events.jsontext import value_at
from relay.events.relay_fields import DETECTION, SUMMARY, SummaryFields
from relay.events.shapes import TEST_FIELD
from relay.events.times import now_ms, parse_ms, rfc3339
from relay.logs import describe, log
from relay.routing.fields import BESIDE_THE_LINE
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
_MARKS = (TEST_FIELD, SUMMARY)
_PRIVATE = (
    "10.0.0.0/8 172.16.0.0/12 192.168.0.0/16 100.64.0.0/10 127.0.0.0/8 169.254.0.0/16 fc00::/7 fe80::/10 ::1"
)
_IS_PRIVATE = Clauses([{"ip_address": (Operators(cidr=tuple(map(ip_network, _PRIVATE.split()))),)}])
_LONGEST_VALUES = 4096
_LONGEST_WORD = 100
"""An id or an address."""
_PLAIN = re.compile(r"(?!meta\b)[\w.-]+", re.ASCII)
"""`meta.user` may be one key."""
_REMEMBERED = 10_000
_UNREMEMBERED: tuple[str, ...] = (*MEANING_FIELDS, "id", "created_at", "details", _MESSAGE)
_UNREMEMBERED += (f"{_MESSAGE}.written_bytes", f"{_MESSAGE}.received_bytes")
"""With a setting that names one of these, each event is judged by itself."""
_EPOCH = datetime.fromtimestamp(0, UTC)
_LATEST_MS = 7_000_000_000_000

_ABSENT = msgspec.Raw()
_Size = Annotated[int, msgspec.Meta(ge=0, lt=2**40)]


class _Transfer(msgspec.Struct, gc=False, omit_defaults=True):
    written_bytes: _Size | None = 0
    received_bytes: _Size | None = 0


class _Details(msgspec.Struct, gc=False):
    custom_message: _Transfer | str | None = None


class _Measures(msgspec.Struct, gc=False, kw_only=True, omit_defaults=True):
    """What differs between the events of a group. An event that does not fit goes whole."""

    id: Json = None
    time: msgspec.Raw = _ABSENT
    target_id: msgspec.Raw = _ABSENT
    """These two tell GitLab's shapes apart."""
    details: _Details = msgspec.field(default_factory=_Details)
    ip_address: Annotated[str, msgspec.Meta(max_length=_LONGEST_WORD)] | None
    created_at: Annotated[datetime, msgspec.Meta(tz=True)]


def _with_fields(paths: Collection[str]) -> Any:
    """`_Measures`, with the text of each field that lies on one of the paths."""

    def extend(base: Any, start: str, *inner: tuple[str, Any, Any]) -> Any:
        keys = {path.removeprefix(start).partition(".")[0] for path in paths if path.startswith(start)}
        plain = filter(_PLAIN.fullmatch, keys.difference(base.__struct_fields__))
        names = {f"named_{n}": key for n, key in enumerate(plain)}
        fields = [*inner, *((name, msgspec.Raw, _ABSENT) for name in names)]
        return msgspec.defstruct(base.__name__, fields, bases=(base,), rename=names, kw_only=True)

    message = extend(_Transfer, f"{_MESSAGE}.")
    details = extend(_Details, "details.", ("custom_message", message | str | None, None))
    return extend(_Measures, "", ("details", details, msgspec.field(default_factory=details)))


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
        self._by_address, self._place = "ip_address" in by, _place if settings.by is None else str
        self._by = {path: path.split(".") for path in by if path not in (*BESIDE_THE_LINE, "ip_address")}
        named = {*(path for clause in (*matches, settings.unless) for path in clause), *self._by, *_MARKS}
        self._decode = msgspec.json.Decoder(_with_fields(named)).decode
        self._remembers = named.isdisjoint(_UNREMEMBERED) and all(map(_PLAIN.fullmatch, named))
        self._names_address, self._names_target = "ip_address" in named, "target_id" in named
        self._known: dict[bytes, tuple[str, str] | tuple[()]] = {}

    def members(self, events: Sequence[Event]) -> list[Member | None]:
        """None for an event that must go whole: also one with anything that a summary could not state."""
        try:
            return list(map(self._member, events))
        except Exception as error:  # No event may stop the router.
            log.warning("events_not_summarized", cause=describe(error), effect="they go whole")
            return [None] * len(events)

    def _member(self, event: Event) -> Member | None:
        """The line is read once. Events that then read the same, but for their measures, are judged once."""
        try:
            read = self._decode(event.line)
            is_streamed = read.target_id and not read.time
        except ValueError:
            is_streamed = False
        if event.unparsed or not (is_streamed or (read := _measure(event))):
            return None
        event_id, address, since = read.id, read.ip_address or "", read.created_at - _EPOCH
        created_ms = (since.days * 86_400 + since.seconds) * 1000 + since.microseconds // 1000
        if (message := read.details.custom_message) is None or type(message) is str:
            read.details.custom_message = written = received = None  # A job token's text names the job.
        else:
            written, received = message.written_bytes, message.received_bytes
            message.written_bytes = message.received_bytes = 0
        read.id = read.created_at = None
        if not self._names_address:
            read.ip_address = None
        if not self._names_target:
            read.target_id = _ABSENT
        rest = _encode((event.source, event.type, read)) if is_streamed and self._remembers else b""
        if (known := self._known.get(rest)) is None:
            known = self._judge(event, event.fields())
            if len(self._known) > _REMEMBERED:
                self._known = {}
            if 0 < len(rest) < _LONGEST_VALUES:
                self._known[rest] = known
        if not (known and 0 <= created_ms < _LATEST_MS):
            return None
        end_ms = created_ms - created_ms % self.every_ms + self.every_ms
        group = f"{known[0]} {end_ms} {self._place(address) if self._by_address else ''}"
        return Member(
            group, end_ms, known[1], event, event_id, created_ms, address, written or 0, received or 0
        )

    def _judge(self, event: Event, fields: JsonObject) -> tuple[str, str] | tuple[()]:
        """The start of its group's name, and the group's values. Empty if it goes whole."""
        if event.type == DETECTION or not fields.keys().isdisjoint(_MARKS):
            return ()
        holding = self._clauses.holding(event.source, event.type, fields)
        if holding & self._unless or not holding & self._matches:
            return ()
        streamed, shared = as_streamed(fields), {}
        for path, steps in self._by.items():
            value = value_at(streamed, steps)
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
            return msgspec.json.decode(_encode(fields | usual), type=_Measures)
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
