"""`relay tail`, `relay search` and `relay trace`."""

import contextlib
import shlex
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import click

from relay.cli.context import Failure, command_line, config_option, say
from relay.cli.options.archives import archive_options
from relay.cli.options.filters import filter_options, json_option, limit_option, match_options
from relay.cli.options.words import WORDS_HELP, filter_of, say_that_nothing_matches, words_options
from relay.cli.output import table
from relay.cli.output.table import Column, Rows
from relay.cli.run_operation import operate, warn
from relay.config import ConfigError
from relay.config.load import Needs
from relay.config.schema import Config, Enrich
from relay.events import Event, as_streamed
from relay.logs import inert
from relay.process.load_config import load_config
from relay.search import trace as tracing
from relay.search.history import Search, Tail
from relay.search.views import Preview
from relay.secrets import scrub
from relay.store import Store

_COLUMNS = (
    table.time_column("RECEIVED", "received_at"),
    table.ID,
    table.TYPE,
    Column("AUTHOR", 16, lambda _, fields: as_streamed(fields).get("author_name")),
    Column("ENTITY", 24, lambda _, fields: as_streamed(fields).get("entity_path"), expendable=3),
    Column("TO", 20, lambda view, _: ",".join(view.to), expendable=4),
)
_ARCHIVE_COLUMNS = (
    table.time_column("CREATED", "received_at"),
    Column("ID", 12, lambda view, _: view.id, expendable=4),
    *_COLUMNS[2:5],
    Column("SOURCE", 10, lambda view, _: view.source, expendable=5),
)
_COLORS = {"delivered": "green", "waiting": "yellow"}


@click.command(epilog=WORDS_HELP)
@config_option
@words_options
@match_options
@json_option
def tail(path: Path, as_json: bool, **given: Any) -> None:
    """Show events as they are routed; with WORDS, only those that match."""
    wanted, table = filter_of(**given), Rows(_COLUMNS, as_json=as_json)

    async def follow(store: Store) -> None:
        live = Tail(store, wanted)
        await live.begin()
        say("Waiting for events. Ctrl-C stops.", err=True)
        async for views in live.follow(lambda error: warn([f"{error}; trying again"])):
            table.print(views, more_to_come=True)

    with contextlib.suppress(KeyboardInterrupt):
        operate(path, follow)


@click.command(epilog=WORDS_HELP)
@config_option
@words_options
@filter_options
@archive_options
@limit_option
@json_option
def search(
    path: Path,
    limit: int | None,
    as_json: bool,
    origin: str | None = None,
    source: str | None = None,
    key_paths: Sequence[Path] = (),
    **given: Any,
) -> None:
    """Find events in the history, or in an archive; with WORDS, only those that match.

    Times are those of receipt; in an archive, of `created_at`.
    """
    if origin is not None:
        from relay.cli.archive.search import search_archive

        rows = Rows(_ARCHIVE_COLUMNS, as_json=as_json)
        search_archive(path, origin, filter_of(**given), source, key_paths, rows, limit)
        return
    if source or key_paths:
        raise click.UsageError("--source and --key are for --from; in the history, search for source=NAME")
    wanted, table = filter_of(**given), Rows(_COLUMNS, as_json=as_json)

    async def find(store: Store) -> None:
        finder = Search(store, wanted)
        await table.list_out(limit, finder.newest, finder.everything)
        warn(await finder.warnings())
        if not table.printed:
            say_that_nothing_matches(wanted)

    operate(path, find)


