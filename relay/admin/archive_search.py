"""Opens an archive for a search by the API. It takes a destination's name, so no request can name a path."""

import contextlib
from collections.abc import AsyncIterator

from relay import destinations
from relay.config import Config
from relay.config.errors import did_you_mean
from relay.destinations.archive import ArchiveSettings, ServedFolder
from relay.destinations.s3 import S3Destination, S3Settings
from relay.errors import BadRequestError, ConflictError
from relay.seal.storage import Storage
from relay.search.archive.scan import ArchiveScan
from relay.search.filters import Filter


@contextlib.asynccontextmanager
async def scan_of(
    config: Config, name: str, wanted: Filter, before: str | None
) -> AsyncIterator[ArchiveScan]:
    archives = [name for name, one in config.destinations.items() if one.type in ("archive", "s3")]
    if name not in archives:
        hint = did_you_mean(name, archives) if archives else ""
        raise BadRequestError(f"'{name}' is no destination of the type archive or s3{hint}")
    storage: Storage
    async with contextlib.AsyncExitStack() as stack:
        if isinstance(settings := config.destinations[name], ArchiveSettings):
            storage = ServedFolder(settings.path, settings.timeout)
        elif isinstance(settings, S3Settings):
            bucket = destinations.build("archive", settings)
            stack.push_async_callback(bucket.close)
            assert isinstance(bucket, S3Destination)
            storage = bucket.storage
        else:
            raise ConflictError("this process is an ingress, which cannot reach an archive; ask a worker")
        only_source = next(iter(config.sources)) if len(config.sources) == 1 else None
        yield ArchiveScan(storage, wanted, source=only_source, before=before)
