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
from relay.store.core.store import Store

_BOOK = Script(
    """
if (redis.call('HGET', KEYS[1], 'bookings') or '0') ~= ARGV[1] then return 0 end
for n = 2, #ARGV, 2 do redis.call('HINCRBY', KEYS[1], ARGV[n], ARGV[n + 1]) end
return redis.call('HINCRBY', KEYS[1], 'bookings', 1)
""",
    "allow-oom",
)


def sources(state: Counters) -> set[str]:
    return state.names("received", "routed", "unrouted", "repeated")


def destinations(state: Counters) -> set[str]:
    lanes = state.names("events", "spool_lost")
    named = state.names("routed_to", "delivered", "skipped", "purged", "replayed", "spooled", "unspooled")
    return named.union(map(keys.destination_of, lanes)) - {""}


def of_both_lanes(state: Counters, kind: str, destination: str) -> int:
    return state.get(kind, keys.outbox(destination)) + state.get(kind, keys.dead(destination))


def _total(state: Counters, name: str, *kinds: str) -> int:
    return sum(state.get(kind, name) for kind in kinds)


def source_remainder(state: Counters, name: str) -> int:
    came = _total(state, name, "received", "carried_in")
    return came - _total(state, name, "repeated", "unrouted", "routed")


def destination_remainder(state: Counters, name: str) -> int:
    came = _total(state, name, "routed_to", "replayed", "copies", "moved", "carried", "unspooled")
    went = _total(state, name, "spooled", "delivered", "skipped", "purged", "dead_purged")
    return came - went - of_both_lanes(state, "events", name) - of_both_lanes(state, "lost", name)


def owed_by_spools(state: Counters, name: str) -> int:
    """Of all shards. Below 0, the spools have given more than was counted in: copies."""
    came = _total(state, name, "spooled", "spool_copies", "spool_carried")
    return came - state.get("unspooled", name) - state.get("spool_lost", keys.outbox(name))


def _unnoticed(shard: Counters) -> bool:
    return shard.get("queued") + shard.get("admitted") != shard.get("mirror")


def foreign_steps(shard: Counters) -> int:
    """A figure that rises when there have been more of them."""
    return shard.get("foreign") + _unnoticed(shard)


def to_carry(shard: Counters) -> Counter[str]:
    """What makes up for the foreign steps since the last time. Empty if there were none."""
    changes: Counter[str] = Counter()
    if behind := foreign_steps(shard) - shard.get("foreign_carried"):
        changes["foreign_carried"] = behind
        for name in sources(shard):
            changes[f"carried_in:{name}"] = -source_remainder(shard, name)
        for name in destinations(shard):
            changes[f"carried:{name}"] = -destination_remainder(shard, name)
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
    return bool(await store.link.run(_BOOK, [store.keys.of(shard, "state")], [read.get("bookings"), *pairs]))
