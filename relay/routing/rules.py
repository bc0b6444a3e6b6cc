"""Compiles the routes once. An event then costs one look-up for each field named, however many routes."""

from collections.abc import Mapping, Sequence

from relay.config.schema import Condition, Route
from relay.events import JsonObject
from relay.events.decode import Decoded
from relay.routing.conditions import MISSING, FieldConditions
from relay.store.packs import Verdict

_REMEMBERED_VERDICTS = 10_000


class Clauses:
    """Sets of conditions, numbered from 0. A clause holds when all of its fields match."""

    def __init__(self, clauses: Sequence[Mapping[str, Condition]]) -> None:
        by_path: dict[str, FieldConditions] = {}
        for number, clause in enumerate(clauses):
            for path, condition in clause.items():
                by_path.setdefault(path, FieldConditions()).add(1 << number, condition)
        self._all = (1 << len(clauses)) - 1
        self._fields = [(path, path.split("."), conditions) for path, conditions in by_path.items()]

    def holding(self, source: str, event_type: str, fields: JsonObject) -> int:
        """One bit for each clause that holds."""
        bits = self._all
        for path, steps, conditions in self._fields:
            value: object
            if path == "event_type":
                value = event_type
            elif path == "source":
                value = source
            else:
                value = fields
                for step in steps:
                    value = value.get(step, MISSING) if type(value) is dict else MISSING
            known = conditions.remembered.get(value) if type(value) is str else None
            bits &= conditions.holding(value) if known is None else known
        return bits


class Rules:
    def __init__(self, routes: Sequence[Route]) -> None:
        self._routes = routes
        self._clauses = Clauses([route.match for route in routes] + [route.unless for route in routes])
        self._unconditional = not any(route.match or route.unless for route in routes)
        self._verdicts: dict[int, Verdict] = {}

    def verdict(self, source: str, event_type: str, fields: JsonObject) -> Verdict:
        """The routes that match, and each destination that they name, once."""
        bits = self._clauses.holding(source, event_type, fields)
        return self._verdicts.get(bits) or self._work_out(bits)

    def verdicts(self, sources: Sequence[str], events: Sequence[Decoded]) -> list[Verdict]:
        if self._unconditional:
            return [self.verdict("", "", {})] * len(events)
        return [self.verdict(source, e[0], e[2]) for source, e in zip(sources, events, strict=True)]

    def _work_out(self, bits: int) -> Verdict:
        excluded = bits >> len(self._routes)
        routes = [
            route
            for n, route in enumerate(self._routes)
            if bits >> n & 1 and not (route.unless and excluded >> n & 1)
        ]
        destinations = dict.fromkeys(name for route in routes for name in route.to)
        if len(self._verdicts) >= _REMEMBERED_VERDICTS:
            self._verdicts.clear()
        self._verdicts[bits] = Verdict(tuple(route.name for route in routes), tuple(destinations))
        return self._verdicts[bits]
