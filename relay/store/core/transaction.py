"""The one way in which events change place: an atomic step inside a shard."""

from collections.abc import Iterable, Sequence
from functools import cache
from typing import Any

import msgspec

from relay.events.times import now_ms
from relay.store.core import keys, packs, receipts
from relay.store.core.client import RedisClient, Script, lua
from relay.store.core.memory_budget import Budget
from relay.store.core.packs import Entry
from relay.store.core.stats import Stat, StatField
from relay.store.core.write_stamps import WriteStamps

_SOURCE = "".join(map(lua, ("holds", "counters", "memory_budget", "write_stamps", "transaction")))


@cache
def _script(attached: tuple[str, ...], admit: bool) -> Script:
    functions = ", ".join(f"function(keys, blobs, add_receipt)\n{body}\nend" for body in attached)
    return Script(f"local attached = {{{functions}}}\n{_SOURCE}", "" if admit else "allow-oom")


class FullError(Exception):
    """These lanes are over their share of the memory. Nothing was changed."""

    def __init__(self, lanes: Sequence[str]) -> None:
        super().__init__(f"Redis: {', '.join(lanes)} has used up its share of queue.max_memory")
        self.lanes = lanes


class Transaction:
    """Collects changes, then `commit`s them all or none."""

    def __init__(
        self,
        link: RedisClient,
        names: keys.Keys,
        budget: Budget,
        shard: int,
        witness: WriteStamps | None = None,
    ) -> None:
        self._stamps = witness
        self._link, self._names, self._budget, self._shard = link, names, budget, shard
        self._keys = {
            name: n for n, name in enumerate((keys.STATE, keys.HISTORY, keys.RECENT, keys.RECEIPTS), 1)
        }
        self._blobs: dict[bytes, int] = {}
        self._attached: dict[str, int] = {}
        self._plan: dict[str, Any] = {
            "add": [],
            "remove": [],
            "fields": [],
            "attached": [],
            "receipts": [],
            "limits": {},
            "counts": {},
            "latest": {},
            "earliest": {},
            "all_or_nothing": False,
            "keep_ms": -1,
            "shed": 0,
            "receipt_overhead": receipts.KEY_OVERHEAD_BYTES,
        }
        self.more_to_trim = False

    def add(self, lane: str, entries: Sequence[Entry], *, within: float | None = None) -> None:
        """Append to a lane; with `within`, only within that fraction of its share. At 1 it may borrow."""
        if lane == keys.outbox(keys.destination_of(lane)):
            entries = [one for entry in entries for one in _announced(entry)]
        if within is not None and entries:
            self._plan["limits"][lane] = self._budget.want(lane, sum(e.cost for e in entries), within)
        self._plan["add"] += [
            {
                **self._describe(lane, entry),
                "oldest": entry.oldest_ms,
                "size": entry.size,
                "pack": self._blob(entry.pack),
                "verdicts": self._blob(entry.verdicts),
            }
            for entry in entries
        ]

    def remove(self, lane: str, entries: Iterable[Entry], *, all_or_nothing: bool = False) -> None:
        """Delete entries. The step is skipped if all are gone, or with `all_or_nothing` if any is."""
        leased = lane == keys.INBOX or lane == keys.outbox(keys.destination_of(lane))
        self._plan["remove"] += [
            {**self._describe(lane, e), "id": e.id, "check": e.check, "leased": leased} for e in entries
        ]
        self._plan["all_or_nothing"] = all_or_nothing

    def remove_fields(self, name: str, fields: Sequence[str]) -> None:
        """Delete fields of a hash. The step is skipped if any is gone."""
        self._plan["fields"].append({"key": self._key(name), "names": fields})

    def attach(self, body: str, names: Sequence[str], *blobs: bytes) -> None:
        """Run Lua in this step, unless it is skipped. It sees `keys`, `blobs` and `add_receipt`."""
        self._plan["attached"].append(
            {
                "body": self._attached.setdefault(body, len(self._attached) + 1),
                "keys": list(map(self._key, names)),
                "blobs": list(map(self._blob, blobs)),
            }
        )

    def note(
        self, destination: str, refs: Iterable[int], fate: receipts.ReceiptStatus, at_ms: int | None = None
    ) -> None:
        """Write down what became of these events, for `relay trace`. By default it happened just now."""
        for name, data in receipts.encode(destination, refs, fate, at_ms or now_ms()):
            self.add_receipt(name, data)

    def add_receipt(self, name: str, data: bytes) -> None:
        """Append to a string that is kept as long as the history has its events."""
        self._plan["receipts"].append({"key": self._key(name), "data": self._blob(data)})

    def count(self, field: Stat | StatField, by: int) -> None:
        self._plan["counts"][field] = self._plan["counts"].get(field, 0) + by

    def latest(self, field: Stat | StatField, value: int) -> None:
        self._plan["latest"][field] = max(value, self._plan["latest"].get(field, value))

    def earliest(self, field: Stat | StatField, value: int) -> None:
        self._plan["earliest"][field] = min(value, self._plan["earliest"].get(field, value))

    def trim_history(self, keep_seconds: float, shed_bytes: int) -> None:
        self._plan |= {"keep_ms": int(keep_seconds * 1000), "shed": shed_bytes}

    async def commit(self, *, admit: bool = False) -> bool:
        """Return False if the step was skipped because its entries are gone. Raises FullError, StoreError.

        `admit` is for events that are new to Redis: a full server refuses them, and replicas must
        confirm them. Any other step runs even on a full server, and a failover at worst undoes it whole.
        """
        stamps = self._stamps if admit and self._plan["add"] else None
        if stamps:
            places = {name: self._key(name) for name in (keys.STAMPS, keys.GAPS)}
            self._plan["witness"] = stamps.statement(self._shard, stamp=1) | places
        plan = msgspec.json.encode(self._plan | {"ceiling": self._budget.ceiling, "room": self._budget.room})
        names = [self._names.of(self._shard, name) for name in self._keys]
        script = _script(tuple(self._attached), admit)
        status, *details = await self._link.run(script, names, [plan, *self._blobs], replicated=admit)
        if status == b"full":
            raise FullError([lane.decode() for lane in details])
        if stamps and status != b"gone":
            stamps.confirm(self._shard, details[0])
        self.more_to_trim = status == b"more"
        return bool(status != b"gone")

    def _describe(self, lane: str, entry: Entry) -> dict[str, Any]:
        return {"key": self._key(lane), "lane": lane, "count": entry.count, "cost": entry.cost}

    def _key(self, name: str) -> int:
        return self._keys.setdefault(name, len(self._keys) + 1)

    def _blob(self, data: bytes) -> int:
        """A pack that goes to several lanes is sent once."""
        return self._blobs.setdefault(data, len(self._blobs) + 2)


def _announced(entry: Entry) -> list[Entry]:
    return [packs.placeholder_entry(entry), entry] if len(entry.pack) > packs.HEAVY_BYTES else [entry]
