"""The options of commands that act as one of the sources."""

import click

from relay.config import Config
from relay.config.errors import did_you_mean


def choose_source(config: Config, name: str | None) -> str:
    if not config.sources:
        raise click.UsageError("no source is known while the configuration file is refused: correct it first")
    if name is not None and name not in config.sources:
        raise click.BadParameter(
            f"unknown source '{name}'{did_you_mean(name, config.sources)}", param_hint="--source"
        )
    return name or next(iter(config.sources))


source_option = click.option("--source", metavar="NAME", help="The source to act as. [default: the first]")
type_option = click.option(
    "--event-type", metavar="TYPE", help="The X-Gitlab-Audit-Event-Type header. [default: the event's]"
)
