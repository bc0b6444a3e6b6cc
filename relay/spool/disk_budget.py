"""How the disk of `data_dir` is shared between the embedded server and the spool. Nearly all blocks.

The spool drains only through the server, whose log only grows until it is rewritten, and a rewrite
needs room for a second copy of the data. So the server has a claim on the disk, which the spool leaves
alone. The room for that copy is held in a file, `reserve`, so that nothing else can take it either.
"""

import contextlib
import math
import os
import shutil
import statistics
import time
from collections import deque
from pathlib import Path

from relay.config import schema
from relay.files import open_private

LEAST_FREE_BYTES = 128 * 1024
"""With less, a server would die of its first few writes."""
_TIMES_THE_DATA = 2.5
"""The log, its rewritten copy, and half as much for the log to grow by between two rewrites."""
_TIMES_A_PACK = 4
"""The log takes it for the inbox, an outbox and the history, and a rewrite may come in between."""
_BASE_BYTES = 4 * 1024 * 1024
_MOST_OF_THE_DISK = 2 / 3
"""Where the disk is too small for both, the spool gets the rest."""
_MOVING_SECONDS = 0.5
_RIVAL_SURVEYS = 64
"""A program that would take the whole reserve within so many surveys is waited out."""

_rooms: dict[Path, "DiskBudget"] = {}


def reserved(data_dir: Path) -> int:
    """The bytes that a write to the spool must leave free. 0 unless this process embeds a server there."""
    room = _rooms.get(data_dir)
    return room.reserved() if room else 0


def lacking(data_dir: Path, cost: int) -> int:
    """How much more disk a pack of requests needs to pass the embedded server. It does not block."""
    room = _rooms.get(data_dir)
    return max(cost * _TIMES_A_PACK - (room.usable - room.spooled), 0) if room else 0


def needed(data_bytes: int) -> int:
    """The disk that a server with so much data needs."""
    return int(data_bytes * _TIMES_THE_DATA) + _BASE_BYTES


def smallest_disk(data_bytes: int) -> int:
    """The least disk on which a server may claim all that it needs."""
    return int(needed(data_bytes) / _MOST_OF_THE_DISK) + 1


def data_within(disk_bytes: int) -> int:
    """The most data that a server can keep on so much disk."""
    return int((disk_bytes - min(_BASE_BYTES, disk_bytes // 4)) / _TIMES_THE_DATA)


def mib(size: int) -> str:
    return f"{math.ceil(size / 1024 / 1024):,} MiB"


class DiskBudget:
    """`reserved` answers for this `data_dir` until `close`."""

    def __init__(self, data_dir: Path, log_folder: Path) -> None:
        self.data_dir, self._log_folder = data_dir, log_folder
        self._reserve = log_folder.parent / "reserve"
        self.max_memory = schema.Queue().max_memory
        self.data = 0
        """What a rewrite would write, as last seen."""
        self.spooled = 0
        self.usable = self.free() + self.log() + self.held()
        """All that the relay uses or could use of the disk. `survey` adds the spool."""
        self._surveyed = self.usable
        self._left_by_others: deque[int] = deque(maxlen=3)
        """At the latest surveys."""
        self._moving_until = 0.0
        _rooms[data_dir] = self

    def close(self) -> None:
        _rooms.pop(self.data_dir, None)

    def survey(self) -> None:
        self.spooled = used_under(self.data_dir / "spool")
        usable = self.free() + self.log() + self.held() + self.spooled
        # One low figure may come from blocks on their way between two files.
        self.usable, self._surveyed = max(usable, self._surveyed), usable
        self._left_by_others.append(self._free_or_the_servers() + self.spooled)

    def moving(self) -> None:
        """For a moment, some of the server's blocks are neither free nor in the files that are counted."""
        self._moving_until = time.monotonic() + _MOVING_SECONDS

    def free(self) -> int:
        return shutil.disk_usage(self.data_dir).free

    def log(self) -> int:
        return used_under(self._log_folder)

    def held(self) -> int:
        with contextlib.suppress(OSError):
            return self._reserve.stat().st_size
        return 0

    @property
    def claim(self) -> int:
        return min(needed(self.max_memory), int(self.usable * _MOST_OF_THE_DISK))

    @property
    def slack(self) -> int:
        """The part of the claim that is for the log to grow by."""
        return self.claim - 2 * data_within(self.claim)

    def reserved(self) -> int:
        free, most = self.free(), max(data_within(self.claim), self.data)
        for_the_log = max(most + self.slack - self.log(), self.slack // 2)
        reserved = for_the_log + max(most - self.held(), 0)
        if time.monotonic() < self._moving_until and free < reserved + 2 * self.claim:
            # Those blocks would count twice, and the spool would refuse events that it has room for.
            left = self.usable - 2 * most - self.slack - used_under(self.data_dir / "spool")
            return min(reserved, max(free - left, self.slack // 4))
        return reserved

    def release(self) -> bool:
        """Give up the reserve. False if another program is filling the disk, and would get it.

        Most stop once they are refused. Until then the room for a rewrite is kept, and only the rest goes.
        """
        held, rivalled = self.held(), False
        if held and self._left_by_others:
            left = self._free_or_the_servers() + used_under(self.data_dir / "spool")
            taken = statistics.median_low(self._left_by_others) - left
            rivalled = taken > max(held // _RIVAL_SURVEYS, LEAST_FREE_BYTES)
        self.hold(min(held, self.data + 2 * LEAST_FREE_BYTES) if rivalled else 0)
        return not rivalled

    def hold(self, size: int) -> None:
        """Make `reserve` this large, if the disk allows. It holds nothing, so it is never synced."""
        held = self.held()
        if size == held:
            return
        self.moving()
        with contextlib.suppress(OSError):
            descriptor = open_private(self._reserve, os.O_RDWR | os.O_CREAT)
            try:
                if size > held and hasattr(os, "posix_fallocate"):
                    os.posix_fallocate(descriptor, held, size - held)
                    held = size
            finally:
                os.ftruncate(descriptor, min(size, held))
                os.close(descriptor)
        self.moving()

    def _free_or_the_servers(self) -> int:
        return self.free() + used_under(self._log_folder.parent)


def used_under(folder: Path) -> int:
    used = 0
    for parent, _, names in os.walk(folder):
        for name in names:
            with contextlib.suppress(OSError):
                status = os.stat(os.path.join(parent, name))
                # Some file systems count the blocks late, or allocate them ahead.
                used += min(status.st_size, status.st_blocks * 512) or status.st_size
    return used
