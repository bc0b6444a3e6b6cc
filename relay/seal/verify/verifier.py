"""Checks the chain, then the objects that it lists, then the files that it does not."""

import asyncio
import contextlib
import hashlib
import sqlite3
from collections.abc import Callable, Iterator, Sequence

from relay.events.times import now_ms, parse_ms, rfc3339
from relay.seal import layout
from relay.seal.digest import Listing
from relay.seal.keys import PublicKey
from relay.seal.storage import Item, Storage, StorageError, UnreadableError
from relay.seal.verify.index import Index
from relay.seal.verify.period import Period
from relay.seal.verify.report import MOST_NAMED, Fault, Key, Report
from relay.seal.verify.unsealed import Unlisted
from relay.seal.verify.versions import find_restorable
from relay.seal.verify.walk import Walk

_AT_ONCE = 4
_CHAIN_SHARE = 0.1
"""Of the progress."""


def fault_of(one: Listing, size: int, sha256: str) -> tuple[Fault, str] | None:
    """`sha256` is that of the file's first `one.size` bytes."""
    if sha256 != one.sha256 or size < one.size:
        sizes = f": it has {size:,} bytes, not {one.size:,}" if size != one.size else ""
        return "object_changed", f"is not what was sealed{sizes}"
    if size > one.size:
        return "object_extended", f"has {size - one.size:,} bytes more than was sealed"
    return None


