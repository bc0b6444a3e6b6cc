"""The events of an archive that a filter takes. Only the lines that might match are parsed."""

import asyncio
import contextlib
import heapq
import re
import zlib
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Iterator, Sequence
from typing import IO, Any

import msgspec
import xxhash

from relay.config.field_names import is_known
from relay.errors import BadRequestError, ConflictError
from relay.events import Event, JsonObject, parse_object
from relay.events.decode import UNKNOWN_TYPE
from relay.events.shapes import named_type
from relay.events.times import parse_ms
from relay.seal import layout
from relay.seal.keys import PublicKey
from relay.seal.reader import Opened, Reader
from relay.seal.storage import Storage, StorageError
from relay.search.filters import Filter
from relay.search.history import position
from relay.search.views import HistoryView
from relay.status.wording import count

_PACKED_BYTES = 64 * 1024
_BLOCK_BYTES = 512 * 1024
_GZIP_FORMAT = 16 + zlib.MAX_WBITS
_MOST_WARNINGS = 20
_OCSF_OR_ECS = re.compile(rb'"(?:class_uid|@timestamp)":')


class _Stamps(msgspec.Struct, gc=False):
    event_type: str
    created_at: str


_decode_stamps = msgspec.json.Decoder(_Stamps).decode


class ArchiveScan:
    """An event's `received_ms` is when it happened. Its source is empty if that is not known.

    Every method may raise BadRequestError and ConflictError.
    """

    def __init__(
        self,
        storage: Storage,
        wanted: Filter,
        keys: Sequence[PublicKey] = (),
        *,
        source: str | None = None,
        head: str | None = None,
        before: str | None = None,
        advance: Callable[[float, int], None] = lambda fraction, events: None,
    ) -> None:
        """`source` is that of the objects that record none. `advance` hears of the progress."""
        self._before = position(before) if before else (wanted.until_ms + 1, 0)
        self.reader = Reader(storage, wanted.since_ms, min(wanted.until_ms, self._before[0]), keys, head=head)
        self.reader.takes_late = True
        self.next: str | None = None
        """If `newest` has left some out, the `before` that goes on."""
        self._wanted, self._source, self._advance = wanted, source, advance
        self._location, self._found = storage.location, 0
        self._asks_gitlabs_fields, self._other_format = any(map(is_known, wanted.paths)), False

    async def objects(self, *, backwards: bool = False) -> AsyncGenerator[Opened, None]:
        try:
            async with contextlib.aclosing(self.reader.objects(backwards=backwards)) as objects:
                async for one in objects:
                    yield one
                    self._advance(self.reader.fraction, self._found)
        except StorageError as error:
            raise ConflictError(str(error)) from None
        if nested := min(self.reader.nested, default=None):
            raise BadRequestError(f"{self._location} holds a sealed archive in {nested}: name that folder")
        if not self.reader.found_any:
            raise BadRequestError(f"{self._location} holds no *{layout.SUFFIX}")

    async def events_of(self, one: Opened) -> AsyncIterator[list[Event]]:
        name = one.listing.name
        source = layout.source_of(one.content.read(layout.HEADER_BYTES)) or self._source or ""
        if not source and "source" in self._wanted.paths:
            raise BadRequestError(f"{name} does not record whose events it holds: name them with --source")
        first_ms = layout.first_event_ms(layout.name_in_archive(name)) or 0
        try:
            for number, block in enumerate(_blocks(one.content)):
                if number:
                    await asyncio.sleep(0)
                elif self._asks_gitlabs_fields and _OCSF_OR_ECS.search(block, 0, block.find(b"\n")):
                    self._other_format = True
                events = [_event(line, source, first_ms) for line in self._wanted.possible_lines(block)]
                if events and (found := [events[n] for n in self._wanted.select(events)]):
                    self._found += len(found)
                    yield found
        except (zlib.error, ValueError, RecursionError):
            self.reader.report.fault("unreadable", name, "is not gzip of JSON objects, one a line")

    async def everything(self) -> AsyncIterator[list[HistoryView]]:
        """Day by day, in bounded memory."""
        async for one in self.objects():
            async for events in self.events_of(one):
                yield list(map(_view, events))

    async def newest(self, limit: int) -> tuple[list[HistoryView], bool]:
        """Newest first, and whether there are more. Days that cannot add to those are not read."""
        best: list[Event] = []
        async with contextlib.aclosing(self.objects(backwards=True)) as objects:
            async for one in objects:
                day = layout.day_of(one.listing.name)
                if len(best) > limit and day and day.stop <= best[-1].received_ms:
                    break
                async for events in self.events_of(one):
                    best += [event for event in events if _age_order(event) < self._before]
                    best = heapq.nlargest(limit + 1, best, key=_age_order)
        if len(best) > limit:
            self.next = "-".join(map(str, _age_order(best[limit - 1])))
        return list(map(_view, best[:limit])), len(best) > limit

    async def count(self) -> int:
        return sum([len(events) async for one in self.objects() async for events in self.events_of(one)])

    async def warnings(self) -> list[str]:
        """They begin with the faults, by which the answer may lack events."""
        faults = self.reader.faults
        warnings = faults[:_MOST_WARNINGS]
        if len(faults) > _MOST_WARNINGS:
            warnings.append(count(len(faults) - _MOST_WARNINGS, "more fault"))
        if self.reader.unsealed and not self.reader.sealed:
            warnings.append(f"{self._location} has no seal, so nothing was checked")
        if self._other_format:
            warnings.append("the archive holds OCSF or ECS, which lack GitLab's fields: ask by that format's")
        return warnings


