"""Checks the counters against what the streams really hold, and corrects them.

A stream's length is compared with a count of its entries, which costs next to nothing. Only a lane that
differs is read, a stretch at a time. Meanwhile `move` takes what it removes out of the part already counted.
"""

from typing import NamedTuple

from relay import metrics
from relay.logs import log
from relay.store.core import keys
from relay.store.core.client import Argument, Script, lua
from relay.store.core.counters import Counters
from relay.store.core.stats import Stat
from relay.store.core.store import Store

STRETCH_ENTRIES = 1000
_STRETCH_BYTES = 2 * 1024 * 1024

_RECOUNT = Script(lua("counters") + lua("recount"), "allow-oom")

_COMPARE = Script(
    lua("counters")
    + """
local state, lengths, found = KEYS[1], {}, {}
local function number(field) return integer(state, field) end
for n, stream in ipairs(ARGV) do
  lengths[lane_of(stream)] = (lengths[lane_of(stream)] or 0) + redis.call('XLEN', KEYS[n + 1])
end
local current, foreign = number('queued') + number('admitted') == number('mirror'), number('foreign')
for lane, length in pairs(lengths) do
  local own = redis.call('HMGET', state, 'counted:' .. lane, 'entries:' .. lane, 'events:' .. lane,
    'bytes:' .. lane)
  for n = 1, 4 do own[n] = tonumber(own[n]) or 0 end
  local counted, entries, events, bytes = unpack(own)
  local known = current and counted == foreign
  local differs = (known and length ~= entries) or (length == 0 and events ~= 0)
  local bytes_linger = length == 0 and lane ~= 'history' and bytes ~= 0
  if differs or bytes_linger or not known then found[#found + 1] = {lane, length, differs and 1 or 0} end
end
return found
""",
    "no-writes",
)


class CounterMismatch(NamedTuple):
    lane: str
    entries: int
    differs: bool
    """If not, the lane has only not been counted since a foreign step."""


def _streams(lane: str) -> list[str]:
    return [keys.HISTORY, keys.RECENT] if lane == keys.HISTORY else [lane]


def _keys(store: Store, shard: int, streams: list[str]) -> list[str]:
    return [store.keys.of(shard, name) for name in (keys.STATE, *streams)]


async def mismatches(store: Store, shard: int, state: Counters) -> list[CounterMismatch]:
    """The lanes that need a recount. `state` is that shard's."""
    configured = [lane(name) for name in store.config.destinations for lane in (keys.outbox, keys.dead)]
    lanes = {keys.INBOX, *state.names(Stat.EVENTS), *configured}
    streams = [stream for lane in lanes for stream in _streams(lane)]
    found = await store.link.run(_COMPARE, _keys(store, shard, streams), streams)
    return sorted(CounterMismatch(lane.decode(), entries, bool(differs)) for lane, entries, differs in found)


async def count_on(store: Store, shard: int, lane: str) -> bool:
    """Count one more stretch. Return whether the lane is done. Any process may take the next."""
    streams = _streams(lane)
    arguments: list[Argument] = [lane, STRETCH_ENTRIES, _STRETCH_BYTES, *streams]
    done, missing = await store.link.run(_RECOUNT, _keys(store, shard, streams), arguments)
    if missing > 0 and lane not in (keys.HISTORY, keys.DAMAGED):
        metrics.DAMAGED.labels("vanished").inc()
        advice = "something else deleted them from Redis: check maxmemory-policy"
        log.error("entries_vanished", stream=lane, events=missing, advice=advice)
    elif missing:
        log.warning("counter_corrected", stream=lane, events=-missing)
    return bool(done)
