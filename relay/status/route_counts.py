"""The routes, with how many events each has matched, as a status gives them."""

from collections.abc import Sequence

import msgspec

from relay.config.schema import Route
from relay.store.core.counters import Counters
from relay.store.ledger import match_counts


class RouteStatus(msgspec.Struct, kw_only=True):
    name: str
    to: list[str]
    """Empty if it is not configured."""
    matched: int
    """Without repeats and replays. An event counts for every route that it matches."""
    configured: bool


def route_counts(routes: Sequence[Route], state: Counters) -> list[RouteStatus]:
    """Those of the file in its order, then the removed and renamed ones under their old names."""
    configured = [
        RouteStatus(
            name=match_counts.name_of(one),
            to=list(one.to),
            matched=match_counts.of_route(state, one),
            configured=True,
        )
        for one in routes
    ]
    removed = sorted(match_counts.of_removed(state, routes).items())
    return configured + [RouteStatus(name=name, to=[], matched=n, configured=False) for name, n in removed]
