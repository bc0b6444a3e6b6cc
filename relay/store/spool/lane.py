"""The segments of one lane. Everything here blocks, and runs on the spool's one thread."""

import contextlib
import os
import secrets
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from relay.events.times import now_ms
from relay.store.disk import make_private_folder, open_private, sync_folder, write_all
from relay.store.packs import Entry
from relay.store.spool import records
from relay.store.spool.records import Piece

SUFFIX = ".spool"


@dataclass
class Segment:
    path: Path
    size: int = 0
    count: int = 0
    oldest_ms: int = 0

    @property
    def done(self) -> int:
        """Progress is kept in the file's name, which takes no space on a full disk."""
        text = self.path.stem.rpartition(".")[2]
        return int(text) if text.isdecimal() else 0

    def pieces(self) -> list[Piece]:
        return list(records.read(self.path.read_bytes(), self.done))

    @classmethod
    def survey(cls, path: Path) -> "Segment":
        segment = cls(path, path.stat().st_size)
        entries = [piece.entry for piece in segment.pieces() if piece.entry]
        segment.count = sum(entry.count for entry in entries)
        segment.oldest_ms = min((entry.oldest_ms for entry in entries), default=now_ms())
        return segment


class Lane:
    def __init__(self, folder: Path, set_aside: Callable[[Path, Piece], None]) -> None:
        self._folder = folder
        self._set_aside = set_aside
        self._segments: deque[Segment] = deque()
        self._writing: tuple[Segment, int] | None = None
        self._unread: deque[Piece] = deque()
        """What is left of the first segment, once it has been opened."""
        # Plain numbers, so that the event loop may read them.
        self.size = self.count = self.oldest_ms = self.files = 0

    def append(self, entries: Sequence[Entry], segment_bytes: int) -> None:
        """Return once the entries are on disk."""
        data = b"".join(records.encode(entry, now_ms()) for entry in entries)
        segment, descriptor = self._writing or self._begin_segment()
        try:
            write_all(descriptor, data)
            os.fsync(descriptor)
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
        make_private_folder(self._folder)
        if segment.path.parent != self._folder:
            segment.path = segment.path.rename(self._folder / segment.path.name)
            sync_folder(self._folder)
        self._segments.append(segment)
        self._account(segment.size, segment.count)

    def peek(self, most_bytes: int) -> list[Piece]:
        """The next intact records: at least one, unless the lane is empty."""
        while self._segments:
            segment = self._segments[0]
            if not self._unread:
                if self._writing and self._writing[0] is segment:
                    self.seal()
                    continue
                with contextlib.suppress(FileNotFoundError):
                    self._unread.extend(segment.pieces())
            if self._unread and self._unread[0].entry:
                return self._intact(most_bytes)
            if self._unread:
                self._set_aside(segment.path, self._unread[0])
            self.advance(min(len(self._unread), 1))
        return []

    def advance(self, pieces: int) -> None:
        """The first `pieces` of the last peek are safe elsewhere."""
        segment = self._segments[0]
        passed = [self._unread.popleft() for _ in range(pieces)]
        if not self._unread:
            self._segments.popleft()
            self._account(-segment.size, -segment.count)
            segment.path.unlink(missing_ok=True)
            return
        count = sum(piece.entry.count for piece in passed if piece.entry)
        segment.count -= count
        if following := self._unread[0].entry:
            segment.oldest_ms = following.oldest_ms
        self._account(0, -count)
        with contextlib.suppress(OSError):  # Lost progress costs repeats, never events.
            name = segment.path.name.partition(".")[0]
            segment.path = segment.path.rename(self._folder / f"{name}.{passed[-1].end}{SUFFIX}")

    def seal(self) -> None:
        """Close the segment being written. A file is never appended to after an error or a restart."""
        if self._writing:
            (segment, descriptor), self._writing = self._writing, None
            os.close(descriptor)
            if not segment.size:
                self._segments.remove(segment)
                segment.path.unlink(missing_ok=True)
                self._account(0, 0)

    def _begin_segment(self) -> tuple[Segment, int]:
        make_private_folder(self._folder)
        segment = Segment(self._folder / f"{now_ms()}-{secrets.token_hex(4)}.0{SUFFIX}")
        descriptor = open_private(segment.path, os.O_WRONLY | os.O_CREAT | os.O_EXCL | os.O_APPEND)
        self._segments.append(segment)
        self._writing = segment, descriptor
        try:
            sync_folder(self._folder)
        except OSError:
            self.seal()
            raise
        return self._writing

    def _intact(self, most_bytes: int) -> list[Piece]:
        pieces: list[Piece] = []
        for piece in self._unread:
            if piece.entry is None or (pieces and piece.end - pieces[0].start > most_bytes):
                break
            pieces.append(piece)
        return pieces

    def _account(self, size: int, count: int) -> None:
        self.size += size
        self.count += count
        self.files = len(self._segments)
        self.oldest_ms = self._segments[0].oldest_ms if self._segments else 0
