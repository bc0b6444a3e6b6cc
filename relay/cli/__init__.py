"""The `relay` command. Each module parses, calls and prints."""

import gc
import os
import sys
from pkgutil import resolve_name
from typing import Any

import click

from relay import __version__
from relay.cli.options.config_file import let_groups_take_it

COMMANDS = {
    "init": "init",
    "run": "serve",
    "ingress": "serve",
    "worker": "serve",
    "check": "check",
    "schema": "schema",
    "template": "template",
    "send": "send",
    "route": "route",
    "status": "status",
    "tail": "history",
    "search": "history",
    "trace": "history",
    "dead": "dead",
    "suspects": "suspects",
    "replay": "replay",
    "detect": "archive.detect",
    "backfill": "backfill",
    "gitlab": "gitlab",
    "keygen": "archive.keygen",
    "verify": "archive.verify",
    "export": "archive.export",
    "pause": "pause",
    "resume": "pause",
    "drain": "drain",
    "backup": "backup",
    "restore": "backup",
    "write-off": "repair",
    "move-backlog": "repair",
    "unpark": "repair",
    "actions": "actions",
}
"""Each command's module."""


class _Commands(click.Group):
    """Imports only the command that is run: importing them all takes longer than `relay status` itself."""

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        """In ASCII, Python would mangle arguments, paths and output. Its mode is fixed when it starts."""
        if sys.getfilesystemencoding() == "ascii" and "utf8" not in sys._xoptions:
            os.execv(sys.executable, [sys.executable, "-X", "utf8", *sys.orig_argv[1:]])
        return super().__call__(*args, **kwargs)

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        gc.disable()  # Imports make many objects and no garbage.
        try:
            # For an unknown name, click suggests from among all.
            for name in [cmd_name] if cmd_name in COMMANDS else COMMANDS:
                self.add_command(resolve_name(f"{__name__}.{COMMANDS[name]}:{name.replace('-', '_')}"))
        finally:
            gc.enable()
        let_groups_take_it(self)
        return super().get_command(ctx, cmd_name)


@click.group(
    cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100}
)
@click.version_option(__version__, prog_name="relay", message="%(prog)s %(version)s")
def main() -> None:
    """Relay GitLab's audit event stream to SIEMs. Start with `relay init`, then `relay run`."""


let_groups_take_it(main)
