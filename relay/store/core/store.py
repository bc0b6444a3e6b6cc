"""What every part of the store shares: the link, the key names, the budget and the list of shards."""

import re
from collections.abc import AsyncIterator, Mapping, Sequence

from relay.config import Config
from relay.store.core import keys
from relay.store.core.client import RedisClient
from relay.store.core.keys import Keys
from relay.store.core.memory_budget import Budget
from relay.store.core.packs import Entry
from relay.store.core.stats import Stat
from relay.store.core.transaction import Transaction
from relay.store.core.write_stamps import WriteStamps

_PAGE_BYTES = 2 * 1024 * 1024
_PAGE_ENTRIES = 1000


class Store:
    def __init__(self, config: Config, socket_path: str | None = None) -> None:
        """`socket_path` is the embedded server's."""
        self.link = RedisClient(config.redis, socket_path)
        self.keys = Keys(config.redis.prefix)
        self.budget = Budget(config)
        self.stamps: WriteStamps | None = None
        """Set in a process that serves; a command has none."""
        self._announced = 1

    @property
    def config(self) -> Config:
        return self.budget.config

    def configure(self, config: Config) -> None:
        self.budget.config = config
        self.budget.shards = max(self.budget.shards, config.queue.shards)

    @property
    def shards(self) -> range:
        """Every shard that may hold events, as of the last `find_shards`."""
        return range(self.budget.shards)

    async def find_shards(self) -> range:
        """Learn of shards that other processes, or earlier configurations, have written to."""
        members = await self.link.call("SMEMBERS", self.keys.meta(keys.SHARDS))
        announced = 1 + max(map(int, members), default=0)
        if announced < self._announced:
            await self._announce(self._announced)
        self.budget.shards = max(self.budget.shards, announced)
        return self.shards

    def move(self, shard: int) -> Transaction:
        return Transaction(self.link, self.keys, self.budget, shard, self.stamps)

    async def admit(self, shard: int, lane: str, entries: Sequence[Entry]) -> None:
        """Append entries that are new to Redis, within the lane's share. Raises FullError, StoreError."""
        if shard >= self._announced:
            await self._announce(shard + 1)
        move = self.move(shard)
        move.add(lane, entries, within=1)
        if destination := keys.destination_of(lane):
            move.count(Stat.UNSPOOLED.of(destination), sum(entry.count for entry in entries))
        move.count(Stat.ADMITTED, 1)  # A write even without entries, so that a probe tests the replicas too.
        await move.commit(admit=True)

    async def lane_bytes(self, shard: int, lane: str) -> int:
        return int(await self.link.call("HGET", self.keys.state(shard), Stat.BYTES.of(lane)) or 0)

    async def page(
        self, shard: int, lane: str, start: str, end: str, count: int, *, backwards: bool = False
    ) -> list[Entry]:
        """Up to `count` entries between two ids, in XRANGE's notation."""
        command = ("XREVRANGE", end, start) if backwards else ("XRANGE", start, end)
        raw = await self.link.call(command[0], self.keys.of(shard, lane), *command[1:], "COUNT", count)
        return [to_entry(name, fields) for name, fields in raw]

    async def scan(
        self, shard: int, lane: str, start: str = "-", end: str = "+", *, backwards: bool = False
    ) -> AsyncIterator[list[Entry]]:
        """A stream's entries, in pages of bounded size."""
        count = 4
        while entries := await self.page(shard, lane, start, end, count, backwards=backwards):
            yield entries
            after = f"({entries[-1].id}"
            start, end = (start, after) if backwards else (after, end)
            largest = max(len(entry.pack) for entry in entries) + 1
            count = max(1, min(count * 4, _PAGE_BYTES // largest, _PAGE_ENTRIES))

    async def key_endings(self, start: str) -> set[str]:
        """What follows `start`, which holds a hash tag, in the names of keys. It walks all of a server's."""
        pattern, cursor, endings = re.sub(r"[][*?\\]", r"\\\g<0>", start) + "*", 0, set[str]()
        while True:
            cursor, found = await self.link.ask(start, "SCAN", cursor, "MATCH", pattern, "COUNT", 1000)
            endings.update(key.decode().removeprefix(start) for key in found)
            if not cursor:
                return endings

    async def close(self) -> None:
        await self.link.close()

    async def _announce(self, shards: int) -> None:
        await self.link.call("SADD", self.keys.meta(keys.SHARDS), *range(shards))
        self._announced = max(self._announced, shards)


def to_entry(name: bytes, fields: Mapping[bytes, bytes]) -> Entry:
    """An entry that someone else wrote reads as a damaged pack, with its values kept."""
    try:
        count, oldest_ms, size = int(fields[b"n"]), int(fields[b"t"]), int(fields[b"b"])
        return Entry(count, oldest_ms, size, fields[b"p"], fields[b"v"], name.decode())
    except (KeyError, ValueError):
        return Entry(0, 0, 0, repr(dict(fields)).encode(), id=name.decode())
