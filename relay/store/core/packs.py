"""Packs: what a stream entry or a spool record holds.

A pack is one version byte, then a checksummed zstd frame of MessagePack. The frame starts from
`phrases-v1.txt`, which lets even a single event compress. That file is part of version 1: a changed
one needs a new version, and the old one stays.
"""

import asyncio
import contextlib
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from importlib.resources import files
from typing import TypeVar

import msgspec
import zstandard

from relay.events import Event

PACK_VERSION = 1
PACK_EVENTS = 1000
PACK_BYTES = 1024 * 1024
THREAD_BYTES = 4 * PACK_BYTES
"""Work on more than this would hold up the event loop. For less, a thread gains nothing."""
HEAVY_BYTES = 3 * PACK_BYTES // 2
"""An entry that opens to more holds a very large body or event. A worker reads few of them at once."""
HEAVY_AT_ONCE_BYTES = 32 * PACK_BYTES
_LARGE_BYTES = 32 * 1024
_ENTRY_OVERHEAD_BYTES = 48

T = TypeVar("T")


class PackError(Exception):
    """The bytes are damaged, or from a later version."""


class Body(msgspec.Struct, array_like=True, gc=False):
    """One accepted request."""

    source: str
    header_type: str
    received_ms: int
    data: bytes


class Bodies(msgspec.Struct, array_like=True, gc=False):
    id: bytes
    """Stays the same on the way through the spool."""
    bodies: list[Body]


class RoutingDecision(msgspec.Struct, array_like=True, frozen=True, cache_hash=True, gc=False):
    """What the router decided for an event."""

    routes: tuple[str, ...] = ()
    to: tuple[str, ...] = ()
    skipped: tuple[str, ...] = ()
    """Those of `to` that were full and set to skip."""


class DeadLetter(msgspec.Struct, array_like=True, gc=False):
    event: Event
    dead_ms: int
    reason: str
    reply: str


class Entry(msgspec.Struct, gc=False):
    """A pack, with what the store must know about it without opening it."""

    count: int
    """Events; in the inbox, requests."""
    oldest_ms: int
    size: int
    """Bytes once opened."""
    pack: bytes
    verdicts: bytes = b""
    """In the history. In an outbox, any retry states."""
    id: str = ""
    """Set on an entry that was read from a stream."""

    @property
    def check(self) -> int:
        """Tells it from another entry with the same id. -1 for what is no pack."""
        return int.from_bytes(self.pack[-4:]) if self.size else -1

    @property
    def is_stub(self) -> bool:
        """It stands for a heavy entry whose pack has not been read."""
        return self.size > 0 and not self.pack

    @property
    def cost(self) -> int:
        """An estimate of its memory in Redis, with an eighth for the allocator's rounding."""
        return (len(self.pack) + len(self.verdicts)) * 9 // 8 + _ENTRY_OVERHEAD_BYTES


class _Codec(threading.local):
    def __init__(self) -> None:
        text = files(__package__).joinpath("phrases-v1.txt").read_bytes()
        phrases = zstandard.ZstdCompressionDict(text, dict_type=zstandard.DICT_TYPE_RAWCONTENT)
        self.compress_small = zstandard.ZstdCompressor(
            level=1, dict_data=phrases, write_checksum=True
        ).compress
        # A large pack soon has the phrases in itself, and compresses faster without them. It opens the same.
        self.compress_large = zstandard.ZstdCompressor(level=1, write_checksum=True).compress
        self.decompress = zstandard.ZstdDecompressor(dict_data=phrases).decompress


_codec = _Codec()
_version = bytes([PACK_VERSION])
_BODIES = msgspec.msgpack.Decoder(Bodies)
_EVENTS = msgspec.msgpack.Decoder(list[Event])
_VERDICTS = msgspec.msgpack.Decoder(tuple[list[RoutingDecision], list[int]])
_DEAD_LETTER = msgspec.msgpack.Decoder(DeadLetter)


async def work_on(size: int, work: Callable[[], T]) -> T:
    """Do `work` on `size` bytes: in a thread above THREAD_BYTES, else at once, with no turn of the loop."""
    return await asyncio.to_thread(work) if size > THREAD_BYTES else work()


def _entry(content: object, count: int, oldest_ms: int) -> Entry:
    plain = msgspec.msgpack.encode(content)
    compress = _codec.compress_small if len(plain) < _LARGE_BYTES else _codec.compress_large
    return Entry(count, oldest_ms, len(plain), _version + compress(plain))


