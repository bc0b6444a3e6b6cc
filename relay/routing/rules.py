"""Compiles the routes once. An event then costs one look-up for each field named, however many routes."""

from collections.abc import Mapping, Sequence
from functools import cached_property

from relay.config.field_names import MEANING_FIELDS
from relay.config.schema import Condition, Route
from relay.events import Event, JsonObject, as_streamed
from relay.events.decode import Decoded
from relay.formats import meaning_of
from relay.routing.conditions import MISSING, FieldConditions
from relay.routing.fields import field_reader
from relay.store.core import packs
from relay.store.core.packs import RoutingDecision
from relay.store.ledger import match_counts

_REMEMBERED_VERDICTS = 10_000
_AT_ONCE = 100
"""Parsed events are large. This many stay in the processor's cache."""


def describe_meaning(event_type: str, fields: JsonObject) -> str:
    """The four `relay.` fields of an event, as a route would name them."""
    return ", ".join(f"relay.{key}: {word}" for key, word in meaning_of(event_type, fields).items())


class Clauses:
    """Sets of conditions, numbered from 0. A clause holds when all of its fields match."""

    def __init__(self, clauses: Sequence[Mapping[str, Condition]]) -> None:
        by_path: dict[str, FieldConditions] = {}
        for number, clause in enumerate(clauses):
            for path, condition in clause.items():
                by_path.setdefault(path, FieldConditions()).add(1 << number, condition)
        self._all = (1 << len(clauses)) - 1
        self._meanings = [
            (path.removeprefix("relay."), by_path.pop(path)) for path in MEANING_FIELDS if path in by_path
        ]
        self._on_meaning = sum(
            1 << number for number, clause in enumerate(clauses) if clause.keys() & MEANING_FIELDS
        )
        self._fields = [(path, path.split("."), conditions) for path, conditions in by_path.items()]
        self._reads_fields = bool(by_path.keys() - {"event_type", "source"})

    def holding(self, source: str, event_type: str, fields: JsonObject) -> int:
        """One bit for each clause that holds. `fields` may be in any of GitLab's shapes."""
        bits = self._all
        streamed = as_streamed(fields) if self._reads_fields else fields
        for path, steps, conditions in self._fields:
            value: object
            if path == "event_type":
                value = event_type
            elif path == "source":
                value = source
            else:
                value = streamed
                for step in steps:
                    value = value.get(step, MISSING) if type(value) is dict else MISSING
                if value is MISSING and steps[0] == "meta":
                    value = fields.get(path, MISSING)  # audit_json.log has keys such as "meta.user".
            known = conditions.remembered.get(value) if type(value) is str else None
            bits &= conditions.holding(value) if known is None else known
        # An event is classified only if a clause that asks for its meaning may still hold.
        if bits & self._on_meaning:
            meaning = meaning_of(event_type, fields)
            for key, conditions in self._meanings:
                bits &= conditions.remembered.get(meaning[key]) or conditions.holding(meaning[key])
        return bits


class Rules:
    def __init__(self, routes: Sequence[Route]) -> None:
        self.routes = routes
        self.matched: set[str] = set()
        """The names of the routes that have taken an event."""
        self.excluded: set[str] = set()
        """The names of the routes whose `unless` has held for an event."""
        self._clauses = Clauses([route.match for route in routes] + [route.unless for route in routes])
        self._read = field_reader({path for route in routes for path in (*route.match, *route.unless)})
        self._unconditional = not any(route.match or route.unless for route in routes)
        self._verdicts: dict[int, RoutingDecision] = {}

    @cached_property
    def counters(self) -> dict[str, str]:
        """By a route's name in a verdict, the counter of the events that it matches."""
        return {match_counts.name_of(route): match_counts.counter_of(route) for route in self.routes}

    def verdict(self, source: str, event_type: str, fields: JsonObject) -> RoutingDecision:
        """The routes that match, and each destination that they name, once."""
        bits = self._clauses.holding(source, event_type, fields)
        return self._verdicts.get(bits) or self._work_out(bits)

    def judge(self, events: Sequence[Event]) -> list[RoutingDecision]:
        if self._unconditional:
            return [self.verdict("", "", {})] * len(events)
        sizes = [len(event.line) for event in events]
        parts = (events[part] for part in packs.cut(sizes, _AT_ONCE, packs.PACK_BYTES))
        return [
            self.verdict(event.source, event.type, fields)
            for part in parts
            for event, fields in zip(part, self._read(part), strict=True)
        ]

    def verdicts(self, sources: Sequence[str], events: Sequence[Decoded]) -> list[RoutingDecision]:
        return [
            self.verdict(source, event_type, fields)
            for source, (event_type, _, fields, _) in zip(sources, events, strict=True)
        ]

    def _work_out(self, bits: int) -> RoutingDecision:
        excluded = bits >> len(self.routes)
        routes = [
            route
            for n, route in enumerate(self.routes)
            if bits >> n & 1 and not (route.unless and excluded >> n & 1)
        ]
        self.matched.update(route.name for route in routes)
        self.excluded.update(route.name for n, route in enumerate(self.routes) if excluded >> n & 1)
        destinations = dict.fromkeys(name for route in routes for name in route.to)
        if len(self._verdicts) >= _REMEMBERED_VERDICTS:
            self._verdicts.clear()
        self._verdicts[bits] = RoutingDecision(tuple(map(match_counts.name_of, routes)), tuple(destinations))
        return self._verdicts[bits]
