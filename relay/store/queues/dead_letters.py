"""Reads, redrives and purges dead letters."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Iterable, Sequence
from typing import NamedTuple

from relay.events import Event
from relay.events.decode import wrap
from relay.events.times import now_ms
from relay.store import Stat, Store, Transaction
from relay.store.core import keys, packs
from relay.store.core.packs import DeadLetter, Entry
from relay.store.core.receipts import ReceiptStatus
from relay.store.queues import scan
from relay.store.queues.scan import EventFilter

_GROUP_LETTERS = 500
_NO_REF = 0


class DeadLetterRange(NamedTuple):
    """One destination's dead letters in one shard, up to the last that was there at one moment.

    The fixed end keeps a redrive from chasing letters that die again, and a purge from taking unseen ones.
    """

    destination: str
    shard: int
    end: str


class Letter(NamedTuple):
    pile: DeadLetterRange
    entry: Entry
    content: DeadLetter

    @property
    def readable(self) -> bool:
        """If not, `content` wraps the damaged bytes."""
        return self.content.event.ref != _NO_REF


async def ranges(store: Store, destinations: Iterable[str]) -> list[DeadLetterRange]:
    return [
        DeadLetterRange(name, shard, (await scan.ends(store, shard, keys.dead(name))).added)
        for name in destinations
        for shard in store.shards
    ]


async def read(
    store: Store, pile: DeadLetterRange, sieve: EventFilter, *, backwards: bool = False
) -> AsyncIterator[list[Letter]]:
    """The wanted letters, in groups that are small enough for one step. A group may be empty."""
    lane, start = keys.dead(pile.destination), scan.first_id(sieve.since_ms)
    async for page in store.scan(pile.shard, lane, start, pile.end, backwards=backwards):
        first = size = 0
        for n, entry in enumerate(page, 1):
            size += entry.size
            if n == len(page) or n - first == _GROUP_LETTERS or size > packs.PACK_BYTES:
                yield _select(pile, page[first:n], sieve)
                first, size = n, 0
                await asyncio.sleep(0)


def _select(span: DeadLetterRange, entries: Sequence[Entry], matching: EventFilter) -> list[Letter]:
    has_clues = matching.clue(b"") is None
    with contextlib.suppress(packs.PackError):
        if has_clues and matching.clue(b"".join([packs.decompress(entry.pack) for entry in entries])) is None:
            return []
    contents = [_open(entry) for entry in entries]
    return [Letter(span, entries[n], contents[n]) for n in matching.select([one.event for one in contents])]


def _open(entry: Entry) -> DeadLetter:
    try:
        return packs.open_dead_letter(entry)
    except packs.PackError as error:
        event_type, line, _, _ = wrap(entry.pack, "", str(error))
        event = Event(_NO_REF, "", event_type, entry.oldest_ms, line, unparsed=True)
        return DeadLetter(event, entry.oldest_ms, "this dead letter cannot be read", str(error))


async def redrive(store: Store, letters: Sequence[Letter], within: float | None) -> int:
    """Move letters of one range to their outbox. Returns how many were still there. Raises FullError."""
    while letters:
        name = letters[0].pile.destination
        move = _leaving(store, letters, ReceiptStatus.WAITING, Stat.REDRIVEN)
        events = [letter.content.event for letter in letters]
        move.add(keys.outbox(name), packs.pack_events(events, now_ms()), within=within)
        if await move.commit():
            break
        letters = await _still_there(store, letters)
    return len(letters)


async def purge(store: Store, letters: Sequence[Letter]) -> int:
    """Delete letters of one range. Returns how many were still there."""
    while letters:
        if await _leaving(store, letters, ReceiptStatus.PURGED, Stat.DEAD_PURGED).commit():
            break
        letters = await _still_there(store, letters)
    return len(letters)


def _leaving(store: Store, letters: Sequence[Letter], status: ReceiptStatus, stat: Stat) -> Transaction:
    name, shard, _ = letters[0].pile
    move = store.move(shard)
    move.remove(keys.dead(name), [letter.entry for letter in letters], all_or_nothing=True)
    move.note(name, [letter.content.event.ref for letter in letters if letter.readable], status)
    move.count(stat.of(name), len(letters))
    return move


async def _still_there(store: Store, letters: Sequence[Letter]) -> list[Letter]:
    """Another operator has taken some of them."""
    name, shard, _ = letters[0].pile
    pages = store.scan(shard, keys.dead(name), letters[0].entry.id, letters[-1].entry.id)
    present = {entry.id async for page in pages for entry in page}
    return [letter for letter in letters if letter.entry.id in present]
