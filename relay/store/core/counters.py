"""Reads the shards' counters, which `stats.py` declares."""

from collections.abc import Callable, Iterable, Mapping
from functools import lru_cache

from relay.store.core import keys
from relay.store.core.stats import Stat, stat_of
from relay.store.core.store import Store


@lru_cache(maxsize=16_384)
def _rule(field: str) -> Callable[[Iterable[int]], int]:
    return stat.merge if (stat := stat_of(field)) else sum


class Counters:
    """The counters of some shards, each merged by its rule."""

    def __init__(self, fields: Mapping[str, int] | None = None) -> None:
        self.fields = dict(fields or {})

    def merge(self, raw: Mapping[bytes, bytes]) -> None:
        fields = {}
        for field, text in raw.items():
            try:
                fields[field.decode()] = int(text)
            except ValueError:
                if stat_of(field.decode(errors="replace")):
                    raise
        self.add(fields)

    def add(self, fields: Mapping[str, int]) -> None:
        own = self.fields
        for field, value in fields.items():
            own[field] = _rule(field)((own[field], value)) if field in own else value

    def get(self, kind: Stat, name: str = "") -> int:
        return self.fields.get(f"{kind}:{name}" if name else kind, 0)

    def total(self, name: str, *kinds: Stat) -> int:
        return sum(self.get(kind, name) for kind in kinds)

    def names(self, *kinds: Stat) -> set[str]:
        """Each `name` that `get` knows for one of these kinds."""
        starts = tuple(f"{kind}:" for kind in kinds)
        return {field.partition(":")[2] for field in self.fields if field.startswith(starts)} - {""}

    @classmethod
    def sum(cls, states: Iterable["Counters"]) -> "Counters":
        total = cls()
        for state in states:
            total.add(state.fields)
        return total

    def holding(self) -> set[str]:
        """The destinations that have a backlog, dead letters or events for a summary in Redis."""
        lanes = [lane for lane in self.names(Stat.EVENTS) if self.get(Stat.EVENTS, lane) > 0]
        counting = {name for name in self.names(Stat.IN_GROUPS) if self.get(Stat.IN_GROUPS, name) > 0}
        return counting.union(map(keys.destination_of, lanes)) - {""}


async def read_counters(store: Store, shard: int | None = None) -> Counters:
    """The counters of one shard, or of all."""
    state = Counters()
    for each in store.shards if shard is None else [shard]:
        state.merge(await store.link.call("HGETALL", store.keys.state(each)))
    return state


async def read_shards(store: Store) -> list[Counters]:
    return [await read_counters(store, shard) for shard in store.shards]