@click.command()
@config_option
@click.argument("event_id", metavar="ID", required=False)
@click.option("--ref", metavar="REF", help="In place of ID: the relay's own name for one event.")
@click.option("--preview", is_flag=True, help="Also show what each destination gets, after redaction.")
@click.option("--json", "as_json", is_flag=True, help="One JSON object.")
def trace(path: Path, event_id: str | None, ref: str | None, as_json: bool, preview: bool = False) -> None:
    """Show what became of every event with this ID, at each destination.

    ID may be the start of an id. A number counts as a whole id, unless ... follows it.
    """

    async def ask(store: Store) -> tracing.Trace:
        previews = _previews(path, store) if preview else None
        return await tracing.trace(store, event_id=event_id, ref=ref, previews=previews)

    found = operate(path, ask)
    if as_json:
        click.echo(table.json_lines([found]), nl=False)
    else:
        if found.completed_id:  # Not on standard error, so that it stays with a saved answer.
            say(f"Note: {found.notes.pop(0)}.", color="yellow")
        for number, traced in enumerate(found.events):
            if number:
                click.echo()
            _show(traced)
            if behind := traced.behind:
                words = ["--from", behind.archive, "--since", behind.since, "--until", behind.until, behind.q]
                say(f"  its events: {command_line('search', path)} {shlex.join(words)}")
    if not found.events:
        name = f"the ref {ref}" if ref else f"the id {event_id}"
        raise Failure("; ".join([f"no stored event has {name}", *found.notes]))
    warn(found.notes)


async def _enrich(config: Config, settings: Enrich, events: Sequence[Event]) -> tuple[list[Event], set[int]]:
    from relay.enrich.enricher import for_a_command

    async with for_a_command(config) as enricher:
        return await enricher.add(settings, events)


def _previews(path: Path, store: Store) -> tracing.Previews:
    """Read at least the secrets that a worker reads. The more are known, the more can be hidden."""
    from relay.search.preview import Previewer

    for needs in (Needs.EVERYTHING, Needs.DESTINATIONS | Needs.GITLAB):
        try:
            config = load_config(path, needs).config
            return Previewer(config, enrich=partial(_enrich, config)).at_its_destinations
        except ConfigError as error:
            cause = f"a worker's settings cannot be read here: {scrub(str(error))}"
    return Previewer(store.config, cause).at_its_destinations


def _show(traced: tracing.Traced) -> None:
    say(f"{traced.event_type}, id {traced.id or 'missing'}, ref {traced.ref}", color="cyan")
    _show_origin(traced)
    width = max(map(len, traced.destinations), default=0)
    for name, outcome in traced.destinations.items():
        how = "by a replay" if outcome.replayed else ""
        remarks = [_when(outcome, traced.times.get(name)), how, outcome.detail]
        detail = "; ".join(filter(None, remarks))
        click.echo(f"  {name:<{width}}  ", nl=False)
        state = f"{outcome.state:<11}" if detail else outcome.state
        click.secho(state, fg=_COLORS.get(outcome.state, "red"), nl=False)
        say(detail)
    for preview in traced.previews or ():
        _show_preview(preview)


def _show_origin(traced: tracing.Traced) -> None:
    if traced.made_as:
        say(f"  made by the relay as a {traced.made_as} at {traced.received_at}, source {traced.source}")
        if traced.routes:
            say(f"  detection: {', '.join(traced.routes)}")
        return
    how = ", by backfill from GitLab's API" if traced.backfilled else ""
    say(f"  received {traced.received_at} from {traced.source}{how}")
    if traced.routes is None:
        say("  routes: not known, since it is not in the history")
    else:
        say(f"  routes: {', '.join(traced.routes) or 'none matched'}")


def _when(outcome: tracing.EventOutcome, at: str | None) -> str:
    if at is None:
        return "time not recorded" if outcome.state == "delivered" else ""
    if outcome.state == "dead":
        return ""  # Its detail has the time.
    return f"{'queued again at' if outcome.state == 'waiting' else 'at'} {at}"


def _show_preview(preview: Preview) -> None:
    written_as = f" ({preview.format})" if preview.format else ""
    say(f"  for {preview.destination}{written_as}:", color="cyan")
    if preview.text is not None:
        click.echo("    " + "\t".join(map(inert, preview.text.split("\t"))))  # Tabs separate LEEF's fields.
    for note in preview.notes:
        say(f"    note: {note}", color="yellow")
