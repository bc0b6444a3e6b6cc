"""Opens what an `archive` or `s3` destination has written, for reading."""

import contextlib
from collections.abc import AsyncIterator

from relay.config import Config
from relay.config.destination import ARCHIVE_TYPES
from relay.config.errors import did_you_mean
from relay.destinations.archive import ArchiveSettings, ServedFolder
from relay.destinations.s3 import S3Destination, S3Settings
from relay.seal.folder import Folder
from relay.seal.storage import Storage

Archived = ArchiveSettings | S3Settings


def archives_in(config: Config) -> list[str]:
    return [name for name, settings in config.destinations.items() if settings.type in ARCHIVE_TYPES]


def no_such_archive(config: Config, name: str) -> str:
    hint = did_you_mean(name, archives) if (archives := archives_in(config)) else ""
    return f"'{name}' is no destination of the type archive or s3{hint}"


@contextlib.asynccontextmanager
async def open_storage(settings: Archived, *, served: bool = False) -> AsyncIterator[Storage]:
    """`served` is for a running relay, which a disk that hangs must not hold up."""
    if isinstance(settings, ArchiveSettings):
        yield ServedFolder(settings.path, settings.timeout) if served else Folder(settings.path)
        return
    destination = S3Destination("archive", settings)
    try:
        yield destination.storage
    finally:
        await destination.close()
