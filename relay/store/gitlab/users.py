"""The users that workers have looked up in one GitLab, and how many more requests they may make for that.

Every key here expires, so a backup holds none of them. The scripts run on a full server too, since the cache
is small and a backlog is what drains then.
"""

import hashlib
import secrets
from collections.abc import Collection, Mapping

from relay.config.schema import GitlabApi
from relay.store import Store
from relay.store.core import keys, processes
from relay.store.core.client import Script

KEEP_SECONDS = 86_400
MOST_USERS = 50_000
_MEMORY_FOR_EACH = 10_000
"""An entry takes about 300 bytes, so the cache stays near 3% of queue.max_memory."""
_VERSION = "version"
_TURN_SECONDS = 15.0

_SAVE = Script(
    processes.NOW
    + """
if (redis.call('HGET', KEYS[1], 'version') or '') ~= ARGV[1] then return 0 end
for n = 4, #ARGV, 2 do
  redis.call('HSET', KEYS[1], ARGV[n], ARGV[n + 1])
  redis.call('ZADD', KEYS[2], now, ARGV[n])
end
local old = redis.call('ZCOUNT', KEYS[2], 0, now - ARGV[2])
local excess = math.min(math.max(old, redis.call('ZCARD', KEYS[2]) - ARGV[3]), 1000)
local dropped = excess > 0 and redis.call('ZPOPMIN', KEYS[2], excess) or {}
for n = 1, #dropped, 2 do redis.call('HDEL', KEYS[1], dropped[n]) end
for _, key in ipairs(KEYS) do redis.call('PEXPIRE', key, ARGV[2]) end
return 1
""",
    "allow-oom",
)
_FORGET = Script(
    """
for n = 3, #ARGV do redis.call('HDEL', KEYS[1], ARGV[n]) end
redis.call('HSET', KEYS[1], 'version', ARGV[1])
redis.call('PEXPIRE', KEYS[1], ARGV[2], 'NX')
""",
    "allow-oom",
)
_ALLOW = Script(
    processes.NOW
    + """
if redis.call('EXISTS', KEYS[2]) == 1 then return 0 end
redis.call('ZREMRANGEBYSCORE', KEYS[1], 0, now - ARGV[3])
local allowed = math.max(math.min(tonumber(ARGV[1]), ARGV[2] - redis.call('ZCARD', KEYS[1])), 0)
for n = 1, allowed do redis.call('ZADD', KEYS[1], now, ARGV[4] .. n) end
redis.call('PEXPIRE', KEYS[1], ARGV[3])
return allowed
""",
    "allow-oom",
)


class UserCache:
    """Ids mean something in one GitLab only, and each token sees other fields. So both name the cache."""

    def __init__(self, store: Store, api: GitlabApi) -> None:
        self._store, self._url = store, api.url.rstrip("/")
        self.key = self._key_of(f"{api.group} {api.token}")
        self._holder = secrets.token_hex(8)

    async def read(self, ids: Collection[int]) -> tuple[bytes, dict[int, bytes]]:
        """The version, which changes whenever users are forgotten, and the entries that there are."""
        version, *entries = await self._store.link.call("HMGET", self.key, _VERSION, *ids)
        return version or b"", {one: entry for one, entry in zip(ids, entries, strict=True) if entry}

    async def save(self, version: bytes, entries: Mapping[int, bytes]) -> bool:
        """False if the version has changed since it was read: GitLab's answer may be older than that news."""
        most = min(MOST_USERS, self._store.budget.total // _MEMORY_FOR_EACH)
        pairs: list[int | bytes] = [part for one, entry in entries.items() for part in (one, entry)]
        names = [self.key, f"{self.key}:ages"]
        return bool(await self._store.link.run(_SAVE, names, [version, KEEP_SECONDS * 1000, most, *pairs]))

    async def forget(self, ids: Collection[int]) -> None:
        await self._store.link.run(_FORGET, [self.key], [secrets.token_hex(8), KEEP_SECONDS * 1000, *ids])

    async def hold_turn(self, *, keep: bool = True) -> bool:
        """One worker at a time asks GitLab, so that no user is looked up twice."""
        seconds = _TURN_SECONDS if keep else 0
        return await processes.hold_turn(self._store, f"{self.key}:turn", self._holder, seconds)

    async def may_list(self, every_seconds: int) -> bool:
        """True once in that time, for all workers together."""
        listed = f"{self.key}:listed"
        return await processes.hold_turn(self._store, listed, secrets.token_hex(8), every_seconds)

    async def allow(self, caller: int, wanted: int, most: int, seconds: int) -> int:
        """How many of `wanted` requests fit into `most` in `seconds`. GitLab counts by the token's user."""
        names = [f"{self._key_of(caller)}:{end}" for end in ("asked", "quiet")]
        arguments: list[int | str] = [wanted, most, seconds * 1000, secrets.token_hex(6)]
        return int(await self._store.link.run(_ALLOW, names, arguments))

    async def keep_quiet(self, caller: int, seconds: float) -> None:
        """Allow no worker a request for that long."""
        await processes.hold_turn(self._store, f"{self._key_of(caller)}:quiet", self._holder, seconds)

    def _key_of(self, whose: str | int) -> str:
        digest = hashlib.sha256(f"{self._url} {whose}".encode()).hexdigest()[:16]
        return self._store.keys.meta(keys.users(digest))
