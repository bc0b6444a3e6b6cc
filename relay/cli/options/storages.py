"""The folder or the bucket of a destination, for the commands that read an archive."""

import os
from pathlib import Path

from msgspec.structs import replace

from relay.cli.context import BadConfiguration, load
from relay.cli.options.archives import BUCKET_SCHEME as BUCKET_SCHEME
from relay.config import Config, DestinationSettings
from relay.config.load import Needs
from relay.config.values import parse_url
from relay.destinations.s3 import S3Settings
from relay.destinations.storages import Archived as Archived
from relay.destinations.storages import archives_in as archives_in
from relay.destinations.storages import no_such_archive
from relay.destinations.storages import open_storage as open_storage


def settings_named(path: Path, name: str) -> Archived:
    config = load(path, Needs.DESTINATIONS).config
    settings = config.destinations.get(name)
    if not isinstance(settings, Archived):
        raise BadConfiguration(no_such_archive(config, name))
    return settings


def settings_at(path: Path, config: Config | None, address: str) -> S3Settings:
    """For s3://BUCKET/PREFIX. A destination with that bucket lends its settings, else AWS's variables."""
    bucket, _, prefix = address.removeprefix(BUCKET_SCHEME).partition("/")
    known: list[DestinationSettings] = []
    if config and any(settings.type == "s3" for settings in config.destinations.values()):
        known += load(path, Needs.DESTINATIONS).config.destinations.values()
    alike = [one for one in known if isinstance(one, S3Settings) and one.bucket == bucket]
    alike.sort(key=lambda one: not prefix.startswith(one.prefix.strip("/")))
    try:
        if alike:
            return replace(alike[0], prefix=prefix)
        return S3Settings(type="s3", bucket=bucket, prefix=prefix, endpoint=_ambient_endpoint())
    except ValueError as error:
        raise BadConfiguration(f"{address}: {error}") from None


def _ambient_endpoint() -> str | None:
    for variable in ("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL"):
        try:
            if text := os.environ.get(variable):
                return parse_url(text)
        except ValueError as error:
            raise BadConfiguration(f"{variable} {error}") from None
    return None
