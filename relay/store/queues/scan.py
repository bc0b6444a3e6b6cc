"""What the readers of stored events share: picking events out of packs, and the ends of a stream."""

import asyncio
from collections.abc import AsyncIterator, Sequence
from typing import NamedTuple, Protocol

from relay.events import Event
from relay.store import Store
from relay.store.core import packs
from relay.store.core.client import Script
from relay.store.core.packs import Entry

_CLOCK_SLACK_MS = 60_000
"""An entry's id is Redis's time, and an event's receipt is the ingress's."""

_ENDS = Script(
    """
local info, fields = redis.pcall('XINFO', 'STREAM', KEYS[1]), {}
for n = 1, #info, 2 do fields[info[n]] = info[n + 1] end
return {fields['last-generated-id'] or '0-0', fields['max-deleted-entry-id'] or '0-0'}
""",
    "no-writes",
)


class EventFilter(Protocol):
    """Says which events are wanted. Both times are of receipt, and inclusive."""

    since_ms: int
    until_ms: int

    def clue(self, plain: bytes) -> bytes | None:
        """Bytes that the line of each wanted event in this opened pack holds. None if it has none."""

    def select(self, events: Sequence[Event], clue: bytes = b"", floor_ms: int = 0) -> list[int]:
        """The positions of the wanted events, among those that hold `clue` and are as new as `floor_ms`."""


class Ends(NamedTuple):
    added: str
    """The last id that the stream has given out."""
    deleted: str
    """The highest id that it has lost."""


async def ends(store: Store, shard: int, lane: str) -> Ends:
    added, deleted = await store.link.run(_ENDS, [store.keys.of(shard, lane)], [])
    return Ends(added.decode(), deleted.decode())


def id_order(entry_id: str) -> tuple[int, int]:
    """The time at which an entry was added, and its number within that millisecond."""
    milliseconds, _, number = entry_id.partition("-")
    return int(milliseconds), int(number or 0)


def first_id(since_ms: int) -> str:
    """No entry before this one holds an event that was received at `since_ms` or later."""
    return str(max(since_ms - _CLOCK_SLACK_MS, 0))


def select_events(entry: Entry, sieve: EventFilter, floor_ms: int = 0) -> list[tuple[int, Event]]:
    """The wanted events that are no older than `floor_ms`, with their positions. Raises PackError."""
    plain = packs.decompress(entry.pack)
    if (clue := sieve.clue(plain)) is None:
        return []
    events = packs.read_events(plain)
    return [(n, events[n]) for n in sieve.select(events, clue, floor_ms)]


async def entries(
    store: Store, shard: int, lane: str, start: str = "-", end: str = "+", *, backwards: bool = False
) -> AsyncIterator[Entry]:
    """A stream's entries one by one. An ingress in the same process gets a turn before each."""
    async for page in store.scan(shard, lane, start, end, backwards=backwards):
        for entry in page:
            await asyncio.sleep(0)
            yield entry
