"""Takes a backup."""

import asyncio
import contextlib
import math
import re
import secrets
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from relay import __version__
from relay.backup import BackupError, rdb
from relay.backup.file import BackupWriter
from relay.backup.records import META, STORED_LANE, BackupHeader, Contents, Record, Stored, Value
from relay.backup.session import ServerSession
from relay.backup.snapshot import Snapshot
from relay.backup.spool_files import is_purged
from relay.config.schema import MAX_SHARDS
from relay.spool.disk_budget import DiskBudget, mib
from relay.store.core import keys
from relay.store.core.counters import Counters
from relay.store.core.stats import Stat
from relay.store.core.store import to_entry

_LEFT_OUT = (keys.MARKS, keys.OLD_MARKS, keys.PROCESSES, keys.RECEIPTS, keys.SEALS)
"""A mark names an inbox entry's id, which a restore may change: the entry would then be its own repeat.
The processes are those of that moment, and a restore makes the index of the receipts anew.
The workers say which destinations are sealed: the restoring relay may have other settings."""
_LOOK_BYTES = 1024 * 1024

Recording = Callable[[Contents], contextlib.AbstractAsyncContextManager[object]]
"""Puts the backup on record. That comes after its moment, or it would hold itself as an unfinished action."""


class Taken(NamedTuple):
    head: BackupHeader
    contents: Contents
    size: int
    warnings: list[str]


async def take(session: ServerSession, path: Path, recording: Recording, *, replace: bool) -> Taken:
    """Raises BackupError, OSError, StoreError."""
    config = session.store.config
    for own in ("redis", "spool"):
        if path.parent.resolve().is_relative_to((config.data_dir / own).resolve()):
            raise BackupError(f"{config.data_dir / own} is for the relay's own files: name another folder")
    disk, contents = _Disk(session.room, path), Contents()
    with (
        contextlib.closing(BackupWriter(path, replace=replace, before_writing=disk.check)) as writer,
        contextlib.closing(await Snapshot.take(session)) as snapshot,
    ):
        head = BackupHeader(
            secrets.token_hex(8),
            snapshot.taken_ms,
            config.redis.prefix,
            __version__,
            stopped=not session.running,
            place=session.place,
        )
        writer.add(head)
        source = _Source(snapshot, session.store.keys)
        async with recording(contents):
            for record in source.records():
                contents.add(record)
                writer.add(record)
                await asyncio.sleep(0)  # For Ctrl-C.
            writer.finish()
    warnings = []
    if snapshot.spool.unreadable:
        warnings.append(f"damaged pieces of the spool are left out: {snapshot.spool.unreadable:,}")
    if source.strange:
        warnings.append(f"keys that are not this relay's are left out, such as {source.strange}")
    if disk.is_shared:
        warnings.append(f"{path} is on the same disk as data_dir: copy it elsewhere")
    return Taken(head, contents, writer.size, warnings)


class _Disk:
    """On the disk of `data_dir`, a backup leaves the server's room alone, and half of the spool's."""

    def __init__(self, room: DiskBudget, path: Path) -> None:
        self._room, self._path = room, path
        self.is_shared = path.parent.stat().st_dev == room.data_dir.stat().st_dev
        self._looked, self._most = -math.inf, 0

    def check(self, size: int) -> None:
        if not self.is_shared:
            return
        if size - self._looked > _LOOK_BYTES or size > self._most:
            self._room.survey()
            written = int(max(self._looked, 0))
            self._looked, self._most = size, (self._room.free() - self._room.reserved() + written) // 2
        if size > self._most:
            raise BackupError(
                f"the disk of {self._room.data_dir} can spare only {mib(max(self._most, 0))}, since the "
                f"relay needs the rest for events: write {self._path.name} to another disk"
            )


class _Source:
    def __init__(self, snapshot: Snapshot, names: keys.Keys) -> None:
        self._snapshot = snapshot
        self._shards = {names.of(shard, ""): shard for shard in range(MAX_SHARDS)} | {names.meta(""): META}
        self._states = defaultdict(Counters, {0: Counters()})
        self.strange = ""

    def records(self) -> Iterator[Record]:
        yield from self._of_the_server()
        yield from self._of_the_spool()
        for shard, state in self._states.items():
            items = [(name.encode(), b"%d" % n) for name, n in state.fields.items()]
            yield Value(shard, keys.STATE, "hash", items)

    def _of_the_server(self) -> Iterator[Record]:
        for item in self._snapshot.read():
            key = item.key.decode(errors="replace")
            start, brace, name = key.partition("}:")
            shard, is_stream = self._shards.get(start + brace), isinstance(item, rdb.StreamEntry)
            if shard is None or (is_stream and (shard == META or not re.match(STORED_LANE, name))):
                self.strange = key
            elif isinstance(item, rdb.StreamEntry):
                one = to_entry(item.id, item.fields)
                yield Stored(one.count, one.oldest_ms, one.size, one.pack, one.verdicts, shard, name, one.id)
            elif name == keys.STATE:
                self._states[shard].merge(dict(item.items))
            elif not item.expires and name not in _LEFT_OUT:
                yield Value(shard, name, item.kind, item.items)

    def _of_the_spool(self) -> Iterator[Record]:
        """What an operator has purged, and the spool has yet to discard, is counted as the drainer would."""
        state = self._states[0]
        for record, mark_then in self._snapshot.spool.read():
            name = keys.destination_of(record.lane)
            if is_purged(record, mark_then, state):
                state.add({Stat.PURGED.of(name): record.count, Stat.UNSPOOLED.of(name): record.count})
            else:
                yield record
