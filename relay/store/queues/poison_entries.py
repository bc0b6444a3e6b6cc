"""Keeps an inbox entry from killing workers for ever.

An entry that a worker has left behind gets a strike before the next try, and is tried alone. So a strike that
stays is a try that its worker did not survive. The later tries are left to workers that have run for a
while: a crash loop from another cause cannot use them up. After the last, the entry is parked.

It stays in the inbox, because the marks know it by its id: under a new one, its events would be repeats.
The strikes are the millions of its delivery count, so they go with the entry. Redis counts in the ones.
"""

from relay.store import Store
from relay.store.core import keys
from relay.store.core.client import Script

_UPTIME_LEASES = (0, 0, 0, 1, 4, 16)
"""For each try, how long its worker must have run."""
STRIKE = keys.PARKED // len(_UPTIME_LEASES)

_FIND = """
local stream, parked = KEYS[1], {}
for _, pending in ipairs(redis.pcall('XPENDING', stream, 'workers', '-', '+', 100000)) do
  if pending[4] >= tonumber(ARGV[1]) then parked[#parked + 1] = pending end
end
"""
_LIST = Script(_FIND + "return parked", "no-writes")
_RETRY = Script(
    _FIND
    + """
for _, pending in ipairs(parked) do
  redis.call('XCLAIM', stream, 'workers', pending[2], 0, pending[1], 'TIME', 1, 'RETRYCOUNT', 1, 'JUSTID')
end
return #parked
""",
    "allow-oom",
)


def tries_allowed(uptime_leases: float) -> int:
    """A worker that has run for this long takes the entries with fewer strikes than that."""
    return sum(uptime_leases >= needed for needed in _UPTIME_LEASES)


async def parked(store: Store) -> list[str]:
    """The key and the id of each parked entry. One that is having its last try is among them."""
    streams = [store.keys.of(shard, keys.INBOX) for shard in store.shards]
    return [
        f"{stream} {pending[0].decode()}"
        for stream in streams
        for pending in await store.link.run(_LIST, [stream], [keys.PARKED])
    ]


async def retry(store: Store) -> int:
    """Give the parked entries all their tries again. Returns how many they are."""
    streams = [store.keys.of(shard, keys.INBOX) for shard in await store.find_shards()]
    return sum([await store.link.run(_RETRY, [stream], [keys.PARKED]) for stream in streams])
