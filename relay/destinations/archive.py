"""An archive in a folder, laid out like the bucket of the `s3` type."""

import asyncio
import errno
import os
import threading
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import TypeVar

from relay.config import Batch, Count, DestinationSettings, SettingError
from relay.destinations.base import Destination, Record
from relay.destinations.file import disk_failure
from relay.destinations.objects import MOST_OBJECT_BYTES, Object, Sealing
from relay.destinations.outcomes import DELIVERED, Probe, Result
from relay.destinations.settings import JSON_FORMATS
from relay.destinations.threads import in_turn
from relay.seal.folder import Folder
from relay.seal.settings import Seal, feeds
from relay.store import Store

T = TypeVar("T")


class ArchiveSettings(DestinationSettings, kw_only=True, frozen=True):
    FORMATS = JSON_FORMATS

    path: Path
    seal: Seal | None = None
    batch: Batch = Batch(max_events=50_000, max_bytes=32_000_000, max_wait=10.0)
    concurrency: Count = 2

    def __post_init__(self) -> None:
        super().__post_init__()
        for key in filter(None, (self.seal.key, self.seal.second_key) if self.seal else ()):
            if Path(os.path.realpath(key)).is_relative_to(os.path.realpath(self.path)):
                cause = "lies inside 'path', so whoever has the archive could sign for it; move it out"
                raise SettingError("seal", f"the key {cause}")

    def feeds(self) -> dict[str, str]:
        return feeds(self.seal)


class ServedFolder(Folder):
    """A disk that hangs holds up neither the process nor more than one thread."""

    def __init__(self, path: Path, seconds: float) -> None:
        super().__init__(path)
        self._seconds, self._one_call = seconds, threading.Lock()

    async def run(self, call: Callable[[], T]) -> T:
        try:
            async with asyncio.timeout(self._seconds):
                return await in_turn(self._one_call, call)
        except TimeoutError:
            raise OSError(errno.EIO, f"no answer from the disk within {self._seconds:g}s") from None


class ArchiveDestination(Destination[ArchiveSettings]):
    Settings = ArchiveSettings
    KEEPS_BATCHES = True  # Only the same batch has the same name, and so overwrites.

    def __init__(self, name: str, settings: ArchiveSettings) -> None:
        super().__init__(name, settings)
        self.limit_batches(request_bytes=MOST_OBJECT_BYTES)
        self._folder = ServedFolder(settings.path, settings.timeout)
        self._sealing = Sealing(name, settings.seal, self._folder, settings)
        self._one_writer = threading.Lock()
        self._swept = False

    def start(self, store: Store) -> None:
        self._sealing.start(store)

    async def send(self, records: Sequence[Record]) -> Result:
        try:
            for one in await self._sealing.objects(records):
                await self._sealing.write(one, partial(self._put, one))
        except OSError as error:
            reason = f"cannot write in {self.settings.path}: {error.strerror}"
            return disk_failure(error, reason, "check 'path' and its permissions")
        return DELIVERED

    async def probe(self) -> Probe:
        path = self.settings.path
        nearest = next(place for place in (path, *path.parents) if os.path.exists(place))
        if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
            return Probe("failed", f"cannot write in {path}; check 'path' and its permissions")
        return await self._sealing.probe(Probe("ok", f"{path} can be written"))

    def retire(self) -> None:
        super().retire()
        self._sealing.retire()

    async def close(self) -> None:
        await self._sealing.close()

    async def _put(self, one: Object) -> Result:
        await in_turn(self._one_writer, lambda: self._write(one))
        return DELIVERED

    def _write(self, one: Object) -> None:
        if not self._swept:
            self._swept = True
            self._folder.sweep()
        self._folder.write(one.name, one.body, replace=True)
