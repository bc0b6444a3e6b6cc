"""Ends a restore, one way or the other. If its command was killed, the relay or the next command does it."""

import asyncio
import contextlib
import os
import shutil
from pathlib import Path

from relay.embedded import server as embedded
from relay.events.times import now_ms
from relay.files import sync_folder, try_lock
from relay.logs import log
from relay.store.core import keys
from relay.store.core.client import Script, StoreError
from relay.store.core.store import Store
from relay.tasks import wait_for_tick

_START = "restoring-"
_EVERY_SECONDS = 1.0

# A killed command's last script may still be on its way. Without the first key, that one does nothing.
_DECIDE = Script("redis.call('DEL', KEYS[1]) return redis.call('HEXISTS', KEYS[2], ARGV[1])", "allow-oom")


def lock_path(data_dir: Path) -> Path:
    """A backup or a restore holds it."""
    return embedded.folder_of(data_dir) / "backup.lock"


def staged_folder(data_dir: Path, backup_id: str) -> Path:
    return data_dir / "spool" / f"{_START}{backup_id}"


def staged_key(store: Store, name: str | int) -> str:
    return store.keys.staged(name)


async def settle(store: Store) -> None:
    """The caller holds the lock. Raises StoreError, OSError."""
    for folder in await asyncio.to_thread(_unfinished, store.config.data_dir):
        names = [staged_key(store, keys.OPEN), store.keys.meta(keys.RESTORES)]
        committed = await store.link.run(_DECIDE, names, [folder.name.removeprefix(_START)])
        await drop_staged_keys(store)
        await asyncio.to_thread(_hand_over if committed else shutil.rmtree, folder)


async def drop_staged_keys(store: Store) -> None:
    cursor = None
    while cursor != 0:
        scan = ("SCAN", cursor or 0, "MATCH", staged_key(store, "*"), "COUNT", 1000)
        cursor, found = await store.link.ask("", *scan)
        if found:
            await store.link.call("UNLINK", *found)


async def keep_settling(store: Store, stop: asyncio.Event) -> None:
    data_dir = store.config.data_dir
    while True:
        with contextlib.suppress(StoreError, OSError):
            if await asyncio.to_thread(_unfinished, data_dir) and (lock := try_lock(lock_path(data_dir))):
                try:
                    await settle(store)
                    log.info("interrupted_restore_settled")
                finally:
                    os.close(lock)
        if await wait_for_tick(stop, _EVERY_SECONDS):
            return


def _unfinished(data_dir: Path) -> list[Path]:
    return list((data_dir / "spool").glob(f"{_START}*"))


def _hand_over(folder: Path) -> None:
    """A relay takes the files of every folder that has a number for a name."""
    if any(folder.iterdir()):
        folder.rename(folder.with_name(str(now_ms())))
    else:
        folder.rmdir()
    sync_folder(folder.parent)
