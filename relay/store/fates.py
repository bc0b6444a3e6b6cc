"""Reads receipts. A spool or a replay can take an event to any shard, so all of them are asked."""

from collections.abc import Collection

from relay.store import keys, receipts
from relay.store.receipts import Fate
from relay.store.store import Store


async def destinations_ever(store: Store) -> set[str]:
    """Every destination that has had an outbox or dead letters, also those that are long gone."""
    starts = (f"events:{keys.outbox('')}", f"events:{keys.dead('')}")
    fields = [f for s in store.shards for f in await store.link.call("HKEYS", store.keys.of(s, "state"))]
    return {name.rpartition(":")[2] for field in fields if (name := field.decode()).startswith(starts)}


async def read_fates(store: Store, destination: str, refs: Collection[int]) -> dict[int, list[list[Fate]]]:
    """For each ref, the fates in each shard that knows any, oldest first."""
    found: dict[int, list[list[Fate]]] = {ref: [] for ref in refs}
    runs: dict[str, list[int]] = {}
    for ref in refs:
        runs.setdefault(receipts.key_name(destination, ref), []).append(ref)
    for name, members in runs.items():
        for shard in store.shards:
            data = await store.link.call("GET", store.keys.of(shard, name)) or b""
            for ref in members:
                if fates := receipts.fates(data, ref):
                    found[ref].append(fates)
    return found