def _blocks(content: IO[bytes]) -> Iterator[bytes]:
    """Whole lines. `gzip.GzipFile` would unpack them in steps of only 8 KiB."""
    content.seek(0)
    inflate, begun, packed = zlib.decompressobj(_GZIP_FORMAT), bytearray(), b""
    while (packed := packed or content.read(_PACKED_BYTES)) or not inflate.eof:
        if inflate.eof:
            inflate = zlib.decompressobj(_GZIP_FORMAT)
        text = inflate.decompress(packed, _BLOCK_BYTES)
        if not (text or packed or inflate.eof) or len(begun) > layout.LONGEST_LINE:
            raise ValueError("it is cut short, or a line has no end")
        packed = inflate.unused_data if inflate.eof else inflate.unconsumed_tail
        if end := text.rfind(b"\n") + 1:
            yield b"".join([begun, memoryview(text)[:end]])
            begun.clear()
        begun += text[end:]
    if begun:
        yield bytes(begun)


def _event(line: bytes, source: str, first_ms: int) -> Event:
    """`first_ms` is the time in the object's name, which stands in for an event that has none."""
    try:
        stamps = _decode_stamps(line)
        if stamps.event_type and (time_ms := parse_ms(stamps.created_at)) is not None:
            return Event(0, source, stamps.event_type, time_ms, line)
    except ValueError:
        pass  # Another shape, or another format.
    fields: Any = parse_object(line)
    if type(fields) is not dict:
        raise ValueError("not an object")
    named = fields.get("event_type")
    event_type = named if type(named) is str and named else named_type(fields) or UNKNOWN_TYPE
    return Event(0, source, event_type, _time_of(fields, first_ms), line)


def _time_of(fields: JsonObject, first_ms: int) -> int:
    """In any of the JSON formats. Only a time of the object's own day is believed."""
    for value in map(fields.get, ("created_at", "time", "@timestamp")):
        time_ms = value if type(value) is int and first_ms else parse_ms(value)
        if time_ms is not None and (not first_ms or time_ms // layout.DAY_MS == first_ms // layout.DAY_MS):
            return time_ms
    return first_ms


def _age_order(event: Event) -> tuple[int, int]:
    return event.received_ms, xxhash.xxh3_64_intdigest(event.line)


def _view(event: Event) -> HistoryView:
    """An archive keeps neither refs nor routes."""
    _, event.ref = _age_order(event)
    return HistoryView.around(event, routes=(), to=())
