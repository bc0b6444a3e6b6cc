"""Clears away the empty streams of destinations that nobody has any more.

Their totals stay among the counters, so every equation holds, and a name that comes back goes on from them.
"""

import contextlib
from collections.abc import Set

from relay.store.core import keys
from relay.store.core.client import RefusedError, Script
from relay.store.core.counters import Counters
from relay.store.core.stats import Stat
from relay.store.core.store import Store

_SIZES = (Stat.EVENTS, Stat.ENTRIES, Stat.BYTES)

# A stream that is empty but should not be is left to the recount, which books the loss.
_DELETE_IF_EMPTY = Script(
    """
if redis.call('XLEN', KEYS[2]) > 0 then return end
for _, size in ipairs(redis.call('HMGET', KEYS[1], unpack(ARGV))) do
  if size and size ~= '0' then return end
end
redis.call('DEL', KEYS[2])
redis.call('HDEL', KEYS[1], unpack(ARGV))
""",
    "allow-oom",
)


def with_streams(state: Counters) -> set[str]:
    """The destinations that have had events in Redis, and have not been cleared away."""
    return set(map(keys.destination_of, state.names(*_SIZES))) - {""}


async def clear(store: Store, state: Counters, keep: Set[str]) -> None:
    """It is safe even for a destination that is in use: its reader makes the stream again."""
    names = with_streams(state)
    with contextlib.suppress(RefusedError):  # Those that never had an event. SCAN may be forbidden.
        names |= await store.key_endings(store.keys.of(0, keys.outbox("")))
    for name in names - keep:
        for shard in reversed(store.shards):
            for lane in (keys.dead(name), keys.outbox(name)):
                places = [store.keys.state(shard), store.keys.of(shard, lane)]
                await store.link.run(_DELETE_IF_EMPTY, places, [size.of(lane) for size in _SIZES])
