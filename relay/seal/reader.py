"""Hands out the objects of some days, each only after it has been checked against the chain.

An object holds the events of one UTC day and is filed under that day, however late it was written. So a
period is read from its own days' folders, while any later digest may list one of its objects.
"""

import asyncio
import contextlib
import hashlib
import io
import itertools
import sqlite3
import tempfile
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable, Iterable, Sequence
from functools import lru_cache
from typing import IO, NamedTuple

from relay.events.times import now_ms, parse_ms, rfc3339
from relay.seal import layout
from relay.seal.digest import MOST_BYTES, Digest, Listing, sha256_of
from relay.seal.folder import Folder
from relay.seal.keys import PublicKey
from relay.seal.storage import Item, Storage, StorageError, UnreadableError
from relay.seal.verify.index import Index
from relay.seal.verify.period import Period
from relay.seal.verify.report import Key, Report
from relay.seal.verify.unsealed import Unlisted
from relay.seal.verify.verifier import fault_of
from relay.seal.verify.walk import Walk
from relay.store.seals import Head

_AT_ONCE, _LISTED_AT_ONCE = 8, 1000
_IN_MEMORY_BYTES = 2 * 1024 * 1024
_LONGEST_LISTED_BY_MONTH_MS = 1000 * layout.DAY_MS
_CHAIN_SHARE = 0.1
"""Of the progress."""

Announced = Callable[[str], Awaitable[tuple[Head, Sequence[Listing]] | None]]
"""From an archive's location, its relay's head and what waits for the next digest. None if not known."""


class Opened(NamedTuple):
    listing: Listing
    """Without a hash if nothing lists the object."""
    sealed: bool
    content: IO[bytes]
    """A private copy of the bytes that were checked. It lasts until the next object is asked for."""


