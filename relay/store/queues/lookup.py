"""Looks for known events in an outbox or among dead letters, with a bound on what it reads."""

import contextlib
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from typing import Generic, TypeVar

from relay.events import Event
from relay.store import Store
from relay.store.core import keys, packs
from relay.store.core.packs import DeadLetter, Entry
from relay.store.queues import scan

MOST_BYTES = 32 * packs.PACK_BYTES
"""Of opened packs, for one look at one destination."""
_LEAST_ENTRY_BYTES = 4096
"""A small entry takes about as long to fetch and open as one of this size."""

T = TypeVar("T")


@dataclass
class Located(Generic[T]):
    found: dict[int, T]
    """By ref."""
    complete: bool
    """If not, the others may be there too."""


async def in_outbox(store: Store, destination: str, events: Collection[Event]) -> Located[Event]:
    def contents(entry: Entry) -> Iterable[tuple[int, Event]]:
        return [(event.ref, event) for event in packs.open_events(entry)]

    return await _look(store, keys.outbox(destination), events, contents)


async def among_dead(store: Store, destination: str, events: Collection[Event]) -> Located[DeadLetter]:
    def contents(entry: Entry) -> Iterable[tuple[int, DeadLetter]]:
        letter = packs.open_dead_letter(entry)
        return [(letter.event.ref, letter)]

    return await _look(store, keys.dead(destination), events, contents)


async def _look(
    store: Store, lane: str, events: Collection[Event], contents: Callable[[Entry], Iterable[tuple[int, T]]]
) -> Located[T]:
    """Newest first, as lists are. Then what has come meanwhile, since a retried event rejoins at the back."""
    wanted, left = {event.ref for event in events}, MOST_BYTES
    found: dict[int, T] = {}
    start = scan.first_id(min((event.received_ms for event in events), default=0))
    for shard in store.shards if wanted else ():
        end = (await scan.ends(store, shard, lane)).added
        for first, last, backwards in ((start, end, True), (f"({end}", "+", False)):
            reading = scan.entries(store, shard, lane, first, last, backwards=backwards)
            async for entry in reading:
                if (left := left - max(entry.size, _LEAST_ENTRY_BYTES)) < 0:
                    return Located(found, complete=False)
                with contextlib.suppress(packs.PackError):
                    found.update((ref, item) for ref, item in contents(entry) if ref in wanted)
                if len(found) == len(wanted):
                    return Located(found, complete=True)
    return Located(found, complete=True)
