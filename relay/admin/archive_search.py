"""Opens an archive for a search by the API. It takes a destination's name, so no request can name a path."""

import contextlib
from collections.abc import AsyncIterator

from relay.config import Config
from relay.destinations.storages import Archived, archives_in, no_such_archive, open_storage
from relay.errors import BadRequestError, ConflictError
from relay.search.archive.scan import ArchiveScan
from relay.search.filters import Filter


@contextlib.asynccontextmanager
async def scan_of(
    config: Config, name: str, wanted: Filter, before: str | None
) -> AsyncIterator[ArchiveScan]:
    if name not in archives_in(config):
        raise BadRequestError(no_such_archive(config, name))
    if not isinstance(settings := config.destinations[name], Archived):
        raise ConflictError("this process is an ingress, which cannot reach an archive; ask a worker")
    only_source = next(iter(config.sources)) if len(config.sources) == 1 else None
    async with open_storage(settings, served=True) as storage:
        yield ArchiveScan(storage, wanted, source=only_source, before=before)
