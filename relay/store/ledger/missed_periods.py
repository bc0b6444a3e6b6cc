"""The times in which events were routed past a destination, kept until a replay has covered them."""

from typing import NamedTuple

from relay.store.core.client import Argument, Script
from relay.store.core.counters import Counters, read_counters
from relay.store.core.stats import Stat
from relay.store.core.store import Store
from relay.store.core.transaction import Transaction

_FORGET = Script(
    """
local state, name = KEYS[1], ARGV[1]
local span = redis.call('HMGET', state, 'missed_from_ms:' .. name, 'missed_until_ms:' .. name)
if span[1] and tonumber(span[1]) >= tonumber(ARGV[2]) and tonumber(span[2]) <= tonumber(ARGV[3]) then
  redis.call('HDEL', state, 'missed:' .. name, 'missed_from_ms:' .. name, 'missed_until_ms:' .. name)
end
if ARGV[4] == '1' then redis.call('HSET', state, 'filled_ms:' .. name, ARGV[3]) end
""",
    "allow-oom",
)


class MissedPeriod(NamedTuple):
    """Both times are of receipt. Without a `source`, the workers had different routes."""

    destination: str
    from_ms: int
    until_ms: int
    source: str = ""
    """One that the router did not know."""
    as_source: str = ""
    """The known source under whose name the events would have been routed there."""
    events: int = 0

    @property
    def name(self) -> str:
        return f"{self.destination}:{self.source}:{self.as_source}"


def note(move: Transaction, miss: MissedPeriod) -> None:
    move.count(Stat.MISSED.of(miss.name), miss.events)
    move.earliest(Stat.MISSED_FROM_MS.of(miss.name), miss.from_ms)
    move.latest(Stat.MISSED_UNTIL_MS.of(miss.name), miss.until_ms)


def noted(state: Counters) -> list[MissedPeriod]:
    found = []
    for name in sorted(state.names(Stat.MISSED_FROM_MS)):
        destination, source, as_source = name.split(":")
        from_ms, until_ms = state.get(Stat.MISSED_FROM_MS, name), state.get(Stat.MISSED_UNTIL_MS, name)
        # A worker that read the counters just before a replay ended notes the same period again.
        from_ms = max(from_ms, state.get(Stat.FILLED_MS, name) + 1)
        if from_ms <= until_ms:
            events = state.get(Stat.MISSED, name)
            found.append(MissedPeriod(destination, from_ms, until_ms, source, as_source, events))
    return found


def since(state: Counters, destination: str, from_ms: int) -> MissedPeriod | None:
    """What has been routed since then, but for what a replay has covered."""
    from_ms = max(from_ms, state.get(Stat.FILLED_MS, MissedPeriod(destination, 0, 0).name) + 1)
    until_ms = max((state.get(Stat.LAST_MS, source) for source in state.names(Stat.LAST_MS)), default=0)
    return MissedPeriod(destination, from_ms, until_ms) if from_ms <= until_ms else None


async def forget(store: Store, miss: MissedPeriod) -> None:
    """One that has grown since it was read stays."""
    arguments: list[Argument] = [miss.name, miss.from_ms, miss.until_ms, int(not miss.source)]
    for shard in store.shards:
        await store.link.run(_FORGET, [store.keys.state(shard)], arguments)


async def rename(store: Store, old: str, new: str) -> None:
    """What a destination has missed, it still lacks under its new name."""
    for miss in noted(await read_counters(store)):
        if miss.destination == old:
            move = store.move(0)
            note(move, miss._replace(destination=new))
            await move.commit()
            await forget(store, miss)
