"""`relay dead`."""

import contextlib
import os
from collections.abc import Awaitable, Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, TextIO

import click

from relay.cli.context import Failure, config_option, say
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
from relay.files import open_private
from relay.operations import destinations
from relay.operations.dead_letters import DeadLetters
from relay.operations.throttle import Progress
from relay.status.wording import count, why
from relay.store import Store

_COLUMNS = (
    table.time_column("DIED", "dead_at"),
    Column("DESTINATION", 16, lambda view, _: view.destination, fixed=True),
    table.ID,
    table.TYPE._replace(expendable=3),
    Column("REASON", 60, lambda view, _: why(view.reason, view.reply), expendable=1),
)

_choice_options = options(config_option, failure_options, filter_options)


def _chooser(
    destination: str | None, reason: str | None, *, to_change: bool = False, **given: Any
) -> Callable[[Store], Awaitable[DeadLetters]]:
    wanted = make_filter(**given)
    choose = DeadLetters.choose_to_change if to_change else DeadLetters.choose
    return lambda store: choose(store, destination, wanted, reason)


@click.group()
def dead() -> None:
    """List, redrive, export or purge the events that destinations have rejected."""


@dead.command("list")
@_choice_options
@limit_option
@json_option
def list_letters(path: Path, limit: int | None, as_json: bool, **given: Any) -> None:
    """Show dead letters, with the reason for each."""
    choose, table = _chooser(**given), Rows(_COLUMNS, as_json=as_json)

    async def show(store: Store) -> None:
        chosen = await choose(store)
        await table.list_out(limit, partial(chosen.newest, store), partial(chosen.everything, store))
        if not table.printed:
            say("No dead letter matches." if chosen.total else "There are no dead letters.", err=True)

    operate(path, show)


@dead.command(cls=NoRepeatedOptions)
@_choice_options
def redrive(path: Path, destination: str | None, **given: Any) -> None:
    """Queue dead letters for their destination again. It is safe to interrupt."""
    choose, progress = _chooser(destination, to_change=True, **given), Progress()

    async def run(store: Store) -> None:
        work = operator(store).redrive(await choose(store), given, progress)
        await with_progress("Redriving", progress, work)

    operate(path, run)
    say(f"Redrove {count(progress.events)}.")


@dead.command()
@_choice_options
@click.option(
    "-o", "--output", type=click.Path(path_type=Path), help="A new file. [default: standard output]"
)
def export(path: Path, output: Path | None, **given: Any) -> None:
    """Write dead letters as NDJSON, which `relay replay --from` can read. They stay dead."""
    choose = _chooser(**given)

    async def write(store: Store) -> int:
        chosen, written = await choose(store), 0
        with _whole_file(output) if output else contextlib.nullcontext() as file:
            async for views in chosen.everything(store):
                click.echo(table.json_lines(views), file, nl=False)
                written += len(views)
        return written

    say(f"Exported {count(operate(path, write), 'dead letter')}.", err=True)


@contextlib.contextmanager
def _whole_file(path: Path) -> Iterator[TextIO]:
    """A purge often follows, so an export is private, synced, never partial, and replaces no earlier one."""
    try:
        with open(path, "x", encoding="utf-8", opener=open_private) as file:
            try:
                yield file
                file.flush()
                os.fsync(file.fileno())
            except BaseException:
                path.unlink()
                raise
    except OSError as error:
        raise Failure(f"cannot write {path}: {error.strerror}") from None


@dead.command(cls=NoRepeatedOptions)
@_choice_options
@click.option("--backlog", is_flag=True, help="Also discard all that waits for a removed destination.")
@click.option("-y", "--yes", is_flag=True, help="Do not ask.")
def purge(path: Path, destination: str | None, backlog: bool, yes: bool, **given: Any) -> None:
    """Delete dead letters for good."""
    choose, progress = _chooser(destination, to_change=True, **given), Progress()

    async def survey(store: Store) -> tuple[DeadLetters, int, int]:
        chosen = await choose(store)
        waiting = (
            (await destinations.removed_destination(store, chosen.whole_destination())).backlog
            if backlog
            else 0
        )
        return chosen, chosen.total if yes else await chosen.count(store), waiting

    async def delete(store: Store) -> int:
        work = operator(store).purge(chosen, given, progress, backlog=backlog)
        return await with_progress("Purging", progress, work)

    def amounts(letters: int, events: int) -> str:
        return count(letters, "dead letter") + (f" and a backlog of {count(events)}" if backlog else "")

    chosen, letters, waiting = operate(path, survey)
    if (letters or waiting) and not yes:
        whose = chosen.destination or "all destinations"
        confirm(f"Delete {amounts(letters, waiting)} of {whose} for good?", "nothing was purged")
    discarded = operate(path, delete) if letters or waiting else 0
    say(f"Purged {amounts(progress.events, discarded)}.")
