"""Gives a command the embedded server: the running relay's, or else one of its own on the same data.

It never holds the relay's lock. A relay that starts meanwhile ends the command's server as a leftover, and
the command fails. So no backup or restore keeps the relay from taking events.
"""

import asyncio
import contextlib
import os
import socket
import stat
import subprocess
import time
from collections.abc import AsyncIterator, Iterator
from pathlib import Path
from typing import NamedTuple

from relay.backup import BackupError, restore_cleanup
from relay.config import Config
from relay.embedded import aof
from relay.embedded import server as embedded
from relay.embedded.aof_repair import CONSENT, DamageError, Repair
from relay.files import make_private_folder, try_lock
from relay.spool.disk_budget import DiskBudget
from relay.store.core.client import StoreError
from relay.store.core.store import Store

_SOCKET = "own.sock"
_LOCK_SECONDS = 2.0
_LOAD_SECONDS = 120.0
_STOP_SECONDS = 10.0


class ServerSession(NamedTuple):
    store: Store
    socket_path: str
    room: DiskBudget
    running: bool
    """Whether the server is a relay's."""

    @property
    def place(self) -> bytes:
        return os.fsencode(f"{socket.gethostname()}:{self.store.config.data_dir.resolve()}")


@contextlib.asynccontextmanager
async def opened(config: Config, *, writes: bool) -> AsyncIterator[ServerSession]:
    """Raises BackupError, EmbeddedError, OSError, StoreError."""
    data_dir, folder = config.data_dir, embedded.folder_of(config.data_dir)
    if not writes and not folder.is_dir():
        raise BackupError(f"there is nothing to back up: no relay has run on {data_dir}")
    _check_the_user(data_dir, folder)
    make_private_folder(folder)
    async with contextlib.AsyncExitStack() as stack:
        stack.callback(os.close, await _lock(data_dir))
        room = stack.enter_context(contextlib.closing(DiskBudget(data_dir, folder / aof.FOLDER)))
        room.max_memory = config.queue.max_memory
        socket_path, own = embedded.socket_path(data_dir), None
        if not _relay_runs(folder):
            own = stack.enter_context(_own_server(folder, room))
            socket_path = str(Path(socket_path).with_name(_SOCKET))
        store = Store(config, socket_path)
        stack.push_async_callback(store.close)
        await _until_it_answers(store, own)
        await restore_cleanup.settle(store)
        try:
            yield ServerSession(store, socket_path, room, own is None)
        except StoreError:
            if own and _relay_runs(folder):
                raise BackupError("the relay was started meanwhile: run this again") from None
            raise


def _check_the_user(data_dir: Path, folder: Path) -> None:
    """Root would get through, and leave files that the relay cannot open."""
    user, advice = os.geteuid(), "run this as the user that runs the relay"
    if folder.is_dir():
        # A relay closes a folder of its own, so one that the group may write is a shared volume.
        found = folder.stat()
        if found.st_uid != user and (user == 0 or not found.st_mode & stat.S_IWGRP):
            raise BackupError(f"{folder} belongs to another user: {advice}")
    elif user == 0 and data_dir.is_dir() and data_dir.stat().st_uid != user:
        raise BackupError(f"{data_dir} belongs to another user: {advice}, or start the relay first")


async def _lock(data_dir: Path) -> int:
    deadline = time.monotonic() + _LOCK_SECONDS
    while (lock := try_lock(restore_cleanup.lock_path(data_dir))) is None:
        if time.monotonic() > deadline:
            raise BackupError(f"another backup or restore is at work on {data_dir}: wait until it has ended")
        await asyncio.sleep(0.05)
    return lock


def _relay_runs(folder: Path) -> bool:
    if (lock := try_lock(folder / "relay.lock")) is not None:
        os.close(lock)
    return lock is None


@contextlib.contextmanager
def _own_server(folder: Path, room: DiskBudget) -> Iterator[subprocess.Popen[bytes]]:
    deadline = time.monotonic() + _STOP_SECONDS
    while (lock := try_lock(folder / "server.lock")) is None:  # That of a killed relay or command is ending.
        if time.monotonic() > deadline:
            raise BackupError(f"a server is left over in {folder}: start the relay, and run this again")
        time.sleep(0.05)
    try:
        os.ftruncate(lock, 0)  # A relay that starts now would kill whatever has the last server's id.
        Repair(folder, room).prepare()
        with (folder / "server.log").open("ab") as output:
            process = embedded.launch(embedded.find_binary(), folder, _SOCKET, lock, output)
    except DamageError as damage:
        raise BackupError(f"{damage.text.partition(' Nothing was cut.')[0]} {_first(folder)}") from None
    finally:
        os.close(lock)
    try:
        yield process
    finally:
        process.terminate()
        try:
            process.wait(_STOP_SECONDS)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


async def _until_it_answers(store: Store, own: subprocess.Popen[bytes] | None) -> None:
    data_dir, deadline = store.config.data_dir, time.monotonic() + _LOAD_SECONDS
    folder = embedded.folder_of(data_dir)
    while True:
        try:
            await store.link.ask("", "PING")
        except StoreError:
            if not own and (trouble := embedded.why_down(data_dir)):
                raise BackupError(f"{trouble.text} {trouble.advice} Then run this again.") from None
            if _relay_runs(folder) == bool(own):
                raise BackupError("the relay was started or stopped meanwhile: run this again") from None
            if own and own.poll() is not None:
                raise BackupError(f"The embedded server cannot start. {_first(folder)}") from None
            if time.monotonic() > deadline:
                raise
            await asyncio.sleep(0.05)
        else:
            return


def _first(folder: Path) -> str:
    return (
        "Start the relay, and do what `relay status` says: "
        f"for a damaged log, that is to create {folder / CONSENT}. Then run this again."
    )
