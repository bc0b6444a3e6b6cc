"""The record of what operators have done to the relay.

Under the tag `{meta}`, the hash `actions` has each action by a random id, and the sorted set `actions:order`
numbers those ids. So writing an action again, with its result or after a lost reply, adds no second one.
A write that was given up may arrive late, so an action that has ended is never written again.
"""

from typing import Literal

import msgspec

from relay.secrets import scrub
from relay.store.core import keys
from relay.store.core.client import Script
from relay.store.core.store import Store

KEPT = 10_000

_PUT = Script(
    """
local stored = redis.call('HGET', KEYS[1], ARGV[1])
if stored and cjson.decode(stored).outcome ~= 'unfinished' then return end
if not redis.call('ZSCORE', KEYS[2], ARGV[1]) then
  local last = redis.call('ZRANGE', KEYS[2], -1, -1, 'WITHSCORES')[2]
  redis.call('ZADD', KEYS[2], (tonumber(last) or 0) + 1, ARGV[1])
end
redis.call('HSET', KEYS[1], ARGV[1], ARGV[2])
for _, id in ipairs(redis.call('ZRANGE', KEYS[2], 0, -1 - ARGV[3])) do
  redis.call('ZREM', KEYS[2], id)
  redis.call('HDEL', KEYS[1], id)
end
""",
    "allow-oom",
)

_NEWEST = Script(
    """
local found, ids = {}, redis.call('ZRANGE', KEYS[2], 0, ARGV[1] - 1, 'REV', 'WITHSCORES')
for n = 1, #ids, 2 do
  local action = redis.call('HGET', KEYS[1], ids[n])
  if action then found[#found + 1] = {tonumber(ids[n + 1]), action} end
end
return found
""",
    "no-writes",
)


class Action(msgspec.Struct, kw_only=True):
    number: int = 0
    """From 1, in the order in which they began. It is known only once the action has been read back."""
    at: str
    by: str
    action: str
    destination: str | None = None
    detail: str = ""
    events: int | None = 0
    """None if nobody can know. Unless it is done, there may have been more."""
    outcome: Literal["done", "stopped", "unfinished"] = "unfinished"
    cause: str | None = None
    """Why it stopped."""
    ended_at: str | None = None


def _keys(store: Store) -> list[str]:
    return [store.keys.meta(keys.ACTIONS), store.keys.meta(keys.ACTIONS_ORDER)]


async def put(store: Store, action_id: str, action: Action) -> None:
    """It works on a full server too."""
    await store.link.run(_PUT, _keys(store), [action_id, msgspec.json.encode(action), KEPT])


async def newest(store: Store, limit: int) -> list[Action]:
    """Newest first."""
    found = await store.link.run(_NEWEST, _keys(store), [min(limit, KEPT)])
    return [_read(number, raw) for number, raw in found]


def _read(number: int, raw: bytes) -> Action:
    """A command knows few of the relay's secrets, so its reader hides those that it could not."""
    action = msgspec.json.decode(raw, type=Action)
    cause = action.cause and scrub(action.cause)
    return msgspec.structs.replace(action, number=number, detail=scrub(action.detail), cause=cause)
