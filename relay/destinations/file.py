"""A local file with one event a line."""

import contextlib
import errno
import fcntl
import os
import stat
import threading
from collections.abc import Sequence
from itertools import takewhile
from pathlib import Path

from relay.config import DestinationSettings
from relay.destinations.base import Destination, Record, ndjson
from relay.destinations.outcomes import DELIVERED, FailureKind, Outcome, Probe, Result
from relay.destinations.threads import in_turn
from relay.files import open_private, sync_folder, write_all


class FileSettings(DestinationSettings, kw_only=True, frozen=True):
    path: Path


class FileDestination(Destination[FileSettings]):
    """Opens the path anew for every batch, so rotation needs no signal."""

    Settings = FileSettings

    def __init__(self, name: str, settings: FileSettings) -> None:
        super().__init__(name, settings)
        self._one_writer = threading.Lock()
        self._unsynced: set[Path] = set()
        """Folders with a new name in them. They outlast a failed attempt, whose retry creates nothing."""

    async def send(self, records: Sequence[Record]) -> Result:
        try:
            await in_turn(self._one_writer, lambda: self._append(ndjson(records)))
        except OSError as error:
            reason = f"cannot write {self.settings.path}: {error.strerror}"
            return disk_failure(error, reason, "check 'path' and its permissions")
        return DELIVERED

    async def probe(self) -> Probe:
        path = self.settings.path
        nearest = next(place for place in (path, *path.parents) if os.path.exists(place))
        if nearest.is_dir() == (nearest == path) or not os.access(nearest, os.W_OK):
            return Probe("failed", f"cannot write {path}; check 'path' and its permissions")
        return Probe("ok", f"{path} can be written")

    def _append(self, data: bytes) -> None:
        path = self.settings.path
        missing = list(takewhile(lambda folder: not folder.is_dir(), path.parents))
        self._unsynced.update(folder.parent for folder in missing)
        path.parent.mkdir(parents=True, exist_ok=True)
        descriptor = open_private(path, os.O_RDWR | os.O_APPEND | os.O_CREAT)
        try:
            if not stat.S_ISREG(os.fstat(descriptor).st_mode):
                raise OSError(errno.EINVAL, "not a regular file, so it cannot be synced")
            fcntl.flock(descriptor, fcntl.LOCK_EX)  # Other workers may share the file.
            size = os.fstat(descriptor).st_size
            if size == 0:
                self._unsynced.add(path.parent)
            # A crash may have left half a line, which must not swallow the next event.
            torn = ends_in_half_a_line(descriptor, size)
            try:
                write_all(descriptor, b"\n" + data if torn else data)
                os.fsync(descriptor)
                for folder in sorted(self._unsynced, reverse=True):
                    sync_folder(folder)
                self._unsynced.clear()
            except OSError:
                with contextlib.suppress(OSError):
                    os.ftruncate(descriptor, min(size, os.fstat(descriptor).st_size))
                raise
        finally:
            os.close(descriptor)


def ends_in_half_a_line(descriptor: int, size: int) -> bool:
    return size > 0 and os.pread(descriptor, 1, size - 1) not in (b"\n", b"")


def disk_failure(error: OSError, reason: str, advice: str) -> Result:
    """`advice` is for an error that is not the disk's."""
    if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO):
        return Result(Outcome.RETRY, reason, "check the disk and its free space", sign=FailureKind.UNSEEN)
    return Result(Outcome.MISCONFIGURED, reason, advice, sign=FailureKind.UNSEEN)
