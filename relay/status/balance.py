"""Whether every event is accounted for. `store/ledger/equations.py` has the counters behind it."""

from collections.abc import Iterable, Sequence

import msgspec

from relay.store import Stat, Store
from relay.store.core import keys
from relay.store.core.counters import Counters
from relay.store.core.processes import ProcessReport
from relay.store.ledger import equations, recount
from relay.store.queues import removed

TERMS = ("queued", "delivered", "dead", "skipped", "purged", "summarized", "waiting", "lost", "remainder")
"""Of a destination. The first is the sum of the others."""


class SourceBalance(msgspec.Struct, kw_only=True):
    received: int
    repeated: int
    unrouted: int
    routed: int
    remainder: int


class DestinationBalance(msgspec.Struct, kw_only=True):
    queued: int
    delivered: int
    dead: int
    skipped: int
    purged: int
    summarized: int = 0
    """Counted in a summary, which may still be open."""
    waiting: int
    lost: int
    remainder: int
    """What `queued` has more than the seven above."""
    routed: int
    replayed: int
    copies: int
    moved: int
    carried: int
    summaries: int = 0
    """These six make up `queued`."""
    unreported: int
    """Events that were spooled, and that no spool reports. While a worker is gone they count as waiting."""


class Balance(msgspec.Struct, kw_only=True):
    remainder: int = 0
    """Of all, without their signs."""
    recounting: list[str] = []
    """Lanes whose stream does not hold what its counters say."""
    sources: dict[str, SourceBalance] = {}
    destinations: dict[str, DestinationBalance] = {}


def in_spools(reports: Sequence[ProcessReport], lane: str) -> int:
    return sum(report.spool[lane].count for report in reports if lane in report.spool)


def in_use(store: Store, state: Counters, reports: Sequence[ProcessReport]) -> set[str]:
    """The destinations that are configured here or at a live worker, or that hold events anywhere."""
    return state.holding().union(
        store.config.destinations,
        *(report.destinations for report in reports if report.alive),
        (keys.destination_of(lane) for report in reports for lane in report.spool if lane != keys.INBOX),
    )


def unreported(state: Counters, reports: Sequence[ProcessReport], name: str) -> int:
    """Reports lag behind, so only what a worker has confirmed over time counts."""
    lacking = equations.owed_by_spools(state, name) - in_spools(reports, keys.outbox(name))
    return max(min(state.get(Stat.SPOOL_MISSING, name), lacking), 0)


async def read_balance(store: Store, shards: Sequence[Counters], reports: Sequence[ProcessReport]) -> Balance:
    state = Counters.sum(shards)
    for shard in shards:
        state.add(equations.to_carry(shard))
    sources = {
        name: _source(state, name) for name in _ordered(store.config.sources, equations.sources(state))
    }
    names = _ordered(store.config.destinations, equations.destinations(state))
    rows = {name: _destination(state, reports, name) for name in names}
    present = in_use(store, state, reports) | removed.with_streams(state)
    destinations = {
        name: row for name, row in rows.items() if name in present or row.waiting or row.lost or row.remainder
    }
    mismatches = [
        mismatch for n, shard in enumerate(shards) for mismatch in await recount.mismatches(store, n, shard)
    ]
    return Balance(
        remainder=sum(abs(one.remainder) for one in sources.values())
        + sum(abs(one.remainder) for one in destinations.values()),
        recounting=sorted({mismatch.lane for mismatch in mismatches if mismatch.differs}),
        sources=sources,
        destinations=destinations,
    )


def _ordered(configured: Iterable[str], counted: set[str]) -> list[str]:
    return list(dict.fromkeys([*configured, *sorted(counted)]))


def _source(state: Counters, name: str) -> SourceBalance:
    return SourceBalance(
        received=state.get(Stat.RECEIVED, name) + state.get(Stat.CARRIED_IN, name),
        remainder=equations.source_remainder(state, name),
        **{stat.value: state.get(stat, name) for stat in (Stat.REPEATED, Stat.UNROUTED, Stat.ROUTED)},
    )


def _destination(state: Counters, reports: Sequence[ProcessReport], name: str) -> DestinationBalance:
    outbox, missing = keys.outbox(name), unreported(state, reports, name)
    may_be_on_a_disk = any("worker" in report.roles and not report.alive for report in reports)
    expected = equations.owed_by_spools(state, name) - (0 if may_be_on_a_disk else missing)
    spooled = max(expected, in_spools(reports, outbox))
    came = {
        # `routed_to` and `replayed` count what was put in the outbox, as earlier releases expect.
        "routed": state.total(name, Stat.ROUTED_TO, Stat.HELD_BACK) - state.get(Stat.SUMMARIES, name),
        "replayed": state.total(name, Stat.REPLAYED, Stat.REPLAY_HELD_BACK),
        "summaries": state.get(Stat.SUMMARIES, name),
        "copies": state.get(Stat.COPIES, name) + state.get(Stat.SPOOL_COPIES, name) + spooled - expected,
        "moved": state.get(Stat.MOVED, name),
        "carried": state.get(Stat.CARRIED, name) + state.get(Stat.SPOOL_CARRIED, name),
    }
    went = {
        "delivered": state.get(Stat.DELIVERED, name),
        "dead": state.get(Stat.EVENTS, keys.dead(name)),
        "skipped": state.get(Stat.SKIPPED, name),
        "purged": state.get(Stat.PURGED, name) + state.get(Stat.DEAD_PURGED, name),
        "summarized": state.total(name, Stat.IN_GROUPS, Stat.IN_SUMMARIES),
        "waiting": state.get(Stat.EVENTS, outbox) + spooled,
        "lost": equations.of_both_lanes(state, Stat.LOST, name) + state.get(Stat.SPOOL_LOST, outbox),
    }
    queued = sum(came.values())
    return DestinationBalance(
        queued=queued, remainder=queued - sum(went.values()), unreported=missing, **came, **went
    )
