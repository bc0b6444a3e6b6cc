"""ARCHIVE on a command line: a folder, s3://BUCKET/PREFIX, or a destination's name."""

import contextlib
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import click

from relay.cli.context import BadConfiguration, load
from relay.cli.options.filters import options
from relay.cli.run_operation import warn
from relay.config.load import Needs
from relay.seal.folder import Folder
from relay.seal.storage import Storage

if TYPE_CHECKING:
    from relay.seal.keys import PublicKey

BUCKET_SCHEME = "s3://"

Opened = contextlib.AbstractAsyncContextManager[Storage]

key_option = click.option(
    "--key",
    "key_paths",
    multiple=True,
    type=click.Path(path_type=Path, readable=False),
    metavar="FILE.pub",
    help="A public key to trust for the archive's seal; one for each key since the period began.",
)
archive_options = options(
    click.option(
        "--from", "origin", metavar="ARCHIVE", help="A folder, s3://BUCKET/PREFIX, or a destination's name."
    ),
    key_option,
    click.option("--source", metavar="NAME", help="The source of the archive's objects that record none."),
)


def load_keys(paths: Sequence[Path], folder: str | None) -> "list[PublicKey]":
    if not paths:
        return []
    from relay.seal import keys

    try:
        trusted = [keys.load_public(path) for path in paths]
    except keys.KeyFileError as error:
        raise BadConfiguration(str(error)) from None
    for path in paths if folder else ():
        if lies_inside(path, folder or ""):
            warn([f"{path} lies inside the archive, so whoever changed one could have changed the other"])
    return trusted


def lies_inside(path: Path, folder: str) -> bool:
    return Path(os.path.realpath(path)).is_relative_to(os.path.realpath(folder))


def checked_head(head: str | None) -> str | None:
    if head is not None and not re.fullmatch("[0-9a-f]{64}", head := head.strip().lower()):
        raise click.BadParameter("expected the 64 hexadecimal digits of a SHA-256", param_hint="--head")
    return head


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
