"""Which events belong together. No I/O."""

from collections.abc import Callable, Hashable, Iterable
from datetime import datetime, timedelta
from functools import lru_cache
from ipaddress import ip_network

import msgspec
from xxhash import xxh3_128_hexdigest

from relay.config.destination import Summarize
from relay.config.routes import Condition, Operators
from relay.events import Event, as_streamed
from relay.events.jsontext import value_at
from relay.events.relay_fields import DETECTION, SUMMARY
from relay.events.shapes import TEST_FIELD
from relay.events.times import EPOCH, to_ms
from relay.logs import Throttle, describe, log
from relay.routing.fields import BESIDE_THE_LINE
from relay.routing.rules import Clauses
from relay.store.summaries import MOST_ADDRESSES
from relay.summarize.members import MESSAGE, Member, MemberReader
from relay.summarize.totals import EventGroup

_FLOOD: list[dict[str, Condition]] = [
    {"event_type": ("repository_git_operation",), f"{MESSAGE}.action": ("git-upload-pack",)},
    {"event_type": ("user_authenticated_using_job_token",)},
]
_BY = (
    *("author_id", "author_name", "details.author_class", "entity_id", "entity_type", "entity_path"),
    *(f"{MESSAGE}.action", f"{MESSAGE}.verb", "ip_address"),
)
_MARKS = (TEST_FIELD, SUMMARY)
_PRIVATE = (
    "10.0.0.0/8 172.16.0.0/12 192.168.0.0/16 100.64.0.0/10 127.0.0.0/8 169.254.0.0/16 fc00::/7 fe80::/10 ::1"
)
_IS_PRIVATE = Clauses([{"ip_address": (Operators(cidr=tuple(map(ip_network, _PRIVATE.split()))),)}])
_LONGEST_VALUES = 4096
_REMEMBERED = 10_000
_LATEST_MS = 7_000_000_000_000
_throttle = Throttle()

_Kind = tuple[str, str] | tuple[()]
"""The start of a group's name, and the group's values. Empty for an event that goes whole."""
_Key = tuple[str, str, Hashable, int, str]
"""The source, the type, the named values if they tell all, the end of the window, and the place."""


class Grouping:
    def __init__(self, settings: Summarize) -> None:
        self.every_ms = int(settings.every * 1000)
        matches = [settings.match] if settings.match else _FLOOD
        self._clauses = Clauses([*matches, settings.unless])
        self._matches = (1 << len(matches)) - 1
        self._unless = 1 << len(matches) if settings.unless else 0
        by = _BY if settings.by is None else settings.by
        self.place: Callable[[str], str] = (
            _place if settings.by is None else str if "ip_address" in by else lambda _: ""
        )
        self._by = {path: path.split(".") for path in by if path not in (*BESIDE_THE_LINE, "ip_address")}
        named = {*(path for clause in (*matches, settings.unless) for path in clause), *self._by}
        self.reader = MemberReader(named)
        self._known: dict[Hashable, _Kind] = {}

    def window(self, moment: datetime) -> tuple[datetime, datetime, int]:
        """Its start and its end, and that in milliseconds: 0 for a time that no summary can state."""
        if not 0 <= (at_ms := to_ms(moment)) < _LATEST_MS:
            return EPOCH, EPOCH, 0
        start_ms = at_ms - at_ms % self.every_ms
        start = EPOCH + timedelta(milliseconds=start_ms)
        return start, start + timedelta(milliseconds=self.every_ms), start_ms + self.every_ms

    def kind(self, event: Event, named: Hashable) -> _Kind:
        """Events with the same `named`, unless that is None, are judged once."""
        if named is None:
            return self._judge(event)
        if (kind := self._known.get(key := (event.source, event.type, named))) is None:
            if len(self._known) > _REMEMBERED:
                self._known = {}
            kind = self._known[key] = self._judge(event)
        return kind

    def _judge(self, event: Event) -> _Kind:
        fields = event.fields()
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
        values = msgspec.json.encode((event.source, event.type, shared))
        if len(values) > _LONGEST_VALUES:
            return ()
        return xxh3_128_hexdigest(values, seed=self.every_ms), values.decode()


class Sorter:
    """Counts events into groups as it reads them, since to keep what it has read would take far longer."""

    def __init__(self, grouping: Grouping, on_close: Callable[[EventGroup], None] | None = None) -> None:
        """With `on_close`, it also closes each group that has come to have many addresses."""
        self._grouping, self._on_close = grouping, on_close
        self.groups: dict[str, EventGroup] = {}
        """By name, oldest first."""
        self._alike: dict[_Key, EventGroup] = {}

    def add(self, numbered: Iterable[tuple[int, Event]]) -> list[Event]:
        """Gives those that it has not counted: the first of each group, and any that is in none.

        This loop sets the relay's pace, so it calls nothing of its own for an event like an earlier one.
        """
        reader, place, alike = self._grouping.reader, self._grouping.place, self._alike
        decode, named_in, message_type = reader.decode, reader.named, reader.message
        whole, start, end, end_ms = [], EPOCH, EPOCH, 0
        for number, event in numbered:
            try:
                try:
                    member = decode(event.line)
                    if type(message := member.details.custom_message) is not message_type:
                        message = member.details.custom_message = reader.no_message
                    named = named_in(member)
                except (ValueError, RecursionError):
                    if (member := reader.read_slowly(event)) is None:
                        whole.append(event)
                        continue
                    message, named = member.details.custom_message, None
                created, address = member.created_at, member.ip_address or ""
                if not start <= created < end:
                    start, end, end_ms = self._grouping.window(created)
                key = event.source, event.type, named, end_ms, place(address)
                group = alike.get(key) or self._find(key, number, event, member)
            except Exception as error:  # No event may stop the router.
                if count := _throttle.due():
                    cause = describe(error)
                    log.warning("events_not_summarized", cause=cause, events=count, effect="they go whole")
                group = None
            if group is None:
                whole.append(event)
                continue
            group.numbers.append(number)
            group.size += len(event.line)
            group.written += message.written_bytes or 0
            group.received += message.received_bytes or 0
            if created > group.latest:
                group.latest = created
            if created < group.earliest:
                group.earliest = created
            if address not in group.addresses:
                group.addresses.add(address)
                if len(group.addresses) >= MOST_ADDRESSES:
                    self.close(group.name)
        return whole

    def close(self, name: str) -> None:
        if self._on_close:
            self._alike.clear()
            self._on_close(self.groups.pop(name))

    def _find(self, key: _Key, number: int, event: Event, member: Member) -> EventGroup | None:
        """None for an event that is in no group, or opens one."""
        _, _, named, end_ms, place = key
        if not end_ms or event.unparsed or not (kind := self._grouping.kind(event, named)):
            return None
        name = f"{kind[0]} {end_ms} {place}"
        if (group := self.groups.get(name)) is None:
            self.groups[name] = EventGroup(name, end_ms, kind[1], number, member.id_json)
        if named is not None:
            self._alike[key] = group or self.groups[name]
        return group


@lru_cache(maxsize=_REMEMBERED)
def _place(address: str) -> str:
    return "private" if _IS_PRIVATE.holding("", "", {"ip_address": address}) else f"at {address}"
