"""What a process knows that Redis must still have. It is kept in data_dir, and so outlives both of them.

Each write of new events leaves a rising stamp in the shard's `stamps`, under this process's id. A stamp
counts only once the write was confirmed, by the replicas too, so a failover that loses nothing that was
promised raises no alarm. The script of the next write compares the two, and notes a gap in `gaps`.

A process that writes no events compares two other things: when the shard was `born`, and the highest
confirmed stamp of anyone.

All these times are by Redis's clock. The periods that were written off stay in `stamps`, as `accepted`.
"""

import asyncio
import contextlib
import secrets
import threading
from pathlib import Path
from urllib.parse import urlsplit

import msgspec

from relay.config.schema import Redis
from relay.events.times import now_ms
from relay.files import make_private_folder, overwrite
from relay.tasks import wait_or_timeout

_SAVE_SECONDS = 0.1


class ShardStamps(msgspec.Struct):
    """Of one shard. All are times in milliseconds, or 0."""

    born: int = 0
    first: int = 0
    confirmed: int = 0
    seen: int = 0
    open: int = 0
    """The start of the gaps that are not written off. The next loss may take the note of them too."""


class _Saved(msgspec.Struct):
    server: str
    id: str
    shards: dict[int, ShardStamps] = {}
    inode: int = 0
    """Of the folder in which it was written. Release 0.2.0 gives none."""

    def as_a_copy(self) -> "_Saved":
        """Under one id, the original's next write would hide the loss of the copy's last one."""
        shards = {
            shard: ShardStamps(known.born, seen=max(known.seen, known.confirmed), open=known.open)
            for shard, known in self.shards.items()
        }
        return _Saved(self.server, secrets.token_hex(6), shards)


def _address(settings: Redis) -> str:
    """Without the login. A relay that is pointed at another Redis expects nothing of it."""
    url = urlsplit(settings.url or "")
    where = settings.sentinel.master if settings.sentinel else f"{url.hostname}:{url.port}"
    return f"{where}{url.path} {settings.prefix}"


class WriteStamps:
    def __init__(self, path: Path, settings: Redis) -> None:
        self._path = path
        self._saved = _Saved(_address(settings), secrets.token_hex(6))
        with contextlib.suppress(OSError, ValueError):
            found = msgspec.json.decode(path.read_bytes(), type=_Saved)
            if found.server == self._saved.server:
                self._saved = found if found.inode in (0, path.parent.stat().st_ino) else found.as_a_copy()
        self._stamp = 0
        self._changed, self._writing = asyncio.Event(), threading.Lock()

    def of(self, shard: int) -> ShardStamps:
        return self._saved.shards.setdefault(shard, ShardStamps())

    def next_stamp(self) -> int:
        """For callers of release 0.2.0."""
        self._stamp = max(
            [now_ms(), self._stamp + 1, *(s.confirmed + 1 for s in self._saved.shards.values())]
        )
        return self._stamp

    def statement(self, shard: int, stamp: int = 0) -> dict[str, int | str]:
        """For `write_stamps.lua`. Any `stamp` marks a write, to which the script gives the real one."""
        known = msgspec.structs.asdict(self.of(shard))
        return {**known, "id": self._saved.id, "stamp": stamp}

    def confirm(self, shard: int, stamp: int) -> None:
        known = self.of(shard)
        known.first, known.confirmed = known.first or stamp, max(known.confirmed, stamp)
        self._changed.set()

    def saw(self, shard: int, born: int, confirmed: int, open_ms: int) -> None:
        known = self.of(shard)
        if (known.born, known.seen, known.open) != (born, confirmed, open_ms):
            if known.born not in (0, born):
                known.first = 0
            known.born, known.seen, known.open = born, confirmed, open_ms
            self._changed.set()

    async def keep_saved(self, stop: asyncio.Event) -> None:
        """After `stop` it may have to be cancelled."""
        while not await wait_or_timeout(stop, _SAVE_SECONDS):
            await self._changed.wait()
            await self.save()

    async def save(self) -> None:
        """Always writes, since a stop may have cancelled the save before it."""
        self._changed.clear()
        with contextlib.suppress(OSError):  # An older file only notices less.
            await asyncio.to_thread(self._write)

    def _write(self) -> None:
        with self._writing:
            make_private_folder(self._path.parent)
            self._saved.inode = self._path.parent.stat().st_ino
            overwrite(self._path, msgspec.json.encode(self._saved))
