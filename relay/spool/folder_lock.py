"""A process's hold on one folder of the spool. Everything here blocks."""

import contextlib
import fcntl
import itertools
import os
from pathlib import Path

from relay.files import make_private_folder, try_lock

_NAME_BYTES = 300


class FolderLock:
    """Locks the folder itself as well as its `lock`, so that deleting that file lets nobody else in."""

    def __init__(self, folder: Path, directory: int, lock: int) -> None:
        self.folder, self._directory, self._lock = folder, directory, lock

    @classmethod
    def on(cls, folder: Path) -> "FolderLock | None":
        """None if another process holds it."""
        with contextlib.ExitStack() as undo:
            directory = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
            undo.callback(os.close, directory)
            try:
                fcntl.flock(directory, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                return None
            except OSError:
                pass  # A network file system may lock only files.
            if (lock := try_lock(folder / "lock")) is None:
                return None
            undo.pop_all()
        return cls(folder, directory, lock)

    @classmethod
    def first_free(cls, root: Path) -> "FolderLock":
        numbers = itertools.count()
        while True:
            folder = root / str(next(numbers))
            make_private_folder(folder)
            if claim := cls.on(folder):
                return claim

    @property
    def intact(self) -> bool:
        return is_named(self._lock, self.folder / "lock")

    def renewed(self) -> "FolderLock":
        """What replaces a claim that is not intact: on the same folder, unless another process has it."""
        if is_named(self._directory, self.folder) and (lock := try_lock(self.folder / "lock")) is not None:
            os.close(self._lock)
            return FolderLock(self.folder, self._directory, lock)
        make_private_folder(self.folder)
        claim = FolderLock.on(self.folder) or FolderLock.first_free(self.folder.parent)
        self.close()
        return claim

    def read_name(self) -> str:
        return os.pread(self._lock, _NAME_BYTES, 0).decode(errors="replace").strip()

    def write_name(self, name: str) -> None:
        with contextlib.suppress(OSError):  # The disk may be full.
            os.pwrite(self._lock, name.encode().ljust(_NAME_BYTES), 0)

    def close(self) -> None:
        os.close(self._lock)
        os.close(self._directory)


def is_named(descriptor: int, path: Path) -> bool:
    """Whether `path` still leads to this open file."""
    try:
        return os.path.samestat(os.fstat(descriptor), path.stat())
    except (FileNotFoundError, NotADirectoryError):
        return False
