"""One file of a lane. Everything here blocks.

Its name is `<id>[~<purges>~<covered>].<done>.spool`. A name takes no space on a full disk, and losing a
change to it costs repeats, never events.
"""

import contextlib
import errno
import os
import re
import secrets
import stat
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from relay.events.times import now_ms
from relay.files import make_private_folder, open_private, sync_folder, write_all
from relay.spool import records
from relay.spool.folder_lock import is_named
from relay.spool.records import SpoolRecord

SUFFIX = ".spool"
_STAMP = re.compile(r"~(\d+)~(\d+)\.")
_COPY_BYTES = 1024 * 1024


@dataclass(eq=False)
class Segment:
    path: Path
    size: int = 0
    count: int = 0
    oldest_ms: int = 0
    descriptor: int | None = None
    """While it is open, its bytes outlive its name."""

    def __post_init__(self) -> None:
        text, stamp = self.path.stem.rpartition(".")[2], _STAMP.search(self.path.name)
        self.done = int(text) if text.isdecimal() else 0
        """This many of its bytes are safe elsewhere."""
        self.purges, self.covered = map(int, stamp.groups()) if stamp else (0, 0)
        """The first `covered` bytes were here when the destination's purge mark was `purges`."""

    @classmethod
    def create(cls, folder: Path) -> "Segment":
        make_private_folder(folder)
        segment = cls(folder / f"{now_ms()}-{secrets.token_hex(4)}.0{SUFFIX}")
        segment.descriptor = open_private(segment.path, os.O_RDWR | os.O_CREAT | os.O_EXCL | os.O_APPEND)
        try:
            sync_folder(folder)
        except OSError:
            segment.delete()
            raise
        return segment

    @classmethod
    def survey(cls, path: Path) -> "Segment":
        segment = cls(path)
        segment.recount()
        return segment

    @property
    def intact(self) -> bool:
        """Whether it is open, has its name, and has the size that we gave it."""
        with contextlib.suppress(OSError):
            if self.descriptor is not None and is_named(self.descriptor, self.path):
                return os.fstat(self.descriptor).st_size == self.size
        return False

    def recount(self) -> None:
        with self._opened() as descriptor:
            size = os.fstat(descriptor).st_size
        entries = [piece.entry for piece in self.pieces() if piece.entry]
        self.size, self.count = size, sum(entry.count for entry in entries)
        self.oldest_ms = min((entry.oldest_ms for entry in entries), default=now_ms())

    def read(self, start: int, length: int) -> bytes:
        with self._opened() as descriptor:
            length, parts = min(length, os.fstat(descriptor).st_size - start), []
            while length > 0 and (part := os.pread(descriptor, length, start)):
                parts.append(part)
                start, length = start + len(part), length - len(part)
        return b"".join(parts)

    def pieces(self) -> list[SpoolRecord]:
        """All that is not done."""
        return list(self._pieces(self.read(self.done, 1 << 62)))

    def next_pieces(self, most_bytes: int, most_records: int) -> list[SpoolRecord]:
        """Intact records within these limits but at least one, or one damaged piece, or nothing."""
        first = records.length(self.read(self.done, records.HEADER_BYTES))
        pieces: list[SpoolRecord] = []
        for piece in self._pieces(self.read(self.done, max(first, most_bytes))):
            if piece.entry is None or len(pieces) == most_records:
                break
            pieces.append(piece)
        return pieces or self.pieces()[:1]

    def write_name(self) -> None:
        stamp = f"~{self.purges}~{self.covered}" if self.covered else ""
        with contextlib.suppress(OSError):
            self.path = self.path.rename(
                self.path.with_name(f"{id_of(self.path)}{stamp}.{self.done}{SUFFIX}")
            )

    def save_in(self, folder: Path) -> None:
        """Copy it from its descriptor to a new file, which it is from now on."""
        copy = Segment.create(folder)
        assert copy.descriptor is not None
        try:
            for start in range(0, self.size, _COPY_BYTES):
                write_all(copy.descriptor, self.read(start, _COPY_BYTES))
            os.fsync(copy.descriptor)
        except OSError:
            copy.delete()
            raise
        self.close()
        self.path, self.descriptor = copy.path, copy.descriptor
        self.write_name()

    def open(self) -> None:
        if self.descriptor is None:
            self.descriptor = _open(self.path)

    def close(self) -> None:
        descriptor, self.descriptor = self.descriptor, None
        if descriptor is not None:
            with contextlib.suppress(OSError):
                os.close(descriptor)

    def delete(self) -> None:
        self.close()
        self.path.unlink(missing_ok=True)

    def _pieces(self, data: bytes) -> Iterator[SpoolRecord]:
        for start, end, entry, written_ms in records.read(data):
            yield SpoolRecord(self.done + start, self.done + end, entry, written_ms)

    @contextlib.contextmanager
    def _opened(self) -> Iterator[int]:
        if self.descriptor is not None:
            yield self.descriptor
            return
        descriptor = _open(self.path)
        try:
            yield descriptor
        finally:
            os.close(descriptor)


def id_of(path: Path) -> str:
    """The part of a segment's name that stays."""
    return path.name.partition(".")[0].partition("~")[0]


def _open(path: Path) -> int:
    descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
    if not stat.S_ISREG(os.fstat(descriptor).st_mode):
        os.close(descriptor)
        raise OSError(errno.EINVAL, "Not a regular file", str(path))
    return descriptor