class Reader:
    """Without `keys`, digests are believed whoever signed them. That shows damage, but not a forgery."""

    def __init__(
        self,
        storage: Storage,
        since_ms: int,
        until_ms: int,
        keys: Sequence[PublicKey] = (),
        *,
        head: str | None = None,
        only: str = "",
        announced: Announced | None = None,
    ) -> None:
        """It leaves out what was sealed after `head`, and the names that do not begin with `only`."""
        self._storage, self._keys, self._only, self._announced = storage, keys, only, announced
        self._days = _Days(since_ms - since_ms % layout.DAY_MS, until_ms)
        self.report = Report(
            location=storage.location,
            checked_at="",
            since=None,
            until=None,
            expected_head=head,
            keys=[Key(key.id, key.fingerprint) for key in keys],
        )
        self.sealed = self.found_any = self._relay_is_known = False
        self.takes_late = False
        """Whether a chain that still grows may have unsealed objects among old events, from a backfill."""
        self.nested: set[str] = set()
        """The folders in it that are sealed archives of their own. Those are not read."""
        self.fraction = 0.0
        self.unsealed = 0
        """How many objects were handed out that no digest seals."""
        self.sealed_until_ms = 0
        """The time of the head."""

    @property
    def notes(self) -> list[str]:
        """What is in doubt without being a fault."""
        notes = []
        if self.sealed and self.unsealed:
            doubt = "" if self._relay_is_known else ", so nothing shows that the relay wrote what is there"
            objects = "1 object" if self.unsealed == 1 else f"{self.unsealed:,} objects"
            notes.append(f"no digest seals {objects} yet{doubt}")
        if 0 < self.sealed_until_ms < min(self._days.until_ms or 0, now_ms() - layout.DAY_MS):
            notes.append(f"the chain ends at {rfc3339(self.sealed_until_ms)}, so later events may be missing")
        return notes

    @property
    def faults(self) -> list[str]:
        """Why the days may have had other events than were handed out."""
        planted = [one for one in self.report.unsealed if one.kind == "unexplained"]
        return [f"{one.name} {one.text}" for one in (*self.report.faults, *planted)]

    async def objects(self, *, backwards: bool = False) -> AsyncGenerator[Opened, None]:
        """In the order of their names, and so of their days. Raises StorageError."""
        try:
            with contextlib.closing(Index()) as self._index:
                await self._plan()
                wanted, total = self._index.wanted(backwards=backwards), self._index.wanted_bytes() or 1
                while some := list(itertools.islice(wanted, _AT_ONCE)):
                    with contextlib.ExitStack() as stack:
                        files = [stack.enter_context(_room_for(one.size)) for one in some]
                        for one, file, sound in zip(some, files, await self._fetch(some, files), strict=True):
                            self.fraction += (1 - _CHAIN_SHARE) * one.size / total
                            if sound:
                                self.unsealed += not one.written_ms
                                yield Opened(one, bool(one.written_ms), file)
        except (sqlite3.Error, OSError) as error:
            raise StorageError(f"cannot write a temporary file: {error}; set TMPDIR") from None

    async def _plan(self) -> None:
        """The files come first, then Redis, then the digests. So one of those two knows each true object."""
        index, storage = self._index, self._storage
        async for item in self._items():
            if layout.is_a_digest(item.name):
                self.nested.add(item.name.rpartition(layout.DIGESTS)[0])
            self.found_any = self.found_any or item.name.endswith(layout.SUFFIX)
            if self._is_asked_for(item.name):
                index.add_file(item)
        announced = await self._announced(storage.location) if self._announced else None
        async for item in storage.items(layout.DIGESTS):
            if number := layout.digest_number(item.name):
                index.add_digest(number, item.modified_ms)
        self.sealed = bool(index.highest_digest() or (self._keys and not self.nested))
        if not self.sealed:
            own = (one for one in index.unlisted() if not one.name.startswith(tuple(self.nested)))
            while some := list(itertools.islice(own, _LISTED_AT_ONCE)):
                for one in (one for one in some if one.name.endswith(layout.SUFFIX)):
                    if self._keys:
                        self.report.not_sealed("unexplained", one.name, "is in no digest")
                    else:
                        index.add_wanted([_unlisted(one)])
                await asyncio.sleep(0)
            return
        self.found_any, self.nested = True, set()
        walk = _Chain(storage, self._keys, self._days, index, self.report)
        walk.is_asked_for = self._is_asked_for
        await walk.run(lambda fraction: setattr(self, "fraction", fraction * _CHAIN_SHARE))
        self.sealed_until_ms = walk.head_time_ms
        if announced:
            await self._compare_with_the_relay(*announced)
        if last := walk.complete or walk.newest:
            await self._sort_out(walk, Unlisted(last, walk.older, index.digest_modified_ms, Period()))

    async def _compare_with_the_relay(self, head: Head, waiting: Sequence[Listing]) -> None:
        self._relay_is_known, name = True, layout.digest_name(head.number)
        if sha256_of(await self._storage.read(name, MOST_BYTES) or b"") != head.sha256:
            self.report.fault(
                "other_head", name, "is the head that the relay remembers, but is gone or changed"
            )
        # With the time 0, an object that was written must be there, but does not count as sealed.
        self._want(one._replace(written_ms=0) if one.written_ms else one for one in waiting)

    async def _sort_out(self, walk: Walk, unlisted: Unlisted) -> None:
        """The files that no digest since the first day lists."""
        takes_late = self.takes_late and self.sealed_until_ms > now_ms() - layout.DAY_MS

        def explain(item: Item) -> tuple[str, str]:
            kind, text = unlisted.explain(item)
            if kind == "newer" and self._relay_is_known:
                return "unexplained", "is in no digest, and the relay has not written it"
            if kind == "newer" and unlisted.is_backdated(item) and not takes_late:
                late = "If the relay has only just written it, try again after the next digest"
                return (
                    "unexplained",
                    f"is in no digest, although its events are older than the last one. {late}",
                )
            return kind, text

        def in_doubt() -> bool:
            return any(explain(item)[0] == "unexplained" for item in self._index.unlisted())

        # An event from a clock that is ahead was sealed before its day began.
        if in_doubt():
            link = walk.before
            async for found in walk.earlier():
                if link is None or link.sha256 != found.head.sha256:
                    break
                link = found.previous
                self._want(found.listings)
                if not in_doubt():
                    break
        for item in self._index.unlisted():
            kind, text = explain(item)
            if kind == "newer":
                self._index.add_wanted([_unlisted(item)])
            elif kind == "unexplained":
                self.report.not_sealed("unexplained", item.name, text)

    def _want(self, listings: Iterable[Listing]) -> None:
        asked_for = [one for one in listings if self._is_asked_for(one.name)]
        self._index.add_listed(asked_for)
        self._index.add_wanted(asked_for)

    def _is_asked_for(self, name: str) -> bool:
        """A file that is in no day's folder belongs to every period."""
        day = _day_of_folder(name.rpartition("/")[0])
        return name.startswith(self._only) and (day is None or self._days.overlaps(day))

    async def _items(self) -> AsyncIterator[Item]:
        """Under a seal, only the folders of the period's months are listed."""
        since_ms, until_ms = self._days.since_ms, self._days.until_ms or 0
        folders = [self._only[: self._only.rfind("/") + 1]]
        if not self._only and until_ms - since_ms < _LONGEST_LISTED_BY_MONTH_MS and await self._has_digests():
            days = range(since_ms, until_ms + 1, layout.DAY_MS)
            folders = sorted({rfc3339(day)[:8].replace("-", "/") for day in days})
        for folder in folders:
            async for item in self._storage.items(folder):
                if not item.name.startswith(layout.DIGESTS):
                    yield item

    async def _has_digests(self) -> bool:
        return await anext(self._storage.items(layout.DIGESTS), None) is not None

    async def _fetch(self, some: Sequence[Listing], files: Sequence[IO[bytes]]) -> list[bool]:
        if isinstance(self._storage, Folder):  # It has no latency that would pay for the tasks.
            return [await self._copy(*pair) for pair in zip(some, files, strict=True)]
        try:
            async with asyncio.TaskGroup() as group:
                tasks = [group.create_task(self._copy(*pair)) for pair in zip(some, files, strict=True)]
        except ExceptionGroup as errors:
            raise errors.exceptions[0] from None
        return [task.result() for task in tasks]

    async def _copy(self, one: Listing, file: IO[bytes]) -> bool:
        hashed = hashlib.sha256()

        def take(piece: bytes) -> None:
            hashed.update(piece)
            file.write(piece)

        try:
            size = await self._storage.copy(one.name, one.size, take)
        except UnreadableError as error:
            self.report.fault("unreadable", one.name, str(error))
            return False
        if size is None:
            if one.written_ms is not None:
                self.report.fault("object_missing", one.name, f"is missing; events in it: {one.events:,}")
            elif not one.sha256:
                self.report.fault("object_missing", one.name, "was deleted while the archive was read")
            return False
        if one.sha256 and (fault := fault_of(one, size, hashed.hexdigest())):
            self.report.fault(fault[0], one.name, fault[1])
            return False
        file.seek(0)
        return True


