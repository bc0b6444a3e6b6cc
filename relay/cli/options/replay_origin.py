"""What `relay replay --from` names, with all that this relay knows of its seal."""

import contextlib
import os
from collections.abc import AsyncIterator, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import click

from relay.cli.context import BadConfiguration, load, say
from relay.cli.options import storages
from relay.cli.options.archives import BUCKET_SCHEME, load_keys
from relay.cli.options.sources import choose_source
from relay.config.load import Needs
from relay.destinations.s3 import S3Settings
from relay.logs import inert
from relay.operations.replay_files import Archive, BucketArchive, Files, Options
from relay.seal import layout
from relay.store import Store, StoreError, seals

if TYPE_CHECKING:
    from relay.seal.digest import Listing
    from relay.seal.keys import PublicKey


@contextlib.asynccontextmanager
async def open_files(
    origin: str, path: Path, store: Store, given_source: str | None, key_paths: Sequence[Path]
) -> AsyncIterator[Files]:
    """A file or folder of that name comes before a destination."""
    config, source = store.config, choose_source(store.config, given_source)

    def options(*places: str) -> Options:
        keys = load_keys(key_paths, origin) or (
            _own_keys(path, places) if storages.archives_in(config) else []
        )
        return Options(keys, partial(_announced, store), config.sources, given_source is not None)

    settings: storages.Archived
    if os.path.exists(origin):
        place = os.path.abspath(origin)
        if origin in config.destinations and origin not in _archives_at(path, [place]):
            kind = "folder" if os.path.isdir(origin) else "file"
            say(f"note: reading the {kind} {place}, not the destination {origin}", err=True)
        yield Archive(Path(origin), source, options(place, layout.split_off_days(place)[0]))
        return
    if origin.startswith(BUCKET_SCHEME):
        bucket, _, prefix = origin.removeprefix(BUCKET_SCHEME).partition("/")
        prefix, only = layout.split_off_days(prefix)
        settings = storages.settings_at(path, config, f"{BUCKET_SCHEME}{bucket}/{prefix}")
    elif origin in storages.archives_in(config):
        settings, only = storages.settings_named(path, origin), ""
    else:
        cause = f"Path '{inert(origin)}' does not exist, and is no destination of the type archive or s3."
        raise click.BadParameter(cause, param_hint="'--from'")
    async with storages.open_storage(settings) as storage:
        if settings.type == "s3":
            yield BucketArchive(storage, source, options(_place_of(settings)), only)
        else:
            yield Archive(Path(storage.location), source, options(_place_of(settings)))


def _own_keys(path: Path, places: Sequence[str]) -> "list[PublicKey]":
    """Those of the destination that seals one of these places, if its secrets can be read here."""
    for settings in _archives_at(path, places).values():
        if settings.seal:
            return [key.public for key in settings.seal.load_keys()]
    return []


def _archives_at(path: Path, places: Sequence[str]) -> dict[str, storages.Archived]:
    """The destinations that write to one of these places. None is known if their secrets cannot be read."""
    wanted = {place if place.startswith(BUCKET_SCHEME) else os.path.realpath(place) for place in places}
    try:
        known = load(path, Needs.DESTINATIONS).config.destinations
    except BadConfiguration:
        return {}
    return {
        name: one
        for name, one in known.items()
        if isinstance(one, storages.Archived) and _place_of(one) in wanted
    }


def _place_of(settings: storages.Archived) -> str:
    if isinstance(settings, S3Settings):
        return f"{BUCKET_SCHEME}{settings.bucket}/{settings.prefix.strip('/')}"
    return os.path.realpath(settings.path)


async def _announced(store: Store, location: str) -> "tuple[seals.Head, list[Listing]] | None":
    from relay.seal import digest, notes

    shared = seals.SharedSeal(store, location)
    with contextlib.suppress(StoreError, notes.FormatError):  # A dry run needs no Redis.
        if head := (await shared.state()).head:
            return head, [digest.read_line(line) for line in await shared.waiting(2 * seals.MOST_WAITING)]
    return None
