"""Writes to the shards, and knows which of them are down or slow."""

import asyncio
import contextlib
import itertools
import time
from collections.abc import Sequence

import msgspec

from relay import notices
from relay.logs import log
from relay.spool import disk_budget
from relay.store.core import keys
from relay.store.core.client import Script, StoreError, lua
from relay.store.core.packs import PACK_BYTES, Entry
from relay.store.core.store import Store

PROMPT_SECONDS = 0.5
"""A shard that has failed gets requests again once it answers a probe within this time."""
_SLOW_PROBES_TO_TELL = 3

_HAS_ROOM = Script(
    lua("counters")
    + lua("memory_budget")
    + "return #lanes_without_room(KEYS[1], cjson.decode(ARGV[1]), cjson.decode(ARGV[2])) == 0",
    "no-writes",
)


class ShardHealth:
    """A shard that fails is left alone until a probe gets through. A slow one is left to the spool."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._down: dict[int, str] = {}
        self._slow: dict[int, int] = {}
        """How many probes in a row were slow."""
        self._probes: dict[int, asyncio.Task[None]] = {}
        self._turn = itertools.count()

    @property
    def outage(self) -> str | None:
        """Why Redis takes no writes, while that is so."""
        return next(iter(self._down.values()), None)

    @property
    def well(self) -> bool:
        return not (self._down or self._slow)

    def is_up(self, shard: int) -> bool:
        return shard not in self._down

    def pick(self, cost: int, *, prompt: bool = False) -> int | None:
        """The shard for the next write: a slow one only if all are, and never if it has to be `prompt`."""
        up = [shard for shard in range(self._store.config.queue.shards) if shard not in self._down]
        shards = [shard for shard in up if shard not in self._slow] or ([] if prompt else up)
        if not shards:
            return None
        # Each shard lets a few outsized packs pass its limits. Spread over all, they could fill a server.
        outsized = cost > max(2 * PACK_BYTES, self._store.budget.share(keys.outbox("")))
        return shards[0 if outsized else next(self._turn) % len(shards)]

    def cure_for(self, lane: str, entry: Entry) -> str | None:
        """What must be done before the server can take so large a pack. None if it may be sent."""
        if entry.cost <= 2 * PACK_BYTES:
            return None
        config = self._store.config
        if lane == keys.INBOX and (lacking := disk_budget.lacking(config.data_dir, entry.cost)):
            return f"Free {disk_budget.mib(lacking)} or more on the disk of {config.data_dir}, or enlarge it."
        if not self._store.budget.exceeds_server(len(entry.pack)):
            return None
        if config.redis.embedded:
            return f"Make room on the disk of {config.data_dir}, or enlarge it."
        return "Raise Redis's maxmemory."

    async def admit(self, shard: int, lane: str, entries: Sequence[Entry]) -> None:
        """Raises FullError, StoreError."""
        try:
            await self._store.admit(shard, lane, entries)
        except StoreError as error:
            self.avoid(shard, str(error))
            raise

    async def has_room(self, shard: int, lane: str, cost: int) -> bool:
        """Ask before sending much, since the server has to hold even what it refuses. Raises StoreError."""
        budget, names = self._store.budget, [self._store.keys.of(shard, name) for name in (keys.STATE, lane)]
        arguments = [msgspec.json.encode(part) for part in ({lane: budget.want(lane, cost)}, budget.room)]
        try:
            return bool(await self._store.link.run(_HAS_ROOM, names, arguments))
        except StoreError as error:
            self.avoid(shard, str(error))
            raise

    def avoid(self, shard: int, cause: str) -> None:
        if shard not in self._down:
            log.warning("redis_unavailable", shard=shard, cause=cause)
        self._down[shard] = cause

    async def probe(self) -> None:
        """Try the shards that are down or slow. This waits for a result only while all are down."""
        for shard in {*self._down, *self._slow} - self._probes.keys():
            self._probes[shard] = asyncio.create_task(self._probe(shard))
        if all(shard in self._down for shard in range(self._store.config.queue.shards)):
            await asyncio.wait(self._probes.values(), return_when=asyncio.FIRST_COMPLETED)

    async def _probe(self, shard: int) -> None:
        """An empty write. Real packs would be repeated each time that the replicas fail to confirm."""
        started = time.monotonic()
        try:
            with contextlib.suppress(StoreError):
                await self.admit(shard, keys.INBOX, [])
                if self._down.pop(shard, None):
                    log.info("redis_available", shard=shard)
                self._note_pace(shard, time.monotonic() - started)
        finally:
            del self._probes[shard]

    def _note_pace(self, shard: int, seconds: float) -> None:
        if seconds <= PROMPT_SECONDS:
            self._slow.pop(shard, None)
            if not self._slow:
                notices.withdraw("redis_slow")
            return
        self._slow[shard] = probes = self._slow.get(shard, 0) + 1
        if probes == _SLOW_PROBES_TO_TELL:
            log.warning("redis_slow", shard=shard, seconds=round(seconds, 1))
        if probes >= _SLOW_PROBES_TO_TELL:
            text = f"Redis takes more than {PROMPT_SECONDS:g}s to confirm a write, so events go to the spool."
            notices.post("redis_slow", "warning", text, "Check its load, disk and network.", seconds=30)
