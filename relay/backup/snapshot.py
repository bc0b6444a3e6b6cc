"""Gets the server's snapshot and the spool's files of one moment.

The server forks and sends the snapshot over its socket, as for a replica, so it needs no room on the disk.
Writes are paused from just before the fork until the spool's files are open. An event leaves the spool only
by a write, and leaves the server for the spool only once it is there. So each is in one of the two, or both.
The ingress waits out the pause, or spools. The pause ends by itself if this process is killed.
"""

import asyncio
import contextlib
import socket
import time
from collections.abc import Iterator

from relay.backup import BackupError, rdb
from relay.backup.session import ServerSession
from relay.backup.spool_files import Pinned
from relay.events.times import now_ms
from relay.store.core.client import RedisClient

_PAUSE_MS = 1000
_SILENCE_SECONDS = 60.0
_REWRITE_SECONDS = 300.0
_TRIES = 5
_SETTINGS = {
    "repl-diskless-sync": "yes",
    "repl-diskless-sync-delay": "0",
    "repl-backlog-size": "16kb",  # No replica will ask for it, and it would be taken for data.
    "repl-backlog-ttl": "1",
}


class Snapshot:
    def __init__(self, session: ServerSession) -> None:
        self._socket = socket.socket(socket.AF_UNIX)
        self._stream = self._socket.makefile("rb", 1024 * 1024)
        self._session, self._last_bytes = session, b""
        self.spool = Pinned(session.store.config.data_dir)
        self.taken_ms = 0
        """It holds every event that was accepted before this."""

    @classmethod
    async def take(cls, session: ServerSession) -> "Snapshot":
        link = session.store.link
        await link.ask("", "CONFIG", "SET", *(word for pair in _SETTINGS.items() for word in pair))
        for attempt in range(_TRIES):
            await _until_it_can_fork(link)
            with contextlib.ExitStack() as undo:
                snapshot = undo.enter_context(contextlib.closing(cls(session)))
                if await snapshot._begin(link, _PAUSE_MS * (attempt + 1)):
                    undo.pop_all()
                    return snapshot
        raise BackupError("the embedded server is too busy for a snapshot: run this again")

    def read(self) -> Iterator[rdb.Part | rdb.StreamEntry]:
        """It blocks."""
        try:
            yield from rdb.RdbParser(self._stream.read).read()
            if self._stream.read(len(self._last_bytes)) != self._last_bytes:
                raise EOFError
        except (EOFError, ConnectionError, TimeoutError):
            raise BackupError(
                "the embedded server broke off its snapshot: run this again. "
                "If it keeps happening, write to a faster disk, or give data_dir more room"
            ) from None
        self._socket.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        self._stream.close()
        self._socket.close()
        self.spool.close()

    async def _begin(self, link: RedisClient, pause_ms: int) -> bool:
        """False if the pause has ended too early."""
        self._socket.settimeout(_SILENCE_SECONDS)
        self._socket.connect(self._session.socket_path)
        self._socket.sendall(b"REPLCONF capa eof rdb-only 1\r\n")
        self._reply(b"+OK")
        await link.ask("", "CLIENT", "PAUSE", pause_ms, "WRITE")
        try:
            writes, self.taken_ms = await _writes(link), now_ms()
            self._socket.sendall(b"SYNC\r\n")
            self._last_bytes = self._reply(b"$EOF:")
            self.spool.pin()
            return await _writes(link) == writes
        finally:
            await link.ask("", "CLIENT", "UNPAUSE")

    def _reply(self, start: bytes) -> bytes:
        while (line := self._stream.readline(1000)) == b"\n":
            pass
        if not line.startswith(start):
            said = line.decode(errors="replace").strip() or "it closed the connection"
            raise BackupError(f"the embedded server gave no snapshot: {said}")
        return line[len(start) :].strip()


async def _writes(link: RedisClient) -> int:
    return int((await link.ask("", "INFO", "persistence"))["rdb_changes_since_last_save"])


async def _until_it_can_fork(link: RedisClient) -> None:
    """The server has one child at a time."""
    deadline = time.monotonic() + _REWRITE_SECONDS
    while time.monotonic() < deadline:
        info = await link.ask("", "INFO", "persistence")
        if not (info["aof_rewrite_in_progress"] or info["rdb_bgsave_in_progress"]):
            return
        await asyncio.sleep(0.05)
