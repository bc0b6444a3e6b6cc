"""Writes and reads the backup's file. All of it blocks.

`relay-backup 1` and a newline | the head and the records, each behind its length (4) | `END` | SHA-256
"""

import contextlib
import errno
import hashlib
import os
import re
import secrets
import stat
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO

import msgspec

from relay.backup import BackupError
from relay.backup.records import BackupHeader, Contents, Record
from relay.files import open_private, sync_folder

VERSION = 1
_FIRST_LINE = re.compile(rb"relay-backup ([1-9][0-9]{0,5})\n")
_END = b"\0\0\0\0END"
_TAIL_BYTES = len(_END) + hashlib.sha256().digest_size
_CHUNK_BYTES = 1024 * 1024
_SYNC_BYTES = 16 * _CHUNK_BYTES
"""One sync of a whole backup could hold up the server's own, on the same disk."""
_RECORD: msgspec.msgpack.Decoder[Record] = msgspec.msgpack.Decoder(Record)


class BackupWriter:
    """The file gets its name only in `finish`. Where Linux allows it, a kill leaves nothing at all."""

    def __init__(self, path: Path, *, replace: bool, before_writing: Callable[[int], None]) -> None:
        """`before_writing` gets the size that the file is about to have, and may raise."""
        self._path, self._replace, self._before_writing = path, replace, before_writing
        self._check_the_name()
        self._draft = path.with_name(f".relay-backup-{secrets.token_hex(4)}.partial")
        self._nameless = _open_nameless(path.parent)
        descriptor = self._nameless or open_private(self._draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL)
        self._file = os.fdopen(descriptor, "wb", _CHUNK_BYTES)
        self._hash = hashlib.sha256()
        self.size = self._synced = 0
        self._write(b"relay-backup %d\n" % VERSION)

    def add(self, item: BackupHeader | Record) -> None:
        data = msgspec.msgpack.encode(item)
        self._write(len(data).to_bytes(4) + data)

    def finish(self) -> None:
        self._write(_END)
        self._write(self._hash.digest())
        self._sync()
        if self._nameless:
            _name(self._nameless, self._draft)
        self._check_the_name()
        if self._replace or not _link(self._draft, self._path):
            self._draft.replace(self._path)
        self._draft.unlink(missing_ok=True)
        sync_folder(self._path.parent)

    def close(self) -> None:
        with contextlib.suppress(OSError):
            self._file.close()
        self._draft.unlink(missing_ok=True)

    def _check_the_name(self) -> None:
        if os.path.lexists(self._path):
            if not stat.S_ISREG(self._path.lstat().st_mode):
                raise BackupError(f"{self._path} is not a regular file: name a new file")
            if not self._replace:
                raise BackupError(f"{self._path} exists: name another file, or pass --force to replace it")

    def _write(self, data: bytes) -> None:
        self._before_writing(self.size + len(data))
        self._hash.update(data)
        self.size += self._file.write(data)
        if self.size - self._synced > _SYNC_BYTES:
            self._sync()

    def _sync(self) -> None:
        self._file.flush()
        os.fsync(self._file.fileno())
        self._synced = self.size


def _open_nameless(folder: Path) -> int | None:
    if hasattr(os, "O_TMPFILE") and os.path.isdir("/proc/self/fd"):
        with contextlib.suppress(OSError):
            return open_private(folder, os.O_WRONLY | os.O_TMPFILE)
    return None


def _name(descriptor: int, path: Path) -> None:
    """Only with a folder's descriptor does `link` follow the entry in /proc."""
    folder = os.open("/proc/self/fd", os.O_RDONLY | os.O_DIRECTORY)
    try:
        os.link(str(descriptor), path, src_dir_fd=folder)
    finally:
        os.close(folder)


def _link(draft: Path, path: Path) -> bool:
    """Unlike a rename, this never replaces a file. False on a file system without links."""
    try:
        os.link(draft, path)
    except OSError as error:
        if error.errno == errno.EEXIST:
            raise
        return False
    return True


class Backup:
    """A file that has been checked from its first byte to its last."""

    def __init__(self, path: Path) -> None:
        """Raises BackupError, OSError."""
        self.path = path
        if not stat.S_ISREG(path.stat().st_mode):
            raise BackupError(f"{path} is not a regular file")
        self._file: BinaryIO = path.open("rb", _CHUNK_BYTES)
        try:
            self._check()
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._file.close()

    def records(self) -> Iterator[Record]:
        """Raises BackupError, at the latest after the last, if the file has changed since it was checked."""
        frames = self._frames()
        try:
            next(frames, None)
            yield from map(_RECORD.decode, frames)
        except ValueError as error:
            raise self._unreadable(error) from None

    def _check(self) -> None:
        first = _FIRST_LINE.fullmatch(self._file.readline(32))
        if not first:
            empty = "" if self._file.tell() else "is empty, and so "
            raise BackupError(f"{self.path} {empty}is not a file that `relay backup` wrote")
        if int(first[1]) > VERSION:
            raise BackupError(
                f"{self.path} has format version {int(first[1])}, and this release reads only version "
                f"{VERSION}: restore it with the release that wrote it, or a later one"
            )
        self._start, self._end = first.end(), self._file.seek(0, os.SEEK_END) - _TAIL_BYTES
        self._file.seek(max(self._end, 0))
        end, self._checksum = self._file.read(len(_END)), self._file.read()
        if end != _END:
            raise BackupError(f"{self.path} is cut short, or its end is damaged: copy it again")
        self._file.seek(0)
        found = hashlib.sha256()
        for at in range(0, self._end, _CHUNK_BYTES):
            found.update(self._file.read(min(_CHUNK_BYTES, self._end - at)))
        found.update(_END)
        if found.digest() != self._checksum:
            raise BackupError(f"{self.path} is damaged: it does not match its checksum. Use another copy")
        self.contents = Contents()
        try:
            self.head = msgspec.msgpack.decode(next(self._frames(), b""), type=BackupHeader)
            for record in self.records():
                self.contents.add(record)
        except ValueError as error:
            raise self._unreadable(error) from None

    def _frames(self) -> Iterator[bytes]:
        self._file.seek(0)
        found, at = hashlib.sha256(self._file.read(self._start)), self._start
        while at < self._end:
            length = self._file.read(4)
            if (at := at + 4 + int.from_bytes(length)) > self._end:
                raise ValueError("a record runs past the end")
            data = self._file.read(int.from_bytes(length))
            found.update(length)
            found.update(data)
            yield data
        found.update(_END)
        if found.digest() != self._checksum:
            raise BackupError(f"{self.path} has changed while it was read")

    def _unreadable(self, error: ValueError) -> BackupError:
        return BackupError(f"{self.path} holds something that no backup holds: {str(error)[:200]}")
