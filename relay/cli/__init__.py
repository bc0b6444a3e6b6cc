"""The `relay` command. Each module parses, calls and prints."""

import click

from relay import __version__
from relay.cli import check, drain, init, operate, route, send, serve


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, prog_name="relay", message="%(prog)s %(version)s")
def main() -> None:
    """Relay GitLab's audit event stream to SIEMs. Start with `relay init`, then `relay run`."""


for _command in (
    *serve.COMMANDS,
    init.init,
    check.check,
    send.send,
    route.route,
    drain.drain,
    *operate.COMMANDS,
):
    main.add_command(_command)
