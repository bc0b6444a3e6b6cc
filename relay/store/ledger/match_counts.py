"""How many events each route has matched. The router's step counts them, in each shard's `state`.

matched:NAME       a route with a name, which is percent-encoded; it keeps its count through any edit
matched:#DIGEST    a route without one, known by what it says, since `route-2` is only its place
matches_cover      the routed events that are in these counts; an earlier release routes without counting
matches_from_ms    when the earliest event that the counting router saw was received
"""

import json
import re
from collections.abc import Mapping, Sequence
from urllib.parse import quote, unquote

import msgspec
from xxhash import xxh3_64_hexdigest

from relay.config.schema import Route
from relay.store.core.counters import Counters
from relay.store.core.stats import Stat
from relay.store.core.transaction import Transaction

_UNNAMED = "#"
_NAME_BY_PLACE = re.compile(r"route-[0-9]+")


def name_of(route: Route) -> str:
    """Its name as text that can be stored. YAML leaves an emoji in JSON's spelling as two surrogates."""
    return route.name.encode("utf-16", "surrogatepass").decode("utf-16", "replace")


def counter_of(route: Route) -> str:
    """It is stored, so it must stay the same in every release. Unnamed routes that are alike share one."""
    if not _NAME_BY_PLACE.fullmatch(route.name):
        return quote(name_of(route), safe="")
    content = msgspec.to_builtins((route.match, route.unless, sorted(set(route.to))), enc_hook=str)
    return _UNNAMED + xxh3_64_hexdigest(json.dumps(content, sort_keys=True).encode())


def count(move: Transaction, by_counter: Mapping[str, int], *, routed: int, from_ms: int) -> None:
    """`routed` is the number of events that matched any route."""
    for counter, events in by_counter.items():
        move.count(Stat.MATCHED.of(counter), events)
    move.count(Stat.MATCHES_COVER, routed)
    move.earliest(Stat.MATCHES_FROM_MS, from_ms)


def of_route(state: Counters, route: Route) -> int:
    return state.get(Stat.MATCHED, counter_of(route))


def of_removed(state: Counters, routes: Sequence[Route]) -> dict[str, int]:
    """By name, the counts of the named routes that are not among `routes`."""
    others = state.names(Stat.MATCHED).difference(map(counter_of, routes))
    return {unquote(one): state.get(Stat.MATCHED, one) for one in others if not one.startswith(_UNNAMED)}


def since_ms(state: Counters) -> int:
    """0 until a step has counted."""
    return state.get(Stat.MATCHES_FROM_MS)


def uncounted(state: Counters) -> int:
    """The events that a release without these counts has routed."""
    routed = sum(state.get(Stat.ROUTED, source) for source in state.names(Stat.ROUTED))
    return max(routed - state.get(Stat.MATCHES_COVER), 0)
