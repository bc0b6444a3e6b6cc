"""The segments of one lane. Everything here blocks, and runs on the spool's one thread."""

import contextlib
import errno
import os
from collections import deque
from collections.abc import Callable, Sequence
from pathlib import Path

from relay.events.times import now_ms
from relay.files import make_private_folder, sync_folder, write_all
from relay.spool import records
from relay.spool.folder_lock import is_named
from relay.spool.records import SpoolRecord
from relay.spool.segment import SUFFIX, Segment, id_of
from relay.store.core.packs import Entry

__all__ = ["SUFFIX", "Lane", "Segment"]

_PEEK_RECORDS = 2000


class Lane:
    def __init__(self, folder: Path, set_aside: Callable[[Segment, SpoolRecord], None]) -> None:
        self.folder = folder
        self._set_aside = set_aside
        self._segments: deque[Segment] = deque()
        self._writing: Segment | None = None
        self._peeked: tuple[Segment, list[tuple[int, int, int]]] | None = None
        """The end, count and age of each record of the last peek. Their bytes are not kept."""
        self._vanished: dict[str, int] = {}
        self._undeleted: list[Segment] = []
        self._aside: list[Segment] = []
        """These could not be read, or were passed over. They wait until `mend` gives them another try."""
        self._unreadable: dict[Segment, str] = {}
        self._unsaved: dict[Segment, str] = {}
        """Why these, which were deleted, exist only as open files."""
        # Plain numbers, so that the event loop may read them.
        self.size = self.count = self.oldest_ms = self.files = 0
        self.lost = self.saved = 0
        """Of `count`, since the start: what vanished, and what was written again after a deletion."""

    @property
    def readable(self) -> bool:
        return bool(self._segments)

    def append(self, entries: Sequence[Entry], segment_bytes: int) -> None:
        """Return once the entries are on disk, in a file with a name. FileNotFoundError asks for `mend`."""
        data = b"".join(records.encode(entry, now_ms()) for entry in entries)
        segment = self._writing or self._begin_segment()
        descriptor = segment.descriptor
        assert descriptor is not None
        if not segment.intact:
            raise _deleted()
        try:
            write_all(descriptor, data)
            os.fsync(descriptor)
            if not is_named(descriptor, segment.path):
                raise _deleted()
        except OSError:
            with contextlib.suppress(OSError):
                os.ftruncate(descriptor, segment.size)
            self.seal()
            raise
        count = sum(entry.count for entry in entries)
        segment.oldest_ms = segment.oldest_ms or entries[0].oldest_ms
        segment.size += len(data)
        segment.count += count
        self._account(len(data), count)
        if segment.size >= segment_bytes:
            self.seal()

    def adopt(self, segment: Segment) -> None:
        make_private_folder(self.folder)
        if segment.path.parent != self.folder:
            segment.path = segment.path.rename(self.folder / segment.path.name)
            sync_folder(self.folder)
        with contextlib.suppress(OSError):
            segment.open()
        self.lost -= min(self._vanished.pop(id_of(segment.path), 0), segment.count)
        self._segments.append(segment)
        self._account(segment.size, segment.count)

    def peek(self, most_bytes: int) -> list[SpoolRecord]:
        """The next intact records: at least one, unless nothing in the lane can be read."""
        while self._segments:
            segment = self._segments[0]
            if self._writing is segment:
                self.seal()
                continue
            try:
                segment.open()
                pieces = segment.next_pieces(most_bytes, _PEEK_RECORDS)
                if pieces and pieces[0].entry:
                    self._unreadable.pop(segment, None)
                    self._peeked = (
                        segment,
                        [(p.end, p.entry.count, p.entry.oldest_ms) for p in pieces if p.entry],
                    )
                    return pieces
                if pieces:
                    self._set_aside(segment, pieces[0])
            except OSError as error:
                if segment.intact:
                    segment.close()
                self._unreadable[segment] = error.strerror or str(error)
                self._aside.append(self._segments.popleft())
                continue
            self._pass(segment, pieces[0].end if pieces else segment.size, 0)
        return []

    def advance(self, pieces: int) -> None:
        """The first `pieces` of the last peek are safe elsewhere."""
        assert self._peeked
        (segment, peeked), self._peeked = self._peeked, None
        if segment in self._segments:
            segment.oldest_ms = peeked[min(pieces, len(peeked) - 1)][2]
            self._pass(segment, peeked[pieces - 1][0], sum(count for _, count, _ in peeked[:pieces]))

    def pass_over(self) -> None:
        assert self._peeked
        (segment, _), self._peeked = self._peeked, None
        if segment in self._segments:
            self._segments.remove(segment)
            self._aside.append(segment)

    def purged(self, purges: int) -> int:
        """How many records of the last peek were here before the purge mark rose to `purges`."""
        assert self._peeked
        segment, peeked = self._peeked
        return sum(end <= segment.covered for end, _, _ in peeked) if segment.purges < purges else 0

    def unstamped(self) -> list[tuple[Segment, int]]:
        return [(segment, segment.size) for segment in self._segments if segment.covered < segment.size]

    def stamp(self, sizes: Sequence[tuple[Segment, int]], purges: int) -> None:
        """`purges` was read after `unstamped` gave these sizes, so any later purge covers those bytes."""
        for segment, size in sizes:
            if segment.purges >= purges or segment.done >= segment.covered:
                segment.purges, segment.covered = max(segment.purges, purges), size
                segment.write_name()

    def seal(self) -> None:
        """End the segment being written. A file is never appended to after an error or a restart."""
        segment, self._writing = self._writing, None
        if segment and not segment.size:
            self._finish(segment)

    def mend(self) -> None:
        """Compare the segments with the disk: save those that were deleted but are open, count the rest."""
        if self._writing and not self._writing.intact:
            self.seal()
        self._segments.extend(self._aside)
        self._aside, self._unsaved = [], {}
        for segment in list(self._segments):
            try:
                self._mend(segment)
            except OSError as error:
                if segment.descriptor is not None:
                    self._unsaved[segment] = error.strerror or str(error)
        undeleted, self._undeleted = self._undeleted, []
        for segment in undeleted:
            self._delete(segment)

    def close_sealed(self, spare: int) -> int:
        """Leave `spare` segments open, besides those being read and written. Return what is left of it."""
        for segment in (*self._aside, *reversed(self._segments)):
            in_use = segment is self._writing or (self._peeked and segment is self._peeked[0])
            if segment.descriptor is not None and not in_use:
                if spare > 0:
                    spare -= 1
                elif segment.intact:
                    segment.close()
        return spare

    def troubles(self) -> dict[Path, str]:
        return {segment.path: cause for segment, cause in (self._unreadable | self._unsaved).items()}

    def paths(self) -> set[Path]:
        return {segment.path for segment in (*self._segments, *self._aside, *self._undeleted)}

    def close(self) -> None:
        self.seal()
        for segment in (*self._segments, *self._aside):
            segment.close()

    def _mend(self, segment: Segment) -> None:
        if segment.path.parent != self.folder and segment.path.exists():
            self._drop(segment)  # Another process has taken that folder, with this file.
            return
        try:
            size = segment.path.stat().st_size
        except (FileNotFoundError, NotADirectoryError):
            size = None
        if segment.descriptor is not None and not is_named(segment.descriptor, segment.path):
            if size == segment.size and segment.path.is_file():
                return  # A copy has taken its place.
            segment.save_in(self.folder)
            self.saved += segment.count
        elif size is None:
            self._vanished[id_of(segment.path)] = segment.count
            self.lost += segment.count
            self._drop(segment)
        elif size != segment.size:
            size, count = segment.size, segment.count
            segment.recount()
            self.lost += max(count - segment.count, 0)
            self._account(segment.size - size, segment.count - count)

    def _begin_segment(self) -> Segment:
        self._writing = Segment.create(self.folder)
        self._segments.append(self._writing)
        return self._writing

    def _pass(self, segment: Segment, end: int, count: int) -> None:
        count = min(count, segment.count)
        segment.done = end
        segment.count -= count
        self._account(0, -count)
        if end >= segment.size:
            self.lost += segment.count  # These were whole when they were counted.
            self._finish(segment)
        else:
            segment.write_name()

    def _finish(self, segment: Segment) -> None:
        self._drop(segment)
        self._delete(segment)

    def _delete(self, segment: Segment) -> None:
        try:
            segment.delete()
        except OSError:
            self._undeleted.append(segment)

    def _drop(self, segment: Segment) -> None:
        segment.close()
        self._segments.remove(segment)
        self._unreadable.pop(segment, None)
        self._account(-segment.size, -segment.count)

    def _account(self, size: int, count: int) -> None:
        self.size += size
        self.count += count
        self.files = len(self._segments) + len(self._aside)
        first = self._segments[0] if self._segments else next(iter(self._aside), None)
        self.oldest_ms = first.oldest_ms if first else 0


def _deleted() -> OSError:
    return FileNotFoundError(errno.ENOENT, "its files keep being deleted")
