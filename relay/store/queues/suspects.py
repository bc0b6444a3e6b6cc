"""Finds the events of an outbox that have failed alone, and makes dead letters of them for an operator."""

import contextlib
from collections.abc import AsyncIterator, Collection, Sequence
from typing import NamedTuple

from relay.events import Event
from relay.events.times import now_ms
from relay.store.core import keys, packs
from relay.store.core.client import Script
from relay.store.core.packs import DeadLetter, Entry
from relay.store.core.store import Store
from relay.store.queues import retry_state, scan
from relay.store.queues.retry_state import RetryState
from relay.store.queues.scan import EventFilter
from relay.store.queues.steps import Settled, commit_settled

# An entry that a worker has taken is pending until it is removed. Asking for that reads no pack.
_GONE = Script(
    """
local gone = {}
for _, id in ipairs(ARGV) do
  if not redis.pcall('XPENDING', KEYS[1], 'workers', id, id, 1)[1] then gone[#gone + 1] = id end
end
return gone
""",
    "allow-oom",
)


class SuspectEntry(NamedTuple):
    shard: int
    entry: Entry
    wanted: list[tuple[int, Event, RetryState]]
    """Each with its position in the entry."""


async def find(store: Store, destination: str, sieve: EventFilter) -> AsyncIterator[SuspectEntry]:
    """An event that rejoins the outbox during the scan may come twice."""
    for shard in store.shards:
        start = scan.first_id(sieve.since_ms)
        async for entry in scan.entries(store, shard, keys.outbox(destination), start):
            known = retry_state.open_states(entry)
            with contextlib.suppress(packs.PackError):
                sifted = scan.select_events(entry, sieve) if any(state.tries for state in known) else []
                if wanted := [(n, event, known[n]) for n, event in sifted if known[n].tries]:
                    yield SuspectEntry(shard, entry, wanted)


async def reject(store: Store, destination: str, found: SuspectEntry, positions: Collection[int]) -> bool:
    """False if a worker has replaced the entry first. Otherwise it is the worker's step that is skipped."""
    settled, known = Settled(), retry_state.open_states(found.entry)
    for n, (event, state) in enumerate(zip(packs.open_events(found.entry), known, strict=True)):
        if n in positions:
            settled.dead.append(DeadLetter(event, now_ms(), state.reason, state.reply))
        else:
            settled.doubted.append((event, state))
    return await commit_settled(store, found.shard, destination, [found.entry], settled)


async def gone(store: Store, shard: int, lane: str, taken: Collection[str]) -> Sequence[str]:
    """Which of these entries, which a worker has taken, are no longer in the outbox."""
    names = await store.link.run(_GONE, [store.keys.of(shard, lane)], list(taken)) if taken else []
    return [name.decode() for name in names]
