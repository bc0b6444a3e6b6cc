"""Reads receipts. A spool or a replay can take an event to any shard, so all of them are asked."""

import asyncio
from collections.abc import AsyncIterator, Collection

from relay.store import Stat, Store, read_counters
from relay.store.core import keys, receipts, summary_receipts
from relay.store.core.receipts import Receipt, ReceiptStatus

_KEYS_AT_ONCE = 16
"""A run's receipts can take a megabyte."""


async def destinations_ever(store: Store) -> set[str]:
    """Every destination that has had an outbox or dead letters, also those that are long gone."""
    return set(map(keys.destination_of, (await read_counters(store)).names(Stat.EVENTS))) - {""}


async def read_receipts(
    store: Store, destination: str, refs: Collection[int]
) -> dict[int, list[list[Receipt]]]:
    """For each ref, the receipts in each shard that has any, oldest first. Each string is read once."""
    found: dict[int, list[list[Receipt]]] = {ref: [] for ref in refs}
    async for data, wanted in _strings(store, destination, refs):
        for ref, its_own in receipts.read(data, wanted).items():
            found[ref].append(its_own)
    return found


async def read_summaries(store: Store, destination: str, refs: Collection[int]) -> dict[int, list[str]]:
    """For each ref that has any, the ids of the summaries that hold it. A replay may have added one."""
    found: dict[int, list[str]] = {}
    async for data, wanted in _strings(store, summary_receipts.name_of(destination), refs):
        for ref, ids in summary_receipts.read(data, wanted).items():
            found[ref] = list(dict.fromkeys(found.get(ref, []) + ids))
    return found


async def _strings(
    store: Store, destination: str, refs: Collection[int]
) -> AsyncIterator[tuple[bytes, list[int]]]:
    """Each with the refs of its run."""
    runs: dict[str, list[int]] = {}
    for ref in refs:
        runs.setdefault(receipts.key_name(destination, ref), []).append(ref)
    names = list(runs)
    for start in range(0, len(names), _KEYS_AT_ONCE):
        some = names[start : start + _KEYS_AT_ONCE]
        for shard in store.shards:
            strings = await store.link.call("MGET", *(store.keys.of(shard, name) for name in some))
            for name, data in zip(some, strings, strict=True):
                if data:
                    yield data, runs[name]
                    await asyncio.sleep(0)


async def read_statuses(
    store: Store, destination: str, refs: Collection[int]
) -> dict[int, list[list[ReceiptStatus]]]:
    """As `read_receipts`, without the times."""
    found = await read_receipts(store, destination, refs)
    return {ref: [[receipt.fate for receipt in shard] for shard in shards] for ref, shards in found.items()}