def pack_value(content: object) -> bytes:
    return _entry(content, 0, 0).pack


def pack_items(items: Sequence[object], oldest_ms: int) -> Entry:
    return _entry(items, len(items), oldest_ms)


def decompress(pack: bytes) -> bytes:
    """The pack's MessagePack. Each event's line stands in it unchanged, so it can be searched as bytes."""
    if pack[:1] != _version:
        raise PackError(f"pack version {pack[:1].hex() or 'missing'} is not known to this release")
    try:
        return _codec.decompress(memoryview(pack)[1:])
    except (zstandard.ZstdError, MemoryError, OverflowError) as error:
        raise PackError(f"damaged pack: {error}") from None


def _read(decoder: msgspec.msgpack.Decoder[T], plain: bytes) -> T:
    try:
        return decoder.decode(plain)
    except ValueError as error:
        raise PackError(f"damaged pack: {error}") from None


def pack_bodies(bodies: list[Body]) -> Entry:
    return _entry(Bodies(os.urandom(8), bodies), len(bodies), bodies[0].received_ms)


def open_bodies(entry: Entry) -> Bodies:
    return _read(_BODIES, decompress(entry.pack))


def cut(sizes: Sequence[int], most_items: int, most_bytes: int) -> Iterator[slice]:
    """The longest stretches of items that keep to both limits. An item that is too large stands alone."""
    if len(sizes) <= most_items and sum(sizes) <= most_bytes:
        yield from [slice(0, len(sizes))] if sizes else []
        return
    start = used = 0
    for n, size in enumerate(sizes):
        if n > start and (n - start >= most_items or used + size > most_bytes):
            yield slice(start, n)
            start, used = n, 0
        used += size
    yield slice(start, len(sizes))


def in_packs(events: Sequence[Event]) -> Iterator[slice]:
    """Cut `events` into stretches that suit one pack each."""
    return cut([len(event.line) + len(event.type) for event in events], PACK_EVENTS, PACK_BYTES)


def pack_events(events: Sequence[Event], queued_ms: int | None = None) -> list[Entry]:
    """Backlog age counts from `queued_ms`, or else from the earliest receipt."""
    parts = [events[part] for part in in_packs(events)]
    return [_entry(part, len(part), queued_ms or min([e.received_ms for e in part])) for part in parts]


def placeholder_entry(entry: Entry) -> Entry:
    """An empty pack to go ahead of a heavy one. A blocked read gets the next entry whole, however large."""
    return _entry([], 0, entry.oldest_ms)


def read_events(plain: bytes) -> list[Event]:
    """The events of an inflated pack."""
    return _read(_EVENTS, plain)


def open_events(entry: Entry) -> list[Event]:
    return read_events(decompress(entry.pack))


def with_verdicts(entries: Sequence[Entry], verdicts: Sequence[RoutingDecision]) -> list[Entry]:
    """History entries that share the packs of `entries`. There is one verdict for each event."""
    result, start = [], 0
    for entry in entries:
        own = verdicts[start : start + entry.count]
        if own.count(own[0]) == len(own):
            table, indexes = {own[0]: 0}, [0] * len(own)
        else:
            table = {}
            indexes = [table.setdefault(verdict, len(table)) for verdict in own]
        packed = pack_value((list(table), indexes))
        result.append(Entry(entry.count, entry.oldest_ms, entry.size, entry.pack, packed))
        start += entry.count
    return result


def open_verdicts(entry: Entry) -> list[RoutingDecision]:
    table, indexes = _read(_VERDICTS, decompress(entry.verdicts))
    return [table[index] for index in indexes]


def pack_dead_letter(letter: DeadLetter) -> Entry:
    return _entry(letter, 1, letter.dead_ms)


def open_dead_letter(entry: Entry) -> DeadLetter:
    return _read(_DEAD_LETTER, decompress(entry.pack))


def refs_in(entries: Sequence[Entry], *, dead: bool = False) -> list[int]:
    """Of the events in these packs, or dead letters. A damaged one has none."""
    refs = []
    for entry in entries:
        with contextlib.suppress(PackError):
            refs += [event.ref for event in ([open_dead_letter(entry).event] if dead else open_events(entry))]
    return refs
