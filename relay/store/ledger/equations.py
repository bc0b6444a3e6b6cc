"""The counters that must add up, in each shard's `state`.

Within a shard, one step changes both sides of these equations, but from different figures: the left from
the decoder and the routes, the right from the packs and the destination's replies.

    received + carried_in = repeated + unrouted + routed
    routed_to + replayed + copies + moved + carried + unspooled - spooled
        = delivered + skipped + purged + dead_purged + events and lost of its outbox and its dead letters

A spool may drain into any shard, so what the spools owe a destination is a sum over all of them.

A release without a balance keeps only the right sides. Its steps are `foreign`: `counters.lua` notices them,
and the difference that they make is carried.
"""

from collections import Counter
from collections.abc import Mapping

from relay.store.core import keys
from relay.store.core.client import Script
from relay.store.core.counters import Counters
from relay.store.core.stats import Stat
from relay.store.core.store import Store

_BOOK = Script(
    """
local state = KEYS[1]
if (redis.call('HGET', state, 'bookings') or '0') ~= ARGV[1] then return 0 end
for n = 2, #ARGV, 2 do redis.call('HINCRBY', state, ARGV[n], ARGV[n + 1]) end
return redis.call('HINCRBY', state, 'bookings', 1)
""",
    "allow-oom",
)


def sources(state: Counters) -> set[str]:
    return state.names(Stat.RECEIVED, Stat.ROUTED, Stat.UNROUTED, Stat.REPEATED)


def destinations(state: Counters) -> set[str]:
    lanes = state.names(Stat.EVENTS, Stat.SPOOL_LOST)
    named = state.names(
        Stat.ROUTED_TO, Stat.DELIVERED, Stat.SKIPPED, Stat.PURGED, Stat.REPLAYED, Stat.SPOOLED, Stat.UNSPOOLED
    )
    return named.union(map(keys.destination_of, lanes)) - {""}


def of_both_lanes(state: Counters, kind: Stat, destination: str) -> int:
    return state.get(kind, keys.outbox(destination)) + state.get(kind, keys.dead(destination))


def source_remainder(state: Counters, name: str) -> int:
    came = state.total(name, Stat.RECEIVED, Stat.CARRIED_IN)
    return came - state.total(name, Stat.REPEATED, Stat.UNROUTED, Stat.ROUTED)


def destination_remainder(state: Counters, name: str) -> int:
    came = state.total(
        name, Stat.ROUTED_TO, Stat.REPLAYED, Stat.COPIES, Stat.MOVED, Stat.CARRIED, Stat.UNSPOOLED
    )
    went = state.total(name, Stat.SPOOLED, Stat.DELIVERED, Stat.SKIPPED, Stat.PURGED, Stat.DEAD_PURGED)
    return came - went - of_both_lanes(state, Stat.EVENTS, name) - of_both_lanes(state, Stat.LOST, name)


def owed_by_spools(state: Counters, name: str) -> int:
    """Of all shards. Below 0, the spools have given more than was counted in: copies."""
    came = state.total(name, Stat.SPOOLED, Stat.SPOOL_COPIES, Stat.SPOOL_CARRIED)
    return came - state.get(Stat.UNSPOOLED, name) - state.get(Stat.SPOOL_LOST, keys.outbox(name))


def _unnoticed(shard: Counters) -> bool:
    return shard.get(Stat.QUEUED) + shard.get(Stat.ADMITTED) != shard.get(Stat.MIRROR)


def foreign_steps(shard: Counters) -> int:
    """A figure that rises when there have been more of them."""
    return shard.get(Stat.FOREIGN) + _unnoticed(shard)


def to_carry(shard: Counters) -> Counter[str]:
    """What makes up for the foreign steps since the last time. Empty if there were none."""
    changes: Counter[str] = Counter()
    if behind := foreign_steps(shard) - shard.get(Stat.FOREIGN_CARRIED):
        changes[Stat.FOREIGN_CARRIED] = behind
        for name in sources(shard):
            changes[Stat.CARRIED_IN.of(name)] = -source_remainder(shard, name)
        for name in destinations(shard):
            changes[Stat.CARRIED.of(name)] = -destination_remainder(shard, name)
    return changes


async def carry(store: Store, shard: int, state: Counters) -> bool:
    """Return whether `state`, which is that shard's, is now out of date."""
    # Until a step has noticed them, more foreign steps would not change their count.
    return not _unnoticed(state) and await book(store, shard, state, to_carry(state))


async def book(store: Store, shard: int, read: Counters, changes: Mapping[str, int]) -> bool:
    """Apply corrections that were worked out from `read`, unless someone else has made one since."""
    pairs = [part for field, by in changes.items() if by for part in (field, by)]
    if not pairs:
        return False
    return bool(await store.link.run(_BOOK, [store.keys.state(shard)], [read.get(Stat.BOOKINGS), *pairs]))
