"""One process's spool: its folder, its lanes and their shares."""

import asyncio
import contextlib
import math
import secrets
import shutil
import socket
from collections.abc import Awaitable, Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import TypeVar

from relay.config import Config
from relay.spool import disk_budget, origin, shares
from relay.spool.folder_lock import FolderLock
from relay.spool.folders import noting, segments_in, set_aside
from relay.spool.lane import Lane
from relay.spool.records import SpoolRecord
from relay.spool.reporting import Reporter
from relay.spool.segment import Segment
from relay.store.core import keys
from relay.store.core.packs import Entry
from relay.store.core.processes import SpoolLane

_SEGMENT_BYTES = 4 * 1024 * 1024
_ORDINARY_PACK_BYTES = 64 * 1024
_SPARE_DESCRIPTORS = 16
"""Sealed segments that stay open, so that they can be saved if they are deleted."""
_APPEND_TRIES = 3

T = TypeVar("T")


class SpoolError(Exception):
    """The spool cannot take the entries: their share of it is used up, or the disk refused."""


class Spool:
    def __init__(self, config: Config, *, ingress: bool = True, worker: bool = True) -> None:
        """Lock a folder; raises OSError. A process with both roles gives each half of the space."""
        self.config = config
        self._part, self._worker = 0.5 if ingress and worker else 1.0, worker
        self._root = config.data_dir / "spool"
        self._damaged = self._root / "damaged"
        self._claim = FolderLock.first_free(self._root)
        self.name = self._choose_name()
        """This process's name, which the next one in this folder inherits, unless another adopts it first."""
        self.predecessors = origin.names(self._claim) - {self.name}
        """Names of ended processes whose segments are now this spool's. None of them is used again."""
        self._sign()
        self.damaged = 0
        """Files in `damaged/`."""
        self.counted = False
        """Whether `summary` includes what this spool inherited."""
        self.arrived = asyncio.Event()
        self._lanes: dict[str, Lane] = {}
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="spool")
        self._reporter = Reporter(self._root)
        self._reclaimed = 0
        self._free = 0
        self._capacity = math.inf
        """What the spool holds and what its disk would still take, as last measured."""

    @property
    def folder(self) -> Path:
        return self._claim.folder

    def waiting(self) -> list[str]:
        """The lanes that have files."""
        return [name for name, lane in list(self._lanes.items()) if lane.files]

    def readable(self) -> list[str]:
        """The lanes that have files, other than those that wait for another try."""
        return [name for name, lane in self._lanes.items() if lane.readable]

    def summary(self) -> dict[str, SpoolLane]:
        lanes = self._lanes.items()
        return {name: SpoolLane(lane.count, lane.size, lane.oldest_ms) for name, lane in lanes if lane.count}

    def lost(self) -> dict[str, int]:
        """By lane, what has vanished since the start. It goes down again if a file is put back."""
        return {name: lane.lost for name, lane in self._lanes.items()}

    def share(self, lane: str) -> int:
        """A lane's equal part."""
        return self._space(lane) // len(self._sharers(lane))

    def limit(self, lane: str) -> int:
        """How large a lane may grow, with what it can borrow now."""
        return shares.limit(lane, self._sharers(lane), self._space(lane))

    def rooms(self) -> dict[str, int]:
        """By destination, the bytes that still fit. They are rounded, so that they change seldom."""
        if not (self._worker and self.counted):
            return {}
        sizes = {name: self._lane(keys.outbox(name)).size for name in self.config.destinations}
        rooms = {}  # Lanes of the same size have the same room, and most are empty.
        for size, name in {size: name for name, size in sizes.items()}.items():
            left = max(min(self.limit(keys.outbox(name)) - size, self._free), 0)
            rooms[size] = round(left, 2 - len(str(left)))
        return {name: rooms[size] for name, size in sizes.items()}

    async def has_room(self, lane: str) -> bool:
        """Whether both the lane's share and the disk would take a pack of ordinary size."""
        limit = self.limit(lane)
        try:
            free = await self._on_thread(self._measure_disk)
        except OSError:
            return False
        return min(limit - self._lane(lane).size, free) >= min(_ORDINARY_PACK_BYTES, limit // 8)

    async def append(self, lane: str, entries: Sequence[Entry]) -> None:
        """Return once the entries are synced to disk, or raise SpoolError."""
        try:
            await self._on_thread(partial(self._append, lane, self._lane(lane), entries))
        except OSError as error:
            raise SpoolError(f"the spool cannot be written: {error.strerror}") from None
        self.arrived.set()

    async def peek(self, lane: str, most_bytes: int) -> list[SpoolRecord]:
        return await self._on_thread(partial(self._lane(lane).peek, most_bytes))

    async def advance(self, lane: str, pieces: int) -> None:
        await self._on_thread(partial(self._lane(lane).advance, pieces))

    async def pass_over(self, lane: str) -> None:
        """Go on with the files behind the last peek. Its own gets another try after the next `adopt`."""
        await self._on_thread(self._lane(lane).pass_over)

    async def purged(self, lane: str, purges: int) -> int:
        """How many pieces of the last peek were here before the lane's purge mark rose to `purges`."""
        return await self._on_thread(partial(self._lane(lane).purged, purges))

    async def stamp(self, read: Callable[[list[str]], Awaitable[Mapping[str, int]]]) -> Mapping[str, int]:
        """`read` the destinations' purge marks, and note them on all that was written before that."""
        lanes = {name: self._lanes[name] for name in self.waiting() if name != keys.INBOX}
        if not lanes:
            return {}
        sizes = await self._on_thread(lambda: {name: lane.unstamped() for name, lane in lanes.items()})
        marks = await read(list(lanes))
        for name, lane in lanes.items():
            if sizes[name]:
                await self._on_thread(partial(lane.stamp, sizes[name], marks[name]))
        return marks

    async def adopt(self) -> bool:
        """Check the files, and take over those that nobody holds. False if some are unreadable."""
        failed: dict[Path, str] = {}
        with noting(failed, self.folder):
            await self._adopt(await self._on_thread(partial(self._inspect, failed)), failed)
        with noting(failed, self._root):
            for folder in await asyncio.to_thread(self._siblings):
                with noting(failed, folder):
                    await self._adopt_folder(folder, failed)
        self.predecessors.discard(self.name)
        self.counted = True
        self._reporter.unreadable(failed)
        self._reporter.losses(self._lanes)
        self._reporter.repairs(self._lanes, self._reclaimed)
        return not failed

    def drop_predecessors(self, names: set[str]) -> None:
        """Call it once Redis has forgotten them. If this folder is a copy, their processes may run on."""
        if names:
            self.predecessors -= names
            origin.write(self.folder, self.predecessors)

    def folders_in_use(self) -> list[Path]:
        """The other folders that a live process holds."""
        claims = {folder: FolderLock.on(folder) for folder in self._siblings()}
        for claim in filter(None, claims.values()):
            claim.close()
        return [folder for folder, claim in claims.items() if claim is None]

    async def close(self) -> None:
        with contextlib.suppress(OSError):
            await self._on_thread(self._mend)
        self._reporter.losses(self._lanes)
        for files in self._lanes.values():
            await self._on_thread(files.close)
        self._thread.shutdown()
        self._claim.close()
        self._reporter.close()

    def _space(self, lane: str) -> int:
        """A small disk is shared out like `max_size`, or one destination could leave the ingress nothing."""
        most = self.config.spool.max_size
        return int((most if lane == keys.INBOX else min(most, self._capacity)) * self._part)

    def _sharers(self, lane: str) -> dict[str, int]:
        """The sizes of the lanes that share their space with this one."""
        names = {lane}
        if lane != keys.INBOX:
            names = names.union(self.waiting(), map(keys.outbox, self.config.destinations)) - {keys.INBOX}
        return {name: self._lanes[name].size if name in self._lanes else 0 for name in names}

    def _append(self, name: str, lane: Lane, entries: Sequence[Entry]) -> None:
        size, share = sum(len(entry.pack) for entry in entries), self.share(name)
        # What has been accepted must get through, even if it is larger than a destination's share.
        outsized = name != keys.INBOX and not lane.size and size > share
        if lane.size + size > self.limit(name) and not outsized:
            on_small_disk = name != keys.INBOX and self._capacity < self.config.spool.max_size
            whole = "the disk" if on_small_disk else "spool.max_size"
            raise SpoolError(f"the spool is full: {name} has used up its share of {whole}")
        if disk_budget.reserved(self.config.data_dir) and size > self._measure_disk():
            raise SpoolError(
                "the spool is full: No space left on device, apart from what is kept for the embedded server"
            )
        files = lane.files
        for tries_left in reversed(range(_APPEND_TRIES)):
            try:
                self._reclaim()
                lane.append(entries, min(_SEGMENT_BYTES, share // 8))
                break
            except FileNotFoundError:
                if not tries_left:
                    raise
                self._mend()
        if lane.files != files:
            self._close_sealed()

    def _measure_disk(self) -> int:
        self._reclaim()
        self._free = max(shutil.disk_usage(self.folder).free - disk_budget.reserved(self.config.data_dir), 0)
        self._capacity = self._free + sum(lane.size for lane in list(self._lanes.values()))
        return self._free

    def _reclaim(self) -> None:
        if not self._claim.intact:
            self._claim = self._claim.renewed()
            self._sign()
            self._reclaimed += 1
            for lane in list(self._lanes.values()):
                lane.folder = self.folder / lane.folder.name
                lane.seal()
            self._mend()

    def _mend(self) -> None:
        self._reclaim()
        for lane in list(self._lanes.values()):
            lane.mend()

    def _close_sealed(self) -> None:
        spare = _SPARE_DESCRIPTORS
        for lane in list(self._lanes.values()):
            spare = lane.close_sealed(spare)

    def _inspect(self, failed: dict[Path, str]) -> list[Path]:
        """Mend the lanes, and return the segments in this folder that they do not know."""
        self._mend()
        self._measure_disk()
        self.damaged = len(list(self._damaged.glob("*")))
        known: set[Path] = set()
        for lane in list(self._lanes.values()):
            known |= lane.paths()
            failed |= lane.troubles()
        return [path for path in segments_in(self.folder, failed) if path not in known]

    async def _adopt_folder(self, folder: Path, failed: dict[Path, str]) -> None:
        unlisted: dict[Path, str] = {}
        paths = await asyncio.to_thread(segments_in, folder, unlisted)
        # A process that starts passes over a locked folder, so one with nothing new is left alone.
        has_news = bool(paths or unlisted) or await asyncio.to_thread(origin.has_name, folder)
        if has_news and (claim := FolderLock.on(folder)):
            with contextlib.closing(claim):
                await self._adopt(await asyncio.to_thread(segments_in, folder, failed), failed)
                self.predecessors |= origin.names(claim)
                origin.write(self.folder, self.predecessors)
                origin.write(folder, ())
                claim.write_name("")

    async def _adopt(self, paths: list[Path], failed: dict[Path, str]) -> None:
        for path in paths:
            files = self._lane(path.parent.name.replace(".", ":", 1))
            with noting(failed, path):
                segment = await asyncio.to_thread(Segment.survey, path)
                await self._on_thread(partial(files.adopt, segment))
                await self._on_thread(self._close_sealed)
                self.arrived.set()

    def _siblings(self) -> list[Path]:
        return [path for path in self._root.iterdir() if path.name.isdecimal() and path != self.folder]

    def _lane(self, name: str) -> Lane:
        if name not in self._lanes:
            self._lanes[name] = Lane(self.folder / name.replace(":", ".", 1), self._set_aside)
        return self._lanes[name]

    def _on_thread(self, action: Callable[[], T]) -> asyncio.Future[T]:
        return asyncio.get_running_loop().run_in_executor(self._thread, action)

    def _choose_name(self) -> str:
        host, name = socket.gethostname(), self._claim.read_name()
        inherits = name.rpartition("-")[0] == host and origin.is_original(self._claim)
        return name if inherits else f"{host}-{secrets.token_hex(3)}"

    def _sign(self) -> None:
        origin.write(self.folder, self.predecessors)
        self._claim.write_name(self.name)

    def _set_aside(self, segment: Segment, piece: SpoolRecord) -> None:
        set_aside(self._damaged, segment.path, piece, segment.read(piece.start, piece.end - piece.start))
        self.damaged += 1
