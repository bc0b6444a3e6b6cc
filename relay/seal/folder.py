"""An archive in a folder. Whoever can write there is not trusted, so no link below it is followed."""

import asyncio
import contextlib
import errno
import itertools
import os
import re
import stat
import time
import uuid
from collections.abc import AsyncIterator, Callable, Iterator
from pathlib import Path
from typing import TypeVar

from relay.files import make_private_folder, write_all
from relay.seal.layout import UNFINISHED
from relay.seal.storage import Item, Storage, StorageError, UnreadableError

_PIECE_BYTES = 1024 * 1024
_PAGE_ITEMS = 1000
_ABANDONED_SECONDS = 86400
_DRAFT = re.compile(re.escape(UNFINISHED) + "[0-9a-f]{32}")
_FOLDER = os.O_RDONLY | os.O_DIRECTORY

T = TypeVar("T")


class Folder(Storage):
    def __init__(self, path: Path) -> None:
        self._path, self.location = path, os.path.abspath(path)

    async def run(self, call: Callable[[], T]) -> T:
        """A command may block. A process that serves overrides this."""
        await asyncio.sleep(0)
        return call()

    async def items(self, folder: str = "") -> AsyncIterator[Item]:
        found = self._walk(folder)
        try:
            while page := await self.run(lambda: list(itertools.islice(found, _PAGE_ITEMS))):
                for item in page:
                    yield item
        except OSError as error:
            raise StorageError(f"cannot list {error.filename or self._path}: {error.strerror}") from None

    async def copy(self, name: str, most: int, take: Callable[[bytes], object]) -> int | None:
        try:
            return await self.run(lambda: self._copy(name, most, take))
        except FileNotFoundError:
            return None
        except OSError as error:
            is_link = error.errno in (errno.ELOOP, errno.ENOTDIR)
            cause = "it is a link, or lies behind a link or a file" if is_link else error.strerror
            raise UnreadableError(f"cannot read {name}: {cause}") from None

    async def create(self, name: str, data: bytes) -> bool:
        try:
            return await self.run(lambda: self.write(name, data, replace=False))
        except OSError as error:
            raise StorageError(f"cannot write {self._path / name}: {error.strerror}") from None

    def write(self, name: str, data: bytes, *, replace: bool) -> bool:
        """The name appears only once the content is on disk. Blocks, and raises OSError."""
        make_private_folder(self._path)
        draft, last = uuid.uuid4().hex, name.rpartition("/")[2]
        with self._folder_of(UNFINISHED, make=True) as drafts, self._folder_of(name, make=True) as target:
            descriptor = os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600, dir_fd=drafts)
            try:
                write_all(descriptor, data)
                os.fsync(descriptor)
                (os.rename if replace else os.link)(draft, last, src_dir_fd=drafts, dst_dir_fd=target)
            except FileExistsError:
                return False
            finally:
                os.close(descriptor)
                with contextlib.suppress(OSError):
                    os.unlink(draft, dir_fd=drafts)
            os.fsync(target)
        return True

    def sweep(self) -> None:
        """Delete the drafts that crashes have left. Blocks."""
        with contextlib.suppress(OSError), self._folder_of(UNFINISHED) as drafts:
            for name in os.listdir(drafts):
                with contextlib.suppress(OSError):
                    if os.lstat(name, dir_fd=drafts).st_mtime < time.time() - _ABANDONED_SECONDS:
                        os.unlink(name, dir_fd=drafts)

    @contextlib.contextmanager
    def _folder_of(self, name: str, *, make: bool = False) -> Iterator[int]:
        """A descriptor of the folder that holds `name`."""
        descriptor = os.open(self._path, _FOLDER)
        try:
            for part in name.split("/")[:-1]:
                if part in ("", ".", ".."):
                    raise OSError(errno.EINVAL, "the name leads out of the archive")
                if make:
                    with contextlib.suppress(FileExistsError):
                        os.mkdir(part, 0o700, dir_fd=descriptor)
                    os.fsync(descriptor)  # Also if it was there: its maker may have died before this.
                outer, descriptor = descriptor, os.open(part, _FOLDER | os.O_NOFOLLOW, dir_fd=descriptor)
                os.close(outer)
            yield descriptor
        finally:
            os.close(descriptor)

    def _copy(self, name: str, most: int, take: Callable[[bytes], object]) -> int:
        last = name.rpartition("/")[2]
        with self._folder_of(name) as folder:
            # Opening a device can have effects of its own, and opening a pipe would wait for ever.
            if not stat.S_ISREG(os.lstat(last, dir_fd=folder).st_mode):
                raise OSError(errno.EINVAL, "it is not a regular file")
            descriptor = os.open(last, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK, dir_fd=folder)
        try:
            while most > 0 and (piece := os.read(descriptor, min(most, _PIECE_BYTES))):
                take(piece)
                most -= len(piece)
            return os.fstat(descriptor).st_size
        finally:
            os.close(descriptor)

    def _walk(self, start: str) -> Iterator[Item]:
        folders = [] if start and (self._path / start).is_symlink() else [start]
        while folders:
            for entry in self._entries(folder := folders.pop()):
                name = folder + entry.name
                try:
                    status = entry.stat(follow_symlinks=False)
                except FileNotFoundError:
                    continue
                if stat.S_ISDIR(status.st_mode):
                    folders.append(f"{name}/")
                elif not _DRAFT.fullmatch(name):
                    yield Item(name, status.st_size, status.st_mtime_ns // 1_000_000)

    def _entries(self, folder: str) -> Iterator[os.DirEntry[str]]:
        try:
            with os.scandir(self._path / folder) as entries:
                yield from entries
        except (FileNotFoundError, NotADirectoryError):
            return
        except PermissionError:
            if folder != "lost+found/":  # Every disk of its own has one, and it is root's.
                raise