class _Days(Period):
    def overlaps(self, day: range) -> bool:
        return day.stop > self.since_ms and day.start <= (self.until_ms or 0)


class _Chain(Walk):
    is_asked_for: Callable[[str], bool]
    head_time_ms = 0

    def _trusts(self, signers: Sequence[PublicKey]) -> bool:
        return bool(signers) or not self._keys

    def _wanted(self, found: Digest, later: Digest | None) -> list[Listing]:
        if self._report.expected_head and not self._anchor:
            for key in self._report.keys:  # What comes after the head leaves no trace in an export.
                key.digests = 0
            return []
        self.head_time_ms = self.head_time_ms or found.head.time_ms
        if later and not later.follows(found.head):
            return []
        return [one for one in found.listings if self.is_asked_for(one.name)]

    def _check_the_reach(self) -> None:
        """Nothing that is read is the worse for a chain that ends early. `sealed_until_ms` tells of it."""

    def _compare_heads(self) -> None:
        if self._anchor is None:
            super()._compare_heads()


@lru_cache(maxsize=64)
def _day_of_folder(folder: str) -> range | None:
    start_ms = parse_ms("-".join(folder.split("/")[-3:])) if folder[-3:-2] == "/" else None
    return None if start_ms is None else range(start_ms, start_ms + layout.DAY_MS)


def _unlisted(item: Item) -> Listing:
    return Listing(item.name, "", item.size, 0)


def _room_for(size: int) -> IO[bytes]:
    return io.BytesIO() if size <= _IN_MEMORY_BYTES else tempfile.TemporaryFile()
