"""`relay actions`."""

from pathlib import Path

import click

from relay.cli.context import config_option, say
from relay.cli.options.filters import json_option, limit_option
from relay.cli.output.table import json_lines
from relay.cli.run_operation import operate
from relay.status.wording import action_line
from relay.store.ledger import actions as record

_LINES = 50


@click.command()
@config_option
@limit_option
@json_option
def actions(path: Path, limit: int | None, as_json: bool) -> None:
    """Show who paused, resumed, purged, redrove, replayed or wrote off what, with the newest last."""
    most = limit or (record.KEPT if as_json else _LINES)
    found = operate(path, lambda store: record.newest(store, most))[::-1]
    if as_json:
        click.echo(json_lines(found), nl=False)
    else:
        for action in found:
            say(action_line(action))
    if not found:
        say("No action is on record.", err=True)
    elif earlier := found[0].number - 1:
        advice = "--limit shows more" if len(found) < record.KEPT else "the record keeps no more"
        say(f"These are the newest {len(found):,}, after {earlier:,} others: {advice}.", err=True)
