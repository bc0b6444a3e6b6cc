"""Marks remember fingerprints, so that repeats can be dropped.

A mark names the inbox entry that made it. A router that crashed after marking finds its own marks on
the second try, and keeps those events. Marks live in two generations; the older is dropped whole when
the newer is as old as the window or fills its memory.
"""

import asyncio
from collections.abc import Sequence
from typing import NamedTuple

from xxhash import xxh3_64_digest

from relay.events.fingerprint import FINGERPRINT_BYTES
from relay.store.link import Argument, Script, StoreError
from relay.store.packs import Bodies, Entry
from relay.store.store import Store

_MARK_BYTES = 100

_MARK = Script(
    f"""
local new, old, state = KEYS[1], KEYS[2], KEYS[3]
local window, most = tonumber(ARGV[1]), tonumber(ARGV[2])
local WIDTH, AT_ONCE = {FINGERPRINT_BYTES}, 500
local now = redis.call('TIME')[1] * 1000
local since = tonumber(redis.call('HGET', state, 'marks_since_ms')) or 0
local function make_room()
  local size = redis.call('HLEN', new)
  if size >= most or now - since > window + 1000 then
    if size > 0 then
      redis.call('UNLINK', old)
      redis.call('RENAME', new, old)
    end
    since = now
    redis.call('HSET', state, 'marks_since_ms', now)
  end
end

local repeats, sub = {{}}, string.sub
for n = 3, #ARGV, 2 do
  local mark, all = ARGV[n], ARGV[n + 1]
  local owner, time = struct.unpack('>c8I6', mark)
  for first = 1, #all, WIDTH * AT_ONCE do
    make_room()
    local prints, count = {{}}, 0
    for at = first, math.min(#all, first + WIDTH * AT_ONCE - 1), WIDTH do
      count = count + 1
      prints[count] = sub(all, at, at + WIDTH - 1)
    end
    local in_new, in_old = redis.call('HMGET', new, unpack(prints)), redis.call('HMGET', old, unpack(prints))
    local fresh, size = {{}}, 0
    for k = 1, count do
      local found = in_new[k] or in_old[k]
      if found then
        local other, other_time = struct.unpack('>c8I6', found)
        found = other ~= owner and math.abs(time - other_time) <= window
      end
      if found then
        repeats[#repeats + 1] = {{(n - 3) / 2, prints[k]}}
      else
        fresh[size + 1], fresh[size + 2], size = prints[k], mark, size + 2
      end
    end
    if size > 0 then
      redis.call('HSET', new, unpack(fresh))
      redis.call('PEXPIRE', new, window + 60000)
    end
  end
end
return repeats
""",
    "allow-oom",
)


class Claim(NamedTuple):
    """The fingerprints of one inbox entry, each once."""

    shard: int
    entry: Entry
    pack: Bodies
    fingerprints: Sequence[bytes]


async def find_repeats(store: Store, claims: Sequence[Claim]) -> list[set[bytes]]:
    """Mark the fingerprints. For each claim, return those that another entry marked within the window."""
    repeats: list[set[bytes]] = [set() for _ in claims]
    shards = len(store.shards)

    async def mark(shard: int) -> None:
        window_ms = int(store.config.queue.dedup_window * 1000)
        arguments: list[Argument] = [window_ms, store.budget.marks // (2 * _MARK_BYTES)]
        for claim in claims:
            here = claim.fingerprints
            if shards > 1:
                here = [f for f in here if int.from_bytes(f[:2]) % shards == shard]
            arguments += (_owner(store, claim) + claim.entry.oldest_ms.to_bytes(6), b"".join(here))
        if not any(arguments[3::2]):
            return
        names = [store.keys.of(shard, name) for name in ("marks", "marks:old", "state")]
        try:
            for n, fingerprint in await store.link.run(_MARK, names, arguments):
                repeats[n].add(fingerprint)
        except StoreError:
            # One node being down must not stop the shards on the others. In doubt, deliver.
            if shard == claims[0].shard or not store.link.clustered:
                raise

    await (mark(0) if shards == 1 else asyncio.gather(*map(mark, range(shards))))
    return repeats


async def forget_marks(store: Store, shard: int) -> None:
    await store.link.call("UNLINK", store.keys.of(shard, "marks"), store.keys.of(shard, "marks:old"))


def _owner(store: Store, claim: Claim) -> bytes:
    # In a cluster a mark can outlive its entry, which a failover of another node took away. The same
    # pack then comes back from the spool, and must not look like a repeat of itself.
    if store.link.clustered:
        return claim.pack.id
    return xxh3_64_digest(claim.pack.id + f"{claim.shard}/{claim.entry.id}".encode())
