"""The times that a destination, or Redis itself, lacks, as a status gives them."""

from collections.abc import Mapping

import msgspec

from relay.config import Config
from relay.events.times import rfc3339
from relay.routing.route_drift import Difference
from relay.store import Store
from relay.store.core.counters import Counters
from relay.store.ledger import data_loss, missed_periods
from relay.store.ledger.missed_periods import MissedPeriod


class RedisGap(msgspec.Struct):
    since: str
    until: str
    empty: bool


class RoutingGap(msgspec.Struct, kw_only=True):
    """The times are those of receipt."""

    destination: str
    since: str
    until: str
    source: str | None
    """The one that the worker did not know. None where workers had different routes."""
    renamed_to: str | None
    """What it would have to be called, unless it is configured by now."""
    events: int | None
    replay: str
    """The command that fills the gap."""


async def redis_gaps(store: Store) -> list[RedisGap]:
    found = data_loss.merged(await data_loss.gaps(store))
    return [RedisGap(rfc3339(gap.from_ms), rfc3339(gap.until_ms), gap.empty) for gap in found]


def routing_gaps(config: Config, state: Counters, differences: Mapping[str, Difference]) -> list[RoutingGap]:
    """Those that the workers have noted, and those that they are about to."""
    coming = [missed_periods.since(state, name, one.from_ms) for name, one in differences.items()]
    found = {miss.name: miss for miss in (*filter(None, coming), *missed_periods.noted(state))}
    routed_to = {name for route in config.routes for name in route.to}.union(differences)
    return [_gap(config, miss) for miss in found.values() if miss.destination in routed_to]


def _gap(config: Config, miss: MissedPeriod) -> RoutingGap:
    since, renamed = rfc3339(miss.from_ms), miss.source and miss.source not in config.sources
    which = f"--renamed {miss.source}={miss.as_source}" if renamed else "--only-missed"
    return RoutingGap(
        destination=miss.destination,
        since=since,
        until=rfc3339(miss.until_ms),
        source=miss.source or None,
        renamed_to=miss.as_source if renamed else None,
        events=miss.events or None,
        replay=f"relay replay --to {miss.destination} --since {since} {which}",
    )
