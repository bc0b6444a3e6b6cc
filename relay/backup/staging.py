"""Carries out a restore: builds the backup's data beside the relay's, and joins the two in one step."""

import asyncio
import contextlib
import time
from collections import Counter, defaultdict
from typing import Any

import msgspec
from xxhash import xxh3_64_digest, xxh3_64_hexdigest

from relay.backup import BackupError, restore_cleanup
from relay.backup.records import META, Restored, Spooled, Stored, Value, is_history
from relay.backup.restore_plan import RestorePlan
from relay.backup.spool_files import Staged
from relay.events.times import now_ms
from relay.files import make_private_folder
from relay.store.core import keys, packs, processes, receipts
from relay.store.core.client import Argument, Script, StoreError, lua
from relay.store.core.counters import Counters, read_counters
from relay.store.core.receipts import ReceiptStatus
from relay.store.core.stats import Stat, stat_of
from relay.store.core.store import Store
from relay.store.ledger import equations
from relay.store.queues.scan import id_order

_BATCH_BYTES = 512 * 1024
_BATCH_WORDS = 10_000
_OUTCOME_SECONDS = 60.0

_COMMIT = Script(lua("counters") + lua("restore_commit"), "allow-oom")
# ARGV holds commands, each behind the number of its words.
_WRITE = Script(
    """
local at = 1
while at < #ARGV do
  local last = at + tonumber(ARGV[at])
  redis.call(unpack(ARGV, at + 1, last))
  at = last + 1
end
"""
)


async def restore(store: Store, plan: RestorePlan) -> None:
    """All of it or none. Raises BackupError, OSError, StoreError."""
    head = plan.backup.head
    folder = restore_cleanup.staged_folder(store.config.data_dir, head.id)
    make_private_folder(folder)
    try:
        await restore_cleanup.drop_staged_keys(store)  # Someone may have deleted an earlier try's folder.
        with contextlib.closing(Staged(folder, head.taken_ms)) as spool:
            stage = _Stage(store, plan, spool)
            await stage.build()
        await stage.commit()
    except BaseException:
        with contextlib.suppress(StoreError, OSError):  # Or else the relay will.
            await restore_cleanup.settle(store)
        raise
    # It has happened, whatever fails now. Waiting for a server that restarts lets the caller record that.
    with contextlib.suppress(BackupError, OSError):
        await stage.settle()