class Verifier:
    def __init__(
        self,
        storage: Storage,
        keys: Sequence[PublicKey],
        period: Period,
        head: str | None = None,
        advance: Callable[[float, int], None] = lambda fraction, events: None,
    ) -> None:
        """`head` is the expected one. `advance` hears of the progress."""
        self._storage, self._period, self._advance = storage, period, advance
        self._keys = list({key.fingerprint: key for key in keys}.values())
        self.report = Report(
            location=storage.location.encode(errors="backslashreplace").decode(),
            checked_at=rfc3339(now_ms()),
            since=rfc3339(period.since_ms) if period.since_ms else None,
            until=None if period.until_ms is None else rfc3339(period.until_ms),
            expected_head=head,
            keys=[Key(key.id, key.fingerprint) for key in self._keys],
        )
        self._read_bytes = 0
        self._faulty: dict[str, Listing] = {}

    async def run(self) -> None:
        """Fill in `report`. Raises StorageError if it cannot come to a verdict."""
        try:
            with contextlib.closing(Index()) as self._index:
                await self._check_all()
        except sqlite3.Error as error:
            raise StorageError(f"cannot keep a temporary list of the objects: {error}; set TMPDIR") from None
        report = self.report
        report.faults.sort(key=lambda finding: (not finding.name.startswith(layout.DIGESTS), finding.name))
        report.verified = not report.failures()

    async def _check_all(self) -> None:
        """The digests come first, so that an archive which is being written to shows no false fault."""
        await self._list_digests()
        walk = Walk(self._storage, self._keys, self._period, self._index, self.report)
        await walk.run(lambda fraction: self._advance(fraction * _CHAIN_SHARE, 0))
        if walk.newest:
            await self._check_files(walk)
        if self.report.failures():
            after = walk.before.number if walk.before else 0
            await find_restorable(self._storage, self._keys, self._faulty, after, self.report)

    async def _check_files(self, walk: Walk) -> None:
        wanted, total = self._index.wanted(), self._index.wanted_bytes() or 1
        try:
            async with asyncio.TaskGroup() as group:
                for _ in range(_AT_ONCE):
                    group.create_task(self._check_objects(wanted, total))
        except ExceptionGroup as errors:
            raise errors.exceptions[0] from None
        await self._explain_the_rest(walk)
        for one in self._index.absent():
            self._fault("object_missing", one, f"is missing; events in it: {one.events:,}")

    def _fault(self, kind: Fault, one: Listing, text: str) -> None:
        self.report.fault(kind, one.name, text)
        if len(self._faulty) < MOST_NAMED:
            self._faulty[one.name] = one

    async def _list_digests(self) -> None:
        async for item in self._storage.items(layout.DIGESTS):
            if number := layout.digest_number(item.name):
                self._index.add_digest(number, item.modified_ms)
            elif item.name.endswith("/.DS_Store"):
                self.report.not_sealed("other_file", item.name, "is no part of the archive")
            else:
                self.report.not_sealed(
                    "unexplained", item.name, "is in the folder of the digests, but is not named like one"
                )

    async def _check_objects(self, wanted: Iterator[Listing], total: float) -> None:
        for one in wanted:
            try:
                self._judge(one, await self._measure(one.name, one.size))
            except UnreadableError as error:
                self.report.fault("unreadable", one.name, str(error))
            self._read_bytes += one.size
            self._advance(_CHAIN_SHARE + (1 - _CHAIN_SHARE) * self._read_bytes / total, self.report.events)

    async def _measure(self, name: str, most: int) -> tuple[int, str] | None:
        """A file's size, and the hash of its first `most` bytes. No more is read, however large it is."""
        hashed = hashlib.sha256()
        size = await self._storage.copy(name, most, hashed.update)
        return None if size is None else (size, hashed.hexdigest())

    def _judge(self, one: Listing, measured: tuple[int, str] | None) -> None:
        report = self.report
        if measured is None:
            if one.written_ms is not None and self._period.has_outlived(one.name):
                report.let_go(
                    one.name, f"was sealed, but is of a day before --since; events in it: {one.events:,}"
                )
            elif one.written_ms is not None:
                self._index.add_absent(one)
            return
        size, sha256 = measured
        if fault := fault_of(one, size, sha256):
            self._fault(fault[0], one, fault[1])
        elif one.written_ms is None:
            text = (
                "was left by a crash or a failed write, or is being written; it is as a digest announced it"
            )
            report.not_sealed("crash", one.name, text)
        else:
            report.objects += 1
            report.events += one.events
            report.bytes += size

    async def _explain_the_rest(self, walk: Walk) -> None:
        last = walk.complete or walk.newest
        assert last is not None
        index = self._index
        unlisted = Unlisted(last, walk.older, index.digest_modified_ms, self._period)
        async for item in self._storage.items():
            if not item.name.startswith(layout.DIGESTS) and (
                unlisted.matters(item) or index.lacks_one_of(item.size)
            ):
                index.add_file(item)
        if walk.before:
            await self._consult_earlier_digests(walk, unlisted, walk.before.time_ms)
        began_ms = (self.report.first_digest == 1 and parse_ms(self.report.sealed_from)) or 0
        for item in index.unlisted():
            if origin := await self._moved_from(item):
                text = f"has been moved to {item.name.encode(errors='backslashreplace').decode()}"
                self.report.fault("object_moved", origin, text)
            elif unlisted.matters(item):
                kind, text = unlisted.explain(item)
                if kind == "unexplained" and item.modified_ms < began_ms:
                    text += f". If the seal was set later, give --since {rfc3339(began_ms)}"
                self.report.not_sealed(kind, item.name, text)

    async def _consult_earlier_digests(self, walk: Walk, unlisted: Unlisted, before_ms: int) -> None:
        """An old object looks new once it is copied or written again. Its digest knows better.

        Years of digests may lie there, so they are read only while some file could be in one.
        """

        def in_doubt(item: Item) -> bool:
            first_ms = layout.first_event_ms(item.name)
            return first_ms is not None and (first_ms <= before_ms or unlisted.explain(item)[0] != "newer")

        if any(map(in_doubt, self._index.unlisted())):
            async for found in walk.earlier():
                self._index.add_listed(found.listings)
                if found.head.number % 100 == 0 and not any(map(in_doubt, self._index.unlisted())):
                    return

    async def _moved_from(self, item: Item) -> str | None:
        with contextlib.suppress(UnreadableError):
            if self._index.lacks_one_of(item.size) and (
                measured := await self._measure(item.name, item.size)
            ):
                return self._index.take_absent(*measured)
        return None
