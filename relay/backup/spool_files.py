"""The spool's part of a backup and of a restore. All of it blocks."""

import contextlib
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from relay.backup import BackupError
from relay.backup.records import SPOOLED_LANE, Spooled
from relay.events.times import now_ms
from relay.files import make_private_folder, open_private, sync_folder
from relay.spool import records
from relay.spool.folders import segments_in
from relay.spool.segment import SUFFIX, Segment, id_of
from relay.store.core import keys
from relay.store.core.counters import Counters
from relay.store.core.stats import Stat

_LISTINGS = 50
_SEGMENT_BYTES = 4 * 1024 * 1024


class Pinned:
    """The spool's files of one moment. They are open, so they outlast their deletion by the relay."""

    def __init__(self, data_dir: Path) -> None:
        self._root = data_dir / "spool"
        self._segments: dict[str, Segment] = {}
        self.unreadable = 0
        """Damaged pieces that `read` has passed."""

    def pin(self) -> None:
        """A file that is being renamed may be missing from one listing, so two in a row must agree."""
        earlier = None
        for _ in range(_LISTINGS):
            paths = self._list()
            found = [self._pin(path) for path in paths]
            if all(found) and paths == earlier:
                return
            earlier = paths
        raise BackupError(f"the files in {self._root} keep changing: run this again")

    def read(self) -> Iterator[tuple[Spooled, int | None]]:
        """Each record, and the purge mark that its destination had when the spool last saw it."""
        for name in sorted(self._segments):
            segment = self._segments[name]
            lane = _lane_of(segment.path)
            for start, end, entry, _ in segment.pieces():
                if entry and start < segment.size:
                    record = Spooled(entry.count, entry.oldest_ms, entry.size, entry.pack, lane)
                    yield record, segment.purges if end <= segment.covered else None
                elif end < segment.size:  # At the end stands a write that is not confirmed.
                    self.unreadable += 1
            segment.close()

    def close(self) -> None:
        for segment in self._segments.values():
            segment.close()
        self._segments = {}

    def _list(self) -> list[Path]:
        failed: dict[Path, str] = {}
        folders = [path for path in self._root.glob("*") if path.name.isdecimal() and path.is_dir()]
        paths = [path for folder in sorted(folders) for path in segments_in(folder, failed)]
        for path, cause in failed.items():
            raise BackupError(f"cannot read {path}: {cause}")
        return [path for path in paths if re.match(SPOOLED_LANE, _lane_of(path))]

    def _pin(self, path: Path) -> bool:
        segment, name = Segment(path), f"{id_of(path)} {path.parent.name}"
        try:
            segment.open()
        except FileNotFoundError:
            return False
        assert segment.descriptor is not None
        segment.size = os.fstat(segment.descriptor).st_size
        if name in self._segments:
            self._segments[name].close()
        self._segments[name] = segment
        return True


def is_purged(record: Spooled, mark_then: int | None, first_shard: Counters) -> bool:
    """Whether an operator has purged it, and the spool has yet to discard it. See `outbox.purge_marks`."""
    name = keys.destination_of(record.lane)
    mark = first_shard.total(name, Stat.PURGES, Stat.PURGED_MS)
    return mark_then is not None and mark_then < mark


def _lane_of(path: Path) -> str:
    return path.parent.name.replace(".", ":", 1)


class Staged:
    """Writes a folder that a relay can take over, as it does that of a process that has ended."""

    def __init__(self, folder: Path, taken_ms: int) -> None:
        self._folder, self._taken_ms = folder, taken_ms
        self._files: dict[str, BinaryIO] = {}
        self._number = 0

    def add(self, record: Spooled) -> None:
        if record.lane not in self._files:
            folder = self._folder / record.lane.replace(":", ".", 1)
            make_private_folder(folder)
            self._number += 1
            path = folder / f"{self._taken_ms}-{self._number:08}{os.urandom(4).hex()}.0{SUFFIX}"
            self._files[record.lane] = os.fdopen(open_private(path, os.O_WRONLY | os.O_CREAT), "wb")
            sync_folder(folder)
        file = self._files[record.lane]
        file.write(records.encode(record.entry, now_ms()))
        if file.tell() >= _SEGMENT_BYTES:
            self._seal(record.lane)

    def finish(self) -> None:
        for lane in list(self._files):
            self._seal(lane)

    def close(self) -> None:
        for file in self._files.values():
            with contextlib.suppress(OSError):
                file.close()

    def _seal(self, lane: str) -> None:
        with self._files.pop(lane) as file:
            file.flush()
            os.fsync(file.fileno())