class _Stage:
    def __init__(self, store: Store, plan: RestorePlan, spool: Staged) -> None:
        self._store, self._plan, self._spool = store, plan, spool
        self._words: list[Argument] = []
        self._size = 0
        self._steps: dict[tuple[str, str], dict[str, Any]] = {}
        self._counts: defaultdict[int, Counters] = defaultdict(Counters)
        self._cutoffs: dict[tuple[int, str], int] = {}
        self._skipped: Counter[int] = Counter()
        self._claims = {xxh3_64_digest(f"{e.id} {e.check}".encode())[:6] for e in plan.backup.contents.inbox}

    async def build(self) -> None:
        plan = self._plan
        self._queue("SET", self._store.keys.staged(keys.OPEN), plan.backup.head.id)
        for record in filter(plan.wants, plan.backup.records()):
            if isinstance(record, Value):
                self._add_value(record)
            elif isinstance(record, Spooled):
                self._spool.add(record)
                self._note_copies(0, record, Stat.SPOOL_COPIES)
            elif not self._gives_way(record):
                await self._add_entry(record)
                self._note_copies(record.shard, record, Stat.COPIES)
            if self._size > _BATCH_BYTES or len(self._words) > _BATCH_WORDS:
                await self._flush()
        for shard, fields in plan.adds.states.items():
            self._add_state(shard, fields)
        if plan.related:  # The backup may have more shards than this server knows.
            shards = range(1 + max(self._counts, default=0))
            self._add_value(Value(META, keys.SHARDS, "set", [(b"%d" % shard, b"") for shard in shards]))
        await self._flush()
        self._spool.finish()

    async def commit(self) -> None:
        store, plan, head = self._store, self._plan, self._plan.backup.head
        contents = plan.backup.contents
        order = {
            "id": head.id,
            "note": msgspec.json.encode(Restored(now_ms(), sorted(contents.origins))).decode(),
            # A stream's older part comes before its newer one.
            "steps": sorted(self._steps.values(), key=lambda step: step["how"] == "behind"),
            "counts": {
                store.keys.state(shard): {name: str(n) for name, n in counts.fields.items() if n}
                for shard, counts in self._counts.items()
            },
            "merge": {stat.value: stat.merge.__name__ for stat in Stat},
            "receipt_overhead": receipts.KEY_OVERHEAD_BYTES,
            # A relay that has outlived its server has taken all of that server's time for lost.
            "explained": [
                [store.keys.of(shard, keys.GAPS), f"empty:{born}"] for shard, born in plan.adds.born.items()
            ],
            "gap": [f"older:{head.taken_ms}", "{} {}".format(*plan.gap)] if plan.gap else [],
        }
        names = [store.keys.staged(keys.OPEN), store.keys.meta(keys.RESTORES), store.keys.of(0, keys.GAPS)]
        try:
            refusal = await store.link.run(_COMMIT, names, [msgspec.json.encode(order)])
        except StoreError:
            if not await self.settle():
                raise
        else:
            if refusal:
                raise BackupError(f"nothing was restored: {refusal.decode(errors='replace')}")

    async def settle(self) -> bool:
        """Return whether the step has happened. It may only have taken longer than a command waits."""
        store, deadline = self._store, time.monotonic() + _OUTCOME_SECONDS
        restores = store.keys.meta(keys.RESTORES)
        while time.monotonic() < deadline:
            with contextlib.suppress(StoreError):
                await restore_cleanup.settle(store)
                return bool(await store.link.call("HEXISTS", restores, self._plan.backup.head.id))
            await asyncio.sleep(0.2)
        raise BackupError("the embedded server does not answer, so the outcome is not known: run this again")

    def _gives_way(self, record: Stored) -> bool:
        share, shard = self._plan.history_share, record.shard
        excess = (1 - share) * self._plan.adds.costs[shard, keys.HISTORY]
        oldest = record.lane == keys.HISTORY and self._skipped[shard] < excess
        if not (oldest or (is_history(record.lane) and not share)):
            return False
        self._skipped[shard] += record.entry.cost
        self._counts[shard].add({Stat.HISTORY_TRIMMED_MS: record.oldest_ms})
        return True

    async def _add_entry(self, record: Stored) -> None:
        shard, lane, cost = record.shard, record.lane, record.entry.cost
        if (shard, lane) not in self._cutoffs:
            self._cutoffs[shard, lane] = await self._cutoff(shard, lane)
        is_older = id_order(record.id)[0] < self._cutoffs[shard, lane]
        key = self._key("before" if is_older else "behind", shard, lane, "stream")
        fields = ("n", record.count, "t", record.oldest_ms, "b", record.size, "c", cost)
        self._queue("XADD", key, record.id, *fields, "p", record.pack, "v", record.verdicts)
        lane = keys.HISTORY if is_history(lane) else lane
        counts = self._counts[shard]
        counts.add({Stat.ENTRIES.of(lane): 1, Stat.EVENTS.of(lane): record.count, Stat.BYTES.of(lane): cost})
        totals = [Stat.PACKED.of(lane)] if is_history(lane) else [Stat.QUEUED, Stat.MIRROR]
        counts.add(dict.fromkeys(totals, cost))

    async def _cutoff(self, shard: int, lane: str) -> int:
        """Entries from before this time go before the server's own, which must all be moved for that."""
        store = self._store
        own = (await read_counters(store, shard)).get(Stat.BYTES, lane)
        if self._plan.related or (not is_history(lane) and own > self._plan.adds.costs[shard, lane]):
            return 0
        now = await processes.server_ms(store)
        return min([now, *(id_order(e.id)[0] for e in await store.page(shard, lane, "-", "+", 1))])

    def _note_copies(self, shard: int, record: Stored | Spooled, stat: Stat) -> None:
        """For the balance and for `relay trace`, which have seen these events leave."""
        if not (self._plan.related and (name := keys.destination_of(record.lane))):
            return
        self._counts[shard].add({stat.of(name): record.count})
        is_dead = record.lane == keys.dead(name)
        status = ReceiptStatus.DEAD if is_dead else ReceiptStatus.WAITING
        for key, data in receipts.encode(name, packs.refs_in([record.entry], dead=is_dead), status, now_ms()):
            self._add_value(Value(shard, key, "string", [(data, b"")]))

    def _add_value(self, value: Value) -> None:
        if value.name == keys.STATE or value.name.startswith(keys.groups_due("")):
            return
        if value.name.startswith(keys.groups("")):
            # Closed, they cannot meet this relay's own groups, and no summary's id gets further events.
            items = [(field + xxh3_64_hexdigest(data).encode(), data) for field, data in value.items]
            value = Value(value.shard, keys.closed_groups(keys.destination_of(value.name)), value.kind, items)
        key = self._key(_how(value), value.shard, value.name, value.kind)
        for first, second in value.items:
            if value.kind == "hash":
                self._queue("HSET", key, first, second)
            elif value.kind != "zset":
                self._queue("SADD" if value.kind == "set" else "APPEND", key, first)
            # An inbox entry claims its events anew. Under another id, it would find them taken.
            elif not (value.name.startswith(keys.received("")) and self._is_claimed(first)):
                self._queue("ZADD", key, second, first)

    def _is_claimed(self, member: bytes) -> bool:
        """By an entry of the backup's inbox. `seen_events.py` has the layout."""
        return member[6:].partition(b" ")[2][1:7] in self._claims

    def _add_state(self, shard: int, fields: dict[str, int]) -> None:
        for part in (fields, equations.to_carry(Counters(fields))):
            restored = {name: n for name, n in part.items() if not (stat := stat_of(name)) or stat.restored}
            self._counts[shard].add(restored)

    def _key(self, how: str, shard: int, name: str, kind: str) -> str:
        """Where to build what `restore_commit.lua` joins with that key, in that way."""
        names = self._store.keys
        target = names.meta(name) if shard == META else names.of(shard, name)
        if (how, target) not in self._steps:
            step = {"how": how, "from": names.staged(len(self._steps)), "to": target, "kind": kind}
            if how == "receipts":
                step |= {"index": names.of(shard, keys.RECEIPTS), "state": names.state(shard)}
            self._steps[how, target] = step
        return str(self._steps[how, target]["from"])

    def _queue(self, *command: Argument) -> None:
        self._words += (len(command), *command)
        self._size += sum(len(word) for word in command if isinstance(word, bytes))

    async def _flush(self) -> None:
        words, self._words, self._size = self._words, [], 0
        await self._store.link.run(_WRITE, [], words)


def _how(value: Value) -> str:
    """A function of `restore_commit.lua`."""
    if value.kind == "string":
        is_receipt = value.name.startswith(keys.receipts("")) and value.shard != META
        return "receipts" if is_receipt else "if_missing"
    if value.kind == "hash":
        special = {keys.STAMPS: "if_missing", keys.REFUSED: "refused"}
        return "seal" if value.name.startswith(keys.seal("")) else special.get(value.name, "fields")
    return "numbered" if (value.kind, value.name) == ("zset", keys.ACTIONS_ORDER) else value.kind
