"""`-c FILE`, which may stand before a command, inside a group of commands, or after them."""

from pathlib import Path

import click

DEFAULT_CONFIG = Path("relay.yaml")

_GIVEN_EARLIER = "relay.config"
_FILE = click.Path(path_type=Path, readable=False)
_HELP = "The configuration. [default: $RELAY_CONFIG, else ./relay.yaml]"


class _OfACommand(click.Option):
    def resolve_envvar_value(self, ctx: click.Context) -> str | None:
        """Click asks this only if the command has no `-c` of its own."""
        earlier = ctx.meta.get(_GIVEN_EARLIER)
        return super().resolve_envvar_value(ctx) if earlier is None else str(earlier)


config_option = click.option(
    "-c",
    "--config",
    "path",
    cls=_OfACommand,
    type=_FILE,
    default=DEFAULT_CONFIG,
    envvar="RELAY_CONFIG",
    metavar="FILE",
    help=_HELP,
)


def _hand_down(ctx: click.Context, _: click.Parameter, path: Path | None) -> None:
    if path is not None:
        ctx.meta[_GIVEN_EARLIER] = path


_OF_A_GROUP = click.Option(
    ["-c", "--config"], type=_FILE, expose_value=False, callback=_hand_down, metavar="FILE", help=_HELP
)


def let_groups_take_it(command: click.Command) -> None:
    """Give the option to `command` if it is a group, and to the groups inside it."""
    if isinstance(command, click.Group):
        if not any("-c" in parameter.opts for parameter in command.params):
            command.params.insert(0, _OF_A_GROUP)
        for inner in command.commands.values():
            let_groups_take_it(inner)
