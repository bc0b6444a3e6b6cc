"""`relay status`."""

import asyncio
import contextlib
import sys
from pathlib import Path

import click

from relay.cli.context import config_option
from relay.cli.output.table import json_lines
from relay.cli.run_operation import operate_knowing, why_unreachable
from relay.status.problems import diagnose
from relay.status.read import Status
from relay.store import Store, StoreError

_WATCH_SECONDS = 2.0
_EXIT_STATUSES = {"ok": 0, "warning": 3, "failing": 4}
"""1 and 2 mean, as for every command, that no status could be read."""


@click.command()
@config_option
@click.option("--json", "as_json", is_flag=True, help="One JSON object; with --watch, one a line.")
@click.option("-w", "--watch", is_flag=True, help="Show it again every two seconds.")
@click.option(
    "--check", is_flag=True, help="Exit with 3 if the state is warning, and with 4 if it is failing."
)
def status(path: Path, as_json: bool, watch: bool, check: bool = False) -> None:
    """Show whether anything is stuck, and why."""
    if check and watch:
        raise click.UsageError("--watch never ends, so it has no exit status for --check")

    async def show(store: Store, refusal: str | None) -> str:
        while True:
            try:
                found = await diagnose(store, refusal)
                text = json_lines([found]) if as_json else _screen(found)
            except StoreError as error:
                if not watch:
                    raise
                cause = why_unreachable(store, path, error)
                text = json_lines([{"error": cause}]) if as_json else _screen(cause)
            # Home and erase, in the same write as the text, so that the screen does not flicker.
            redraw = watch and not as_json and sys.stdout.isatty()
            click.echo(("\x1b[H\x1b[J" if redraw else "") + text, nl=False)
            if not watch:
                return found.state
            await asyncio.sleep(_WATCH_SECONDS)

    with contextlib.suppress(KeyboardInterrupt) if watch else contextlib.nullcontext():
        state = operate_knowing(path, show)
        if check:
            raise SystemExit(_EXIT_STATUSES[state])


def _screen(found: Status | str) -> str:
    from relay.cli.output.status_screen import render

    return render(found)
