"""`relay suspects`."""

from collections.abc import Awaitable, Callable
from functools import partial
from pathlib import Path
from typing import Any

import click
import msgspec

from relay.cli.context import config_option, say
from relay.cli.options.filters import (
    NoRepeatedOptions,
    failure_options,
    filter_options,
    json_option,
    limit_option,
    options,
)
from relay.cli.output import table
from relay.cli.output.table import Column, Rows
from relay.cli.run_operation import confirm, make_filter, operate, operator, with_progress
from relay.operations.suspects import Refs, Suspects
from relay.operations.throttle import Progress
from relay.status.wording import count, why
from relay.store import Store

_COLUMNS = (
    table.time_column("RECEIVED", "received_at"),
    Column("DESTINATION", 16, lambda view, _: view.destination, fixed=True),
    table.ID,
    table.TYPE._replace(expendable=3),
    Column("FAILURES", 8, lambda view, _: view.failures, expendable=4),
    Column("REASON", 60, lambda view, _: why(view.reason, view.reply), expendable=1),
)

_choice_options = options(
    config_option,
    failure_options,
    click.option("--all", is_flag=True, help="Also events that failed alone while no other passed."),
    filter_options,
    json_option,
)


def _chooser(
    destination: str | None, reason: str | None, all: bool, **given: Any
) -> Callable[[Store], Awaitable[Suspects]]:
    wanted = make_filter(**given)
    return lambda store: Suspects.choose(store, destination, wanted, reason, all_failed=all)


@click.group()
def suspects() -> None:
    """List the events that fail while others pass, or make dead letters of them."""


@suspects.command("list")
@_choice_options
@limit_option
def list_suspects(path: Path, limit: int | None, as_json: bool, **given: Any) -> None:
    """Show the suspects, with the latest reply to each."""
    choose, table = _chooser(**given), Rows(_COLUMNS, as_json=as_json)

    async def show(store: Store) -> None:
        chosen = await choose(store)
        await table.list_out(limit, partial(chosen.newest, store), partial(chosen.everything, store))
        if not table.printed:
            say("No suspect matches.", err=True)

    operate(path, show)


@suspects.command(cls=NoRepeatedOptions)
@_choice_options
@click.option("-y", "--yes", is_flag=True, help="Do not ask.")
def reject(path: Path, destination: str | None, as_json: bool, yes: bool, **given: Any) -> None:
    """Make dead letters of suspects. `relay dead redrive` undoes it."""
    choose, progress = _chooser(destination, **given), Progress()

    async def survey(store: Store) -> tuple[Suspects, Refs]:
        chosen = await choose(store)
        return chosen, await chosen.refs(store)

    async def run(store: Store) -> None:
        await with_progress("Rejecting", progress, operator(store).reject(chosen, refs, given, progress))

    chosen, refs = operate(path, survey)
    if refs and not yes:
        amount = count(sum(map(len, refs.values())), "suspect")
        confirm(f"Make dead letters of {amount} of {', '.join(refs)}?", "nothing was rejected")
    if refs:
        operate(path, run)
    if as_json:
        click.echo(msgspec.json.encode({"rejected": progress.events, "warnings": progress.warnings}))
    else:
        say(f"Made dead letters of {count(progress.events, 'suspect')}.")
