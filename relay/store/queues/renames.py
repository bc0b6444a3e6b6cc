"""Moves what a destination holds to another name."""

import contextlib

from relay.events.times import now_ms
from relay.store.core import keys, packs, processes
from relay.store.core.counters import Counters, read_counters
from relay.store.core.packs import Entry
from relay.store.core.receipts import ReceiptStatus
from relay.store.core.stats import Stat
from relay.store.core.store import Store
from relay.store.core.transaction import FullError

_STEP_ENTRIES = 200


def receipts_name(destination: str) -> str:
    """For the events that were moved away from it. 0.1.0 would not know another status."""
    return f"{destination}/moved"


async def begin(store: Store, old: str, new: str) -> None:
    """Spools go on draining to the old name, so the workers carry on with it until `end`.

    What is still on its way to `old` goes straight to `new`.
    """
    move = store.move(0)
    for name, at_ms in (former_names(await read_counters(store, 0), old) | {old: now_ms()}).items():
        move.latest(Stat.RENAMED_MS.of(f"{new}:{name}"), at_ms)
    await move.commit()
    await end(store, new)  # It may have been renamed the other way before.
    for name in [old, *(name for name, to in (await under_way(store)).items() if to == old)]:
        await processes.write(store, keys.RENAMED, "HSET", name, new)


def former_names(state: Counters, name: str) -> dict[str, int]:
    """Each with the time at which its backlog began to move."""
    pairs = (pair.split(":") for pair in state.names(Stat.RENAMED_MS))
    return {old: state.get(Stat.RENAMED_MS, f"{new}:{old}") for new, old in pairs if new == name}


async def end(store: Store, old: str) -> None:
    await processes.write(store, keys.RENAMED, "HDEL", old)


async def under_way(store: Store) -> dict[str, str]:
    raw = await store.link.call("HGETALL", store.keys.meta(keys.RENAMED))
    return {old.decode(): new.decode() for old, new in raw.items()}


async def move_some(store: Store, old: str, new: str) -> int:
    """One step for each stream. Returns the number of events; 0 if none is left, or none has room."""
    moved = 0
    for shard in store.shards:
        for lane in (keys.outbox, keys.dead):
            entries = await _first(store, shard, lane(old))
            move, count = store.move(shard), sum(entry.count for entry in entries)
            waiting = lane is keys.outbox
            move.add(lane(new), [entry for entry in entries if entry.count], within=1 if waiting else None)
            move.remove(lane(old), entries, all_or_nothing=True)
            move.count(Stat.MOVED.of(old), -count)
            move.count(Stat.MOVED.of(new), count)
            refs = packs.refs_in(entries, dead=not waiting)
            move.note(receipts_name(old), refs, ReceiptStatus.WAITING)
            move.note(new, refs, ReceiptStatus.WAITING if waiting else ReceiptStatus.DEAD)
            with contextlib.suppress(FullError):
                moved += count if entries and await move.commit() else 0
    return moved


async def _first(store: Store, shard: int, lane: str) -> list[Entry]:
    entries: list[Entry] = []
    room = min(packs.PACK_BYTES, store.budget.share(lane))
    async for page in store.scan(shard, lane):
        for entry in page:
            room -= entry.size
            if entries and entries[-1].count and (room < 0 or len(entries) >= _STEP_ENTRIES):
                return entries
            entries.append(entry)
    return entries
