"""Whether the workers route alike, and what was routed past a destination because a name had changed."""

from collections.abc import Collection, Sequence

import msgspec
from xxhash import xxh3_64_hexdigest

from relay.config.schema import Route
from relay.events import Event
from relay.events.times import now_ms
from relay.routing.rules import Rules
from relay.store.core.packs import RoutingDecision
from relay.store.core.processes import ProcessReport, Routing
from relay.store.ledger.missed_periods import MissedPeriod

_TOGETHER_MS = 60_000
"""Workers that took up their routes within this time may have shared the same backlog."""

_encode = msgspec.json.Encoder(order="sorted", enc_hook=str).encode
_in_use: Routing | None = None


def in_use() -> Routing | None:
    """This process's routes, for its heartbeat."""
    return _in_use


def take_up(routes: Sequence[Route]) -> None:
    """The names and the order of routes make no difference to a destination."""
    global _in_use
    conditions: dict[str, set[bytes]] = {}
    for route in routes:
        for name in route.to:
            conditions.setdefault(name, set()).add(_encode((route.match, route.unless)))
    digests = {name: xxh3_64_hexdigest(b"".join(sorted(own))) for name, own in conditions.items()}
    if _in_use is None or _in_use.digests != digests:
        _in_use = Routing(digests, now_ms(), now_ms())


def has_routed(received_ms: int) -> None:
    global _in_use
    if _in_use and received_ms < _in_use.oldest_ms:
        _in_use = msgspec.structs.replace(_in_use, oldest_ms=received_ms)


class Difference(msgspec.Struct):
    from_ms: int
    """The receipt of the first event that may be concerned."""
    groups: list[list[str]]
    """The workers that agree with each other."""


def differences(reports: Sequence[ProcessReport]) -> dict[str, Difference]:
    """By destination. Of a worker that reports no routes, only its destinations are known."""
    workers = [report for report in reports if report.alive and "worker" in report.roles]
    routings = [one.routing or Routing({}, one.started_ms, one.started_ms) for one in workers]
    found = {}
    for name in sorted({name for one in workers for name in one.destinations}):
        groups: dict[str | None, list[str]] = {}
        for one in workers:
            if name not in one.destinations:
                groups.setdefault(None, []).append(one.name)
            elif one.routing:
                groups.setdefault(one.routing.digests.get(name), []).append(one.name)
        if set(groups) == {None} and any(name not in one.destinations for one in workers):
            groups[""] = [one.name for one in workers if name in one.destinations and not one.routing]
        if sum(map(bool, groups.values())) > 1:
            found[name] = Difference(_start(routings), list(groups.values()))
    return found


def _start(routings: Sequence[Routing]) -> int:
    latest_ms = max(routing.since_ms for routing in routings)
    together = [one for one in routings if one.since_ms > latest_ms - _TOGETHER_MS]
    return min([latest_ms, *(one.oldest_ms for one in together if one.oldest_ms < one.since_ms)])


def missed_by_source(
    rules: Rules, sources: Collection[str], events: Sequence[Event], verdicts: Sequence[RoutingDecision]
) -> list[MissedPeriod]:
    """Where the events of unknown sources would also have gone, under the name of each known one."""
    times: dict[tuple[str, str, str], list[int]] = {}
    for event, verdict in zip(events, verdicts, strict=True):
        if event.source not in sources:
            fields = event.fields()
            for source in sources:
                for name in set(rules.verdict(source, event.type, fields).to).difference(verdict.to):
                    times.setdefault((name, event.source, source), []).append(event.received_ms)
    return [
        MissedPeriod(name, min(own), max(own), old, new, len(own)) for (name, old, new), own in times.items()
    ]
