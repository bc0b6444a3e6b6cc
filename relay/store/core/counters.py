"""Reads the shards' counters, which `move` keeps."""

from collections.abc import Iterable, Mapping

from relay.store.core.store import Store


class Counters:
    """The counters of some shards, added up. A field that ends in `_ms` is a time, not a count."""

    def __init__(self) -> None:
        self._fields: dict[str, int] = {}

    def merge(self, raw: Mapping[bytes, bytes]) -> None:
        self.add({name.decode(): int(text) for name, text in raw.items()})

    def add(self, fields: Mapping[str, int]) -> None:
        for field, value in fields.items():
            kind = field.partition(":")[0]
            if field not in self._fields:
                self._fields[field] = value
            elif kind.endswith("_ms"):
                self._fields[field] = (min if kind.endswith("_from_ms") else max)(self._fields[field], value)
            else:
                self._fields[field] += value

    def get(self, kind: str, name: str = "") -> int:
        """For example `get("delivered", destination)`, `get("events", lane)` or `get("lost")`."""
        return self._fields.get(f"{kind}:{name}" if name else kind, 0)

    def names(self, *kinds: str) -> set[str]:
        """Each `name` that `get` knows for one of these kinds."""
        parts = (field.partition(":") for field in self._fields)
        return {name for kind, _, name in parts if kind in kinds and name}

    @classmethod
    def sum(cls, states: Iterable["Counters"]) -> "Counters":
        total = cls()
        for state in states:
            total.add(state._fields)
        return total

    def holding(self) -> set[str]:
        """The destinations that have a backlog or dead letters in Redis."""
        return {
            field.split(":")[2]
            for field, value in self._fields.items()
            if value > 0 and field.startswith(("events:outbox:", "events:dead:"))
        }


async def read_counters(store: Store, shard: int | None = None) -> Counters:
    """The counters of one shard, or of all."""
    state = Counters()
    for each in store.shards if shard is None else [shard]:
        state.merge(await store.link.call("HGETALL", store.keys.of(each, "state")))
    return state


async def read_shards(store: Store) -> list[Counters]:
    return [await read_counters(store, shard) for shard in store.shards]
