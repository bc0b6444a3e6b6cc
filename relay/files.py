"""The few steps that make a write to disk whole, private and lasting. All of them block."""

import fcntl
import os
import select
from pathlib import Path


def write_all(descriptor: int, data: bytes) -> None:
    rest = memoryview(data)
    while rest:
        try:
            rest = rest[os.write(descriptor, rest) :]
        except BlockingIOError:
            select.select([], [descriptor], [])


def sync_folder(folder: Path) -> None:
    """Make the names in `folder` survive a power cut."""
    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def make_private_folder(folder: Path) -> None:
    """Create `folder` and its missing parents, for the owner alone."""
    if not folder.is_dir():
        make_private_folder(folder.parent)
        folder.mkdir(mode=0o700, exist_ok=True)
        sync_folder(folder.parent)


def open_private(path: str | Path, flags: int) -> int:
    """A file that this creates is for the owner alone. It also serves as the `opener` of `open`."""
    return os.open(path, flags, 0o600)


def overwrite(path: Path, data: bytes) -> None:
    """In place, padded with spaces. That works on a full disk, and leaves no empty file after a power cut."""
    descriptor = open_private(path, os.O_WRONLY | os.O_CREAT)
    try:
        os.pwrite(descriptor, data.ljust(os.fstat(descriptor).st_size), 0)
    finally:
        os.close(descriptor)


def try_lock(path: Path) -> int | None:
    """Lock `path` until the returned descriptor is closed or its process dies. None if it is held."""
    descriptor = open_private(path, os.O_RDWR | os.O_CREAT)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(descriptor)
        return None
    return descriptor
