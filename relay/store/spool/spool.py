"""One process's spool: its folder, its lanes and their shares."""

import asyncio
import contextlib
import itertools
import os
import secrets
import shutil
import socket
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

from relay import metrics
from relay.config import Config
from relay.logs import Throttle, log
from relay.store import keys
from relay.store.disk import make_private_folder, open_private, sync_folder, try_lock, write_all
from relay.store.packs import Entry
from relay.store.registry import SpoolLane
from relay.store.spool.lane import SUFFIX, Lane, Segment
from relay.store.spool.records import Piece

_SEGMENT_BYTES = 4 * 1024 * 1024
_ORDINARY_PACK_BYTES = 64 * 1024
_NAME_BYTES = 300

T = TypeVar("T")


class SpoolError(Exception):
    """The spool cannot take the entries: their share of it is used up, or the disk refused."""


class Spool:
    def __init__(self, config: Config, *, ingress: bool = True, worker: bool = True) -> None:
        """Lock a folder; raises OSError. A process with both roles gives each half of the space."""
        self.config = config
        self._part = 0.5 if ingress and worker else 1.0
        self._root = config.data_dir / "spool"
        self._damaged = self._root / "damaged"
        self.folder, self._lock = self._lock_a_folder()
        self.predecessors: set[str] = set()
        """Names of ended processes whose segments are now this spool's."""
        self.name = self._choose_name()
        """This process's name, which the next one to lock this folder on this host inherits."""
        self.damaged = 0
        """Files in `damaged/`."""
        self.arrived = asyncio.Event()
        self._lanes: dict[str, Lane] = {}
        self._inherited = _segments_in(self.folder)
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="spool")
        self._throttle = Throttle(60)

    def waiting(self) -> list[str]:
        """The lanes that have files."""
        return [name for name, lane in self._lanes.items() if lane.files]

    def summary(self) -> dict[str, SpoolLane]:
        lanes = self._lanes.items()
        return {name: SpoolLane(lane.count, lane.size, lane.oldest_ms) for name, lane in lanes if lane.count}

    def share(self, lane: str) -> int:
        others = {keys.destination_of(name) for name in self.waiting() if name != keys.INBOX}
        sharers = 1 if lane == keys.INBOX else len(others.union(self.config.destinations))
        return int(self.config.spool.max_size * self._part / sharers)

    async def has_room(self, lane: str) -> bool:
        """Whether both the lane's share and the disk would take a pack of ordinary size."""
        share = self.share(lane)
        disk = await asyncio.to_thread(shutil.disk_usage, self.folder)
        return min(share - self._lane(lane).size, disk.free) >= min(_ORDINARY_PACK_BYTES, share // 8)

    async def append(self, lane: str, entries: Sequence[Entry]) -> None:
        """Return once the entries are synced to disk, or raise SpoolError."""
        files, share = self._lane(lane), self.share(lane)
        if files.size + sum(len(entry.pack) for entry in entries) > share:
            raise SpoolError(f"the spool is full: {lane} has used up its share of spool.max_size")
        try:
            await self._on_thread(lambda: files.append(entries, min(_SEGMENT_BYTES, share // 8)))
        except OSError as error:
            raise SpoolError(f"the spool cannot be written: {error.strerror}") from None
        self.arrived.set()

    async def peek(self, lane: str, most_bytes: int) -> list[Piece]:
        files = self._lane(lane)
        return await self._on_thread(lambda: files.peek(most_bytes))

    async def advance(self, lane: str, pieces: int) -> None:
        files = self._lane(lane)
        await self._on_thread(lambda: files.advance(pieces))

    async def adopt(self) -> bool:
        """Take over what ended processes left, here and in free folders. False if some is unreadable."""
        inherited, self._inherited = self._inherited, []
        self._inherited = await self._adopt(inherited)
        whole = not self._inherited
        for folder in await asyncio.to_thread(self._other_folders):
            if (lock := await asyncio.to_thread(try_lock, folder / "lock")) is None:
                continue
            try:
                whole &= not await self._adopt(await asyncio.to_thread(_segments_in, folder))
                self.predecessors.add(_read_name(lock))
            finally:
                os.close(lock)
        self.predecessors -= {"", self.name}
        return whole

    def folders_in_use(self) -> list[Path]:
        """The other folders that a live process holds."""
        locks = {folder: try_lock(folder / "lock") for folder in self._siblings()}
        for lock in filter(None, locks.values()):
            os.close(lock)
        return [folder for folder, lock in locks.items() if lock is None]

    async def close(self) -> None:
        for files in self._lanes.values():
            await self._on_thread(files.seal)
        self._thread.shutdown()
        os.close(self._lock)

    async def _adopt(self, paths: list[Path]) -> list[Path]:
        """Return the paths that failed."""
        failed = []
        for path in paths:
            files = self._lane(path.parent.name.replace(".", ":", 1))
            try:
                segment = await asyncio.to_thread(Segment.survey, path)
                await asyncio.get_running_loop().run_in_executor(self._thread, files.adopt, segment)
            except OSError as error:
                failed.append(path)
                if self._throttle.due():
                    log.error("spool_unreadable", file=str(path), cause=error.strerror)
            self.arrived.set()
        return failed

    def _other_folders(self) -> list[Path]:
        self.damaged = len(list(self._damaged.glob("*")))
        return [folder for folder in self._siblings() if _segments_in(folder)]

    def _siblings(self) -> list[Path]:
        return [path for path in self._root.iterdir() if path.name.isdecimal() and path != self.folder]

    def _lane(self, name: str) -> Lane:
        if name not in self._lanes:
            self._lanes[name] = Lane(self.folder / name.replace(":", ".", 1), self._set_aside)
        return self._lanes[name]

    def _on_thread(self, action: Callable[[], T]) -> asyncio.Future[T]:
        return asyncio.get_running_loop().run_in_executor(self._thread, action)

    def _lock_a_folder(self) -> tuple[Path, int]:
        numbers = itertools.count()
        while True:
            folder = self._root / str(next(numbers))
            make_private_folder(folder)
            if (lock := try_lock(folder / "lock")) is not None:
                return folder, lock

    def _choose_name(self) -> str:
        host, name = socket.gethostname(), _read_name(self._lock)
        if name.rpartition("-")[0] != host:
            self.predecessors.add(name)
            name = f"{host}-{secrets.token_hex(3)}"
            with contextlib.suppress(OSError):  # The disk may be full.
                os.pwrite(self._lock, name.encode().ljust(_NAME_BYTES), 0)
        return name

    def _set_aside(self, path: Path, piece: Piece) -> None:
        make_private_folder(self._damaged)
        target = self._damaged / f"{path.parent.name}.{path.name.partition('.')[0]}.{piece.start}.damaged"
        target.unlink(missing_ok=True)
        try:
            with open(target, "xb", opener=open_private) as file:
                write_all(file.fileno(), path.read_bytes()[piece.start : piece.end])
                os.fsync(file.fileno())
        except OSError:
            # On a full disk a second name for the whole segment keeps the bytes, and lets the drain go on.
            target.unlink(missing_ok=True)
            os.link(path, target)
        sync_folder(self._damaged)
        self.damaged += 1
        metrics.DAMAGED.labels("spool").inc()
        log.error("spool_record_damaged", bytes=piece.end - piece.start, kept_in=str(target))


def _segments_in(folder: Path) -> list[Path]:
    return sorted(folder.glob(f"*/*{SUFFIX}"), key=lambda path: path.name)


def _read_name(lock: int) -> str:
    return os.pread(lock, _NAME_BYTES, 0).decode(errors="replace").strip()
