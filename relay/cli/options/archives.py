"""ARCHIVE on a command line: a folder, s3://BUCKET/PREFIX, or a destination's name."""

import contextlib
import os
from pathlib import Path

from relay.cli.context import BadConfiguration, load
from relay.config.load import Needs
from relay.seal.folder import Folder
from relay.seal.storage import Storage

BUCKET_SCHEME = "s3://"

Opened = contextlib.AbstractAsyncContextManager[Storage]


def open_archive(origin: str, path: Path) -> Opened:
    """A folder comes before a destination of that name. Only a name needs the configuration at `path`."""
    if os.path.isdir(origin):
        return contextlib.nullcontext(Folder(Path(origin)))
    from relay.cli.options import storages  # It loads the HTTP client, which a folder does not need.

    config = load(path, Needs.NOTHING).config if os.path.exists(path) else None
    if origin.startswith(BUCKET_SCHEME):
        return storages.open_storage(storages.settings_at(path, config, origin))
    if config is None or origin not in storages.archives_in(config):
        raise BadConfiguration(f"'{origin}' is no folder, and no destination of the type archive or s3")
    return storages.open_storage(storages.settings_named(path, origin))
