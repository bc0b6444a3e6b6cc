"""`relay backfill`."""

import asyncio
import contextlib
import sys
from pathlib import Path

import click
import msgspec

from relay.cli.context import Failure, config_option, load, say
from relay.cli.gitlab import api_source_option, choose_api
from relay.cli.run_operation import make_filter, operator, reaching, warn, with_progress
from relay.config.load import Needs
from relay.events.times import rfc3339
from relay.gitlab import access, ingest
from relay.gitlab.backfill import Backfill, Cursor, describe_unread, subject_of
from relay.gitlab.client import Client
from relay.gitlab.errors import GitlabError, RoleError
from relay.operations.operator import as_options
from relay.operations.throttle import Progress
from relay.status.wording import count, duration
from relay.store import Store, StoreError
from relay.store.gitlab import identity
from relay.store.gitlab.polling import Slot

_LINE_SECONDS = 10.0
_AGAIN = "The same command resumes where this stopped."


class _Run(msgspec.Struct):
    """The latest unfinished run of a source."""

    typed: tuple[str, str | None]
    place: Cursor


@click.command()
@config_option
@click.option("--since", required=True, metavar="TIME", help="Created at or after: RFC 3339, or an age: 2h.")
@click.option("--until", metavar="TIME", help="Created at or before. [default: now]")
@api_source_option
@click.option("--dry-run", is_flag=True, help="Count, and add nothing.")
def backfill(path: Path, since: str, until: str | None, source: str | None, dry_run: bool) -> None:
    """Fetch the saved events that the relay has not received from GitLab's API, and route them.

    GitLab does not save stream-only events, such as Git operations, so those cannot be fetched.
    """
    span = make_filter(since=since, until=until)
    if not since.strip():
        raise click.BadParameter("is empty", param_hint="--since")
    config = load(path, Needs.GITLAB).config
    name, api = choose_api(config, source)

    async def run() -> Cursor:
        async with reaching(config, path) as store, Client(name, api, patient=True) as client:
            return await _run(store, client, (since, until), span.since_ms, span.until_ms + 1, dry_run)

    try:
        place = asyncio.run(run())
    except GitlabError as error:
        raise Failure(str(error)) from None
    times = f"from {rfc3339(place.since_ms)} to {rfc3339(place.before_ms - 1)}"
    say(f"GitLab has {count(place.found, 'saved event')} {times}.")
    say(f"{place.found - place.added:,} had come. {'Would add' if dry_run else 'Added'} {place.added:,}.")
    say("Stream-only events, such as Git operations, are not saved by GitLab and cannot be fetched.")
    if place.gone:
        warn([f"{count(place.gone, 'list')} of events went with a project or subgroup that was deleted"])
    warn(f"{one.path} is unread since {rfc3339(one.since_ms)}: {one.cause}" for one in place.unread.values())
    if place.unread:
        warn(one.advice for one in describe_unread(place))
        first = rfc3339(min(one.since_ms for one in place.unread.values()))
        raise Failure(
            f"not every project and group could be read; mend that, and run this again with --since {first}"
        )


async def _run(
    store: Store, client: Client, typed: tuple[str, str | None], since_ms: int, before_ms: int, dry_run: bool
) -> Cursor:
    names = await identity.names_of(store, client.source, client.api)
    slot = Slot(store, names.stored_as, "backfill", _Run)
    earlier = await slot.read()
    resumes = (
        earlier and not dry_run and (earlier.typed, earlier.place.subject) == (typed, subject_of(client))
    )
    try:
        allowed = await access.check_role(client)
    except RoleError:
        if resumes:  # The pages before the interruption may have been read with this role.
            await slot.clear()
        raise
    before_ms = min(before_ms, client.now_ms() + 1000)
    if since_ms >= before_ms:
        raise click.BadParameter("is in the future, by GitLab's clock", param_hint="--since")
    place = Cursor(subject=subject_of(client), since_ms=since_ms, before_ms=before_ms, at_ms=since_ms)
    if earlier and resumes and since_ms < earlier.place.before_ms:
        place = earlier.place
        place.before_ms = max(place.before_ms, before_ms)
        say(f"Resuming the run that stopped after {count(place.found)}.", err=True)

    async def keep() -> None:
        if not dry_run:
            await slot.write(_Run(typed, place))

    progress = Progress(events=place.found)
    job, added = Backfill(store, client, place, keep, progress, dry_run=dry_run), place.added
    options = as_options({"source": client.source, "since": typed[0], "until": typed[1]})
    recording = operator(store).recording("backfill", None, options, lambda: place.added - added)
    telling = asyncio.create_task(_tell(client, progress))
    try:
        async with contextlib.nullcontext() if dry_run else recording:
            await with_progress("Counting" if dry_run else "Fetching", progress, job.run(allowed))
    except (GitlabError, StoreError, asyncio.CancelledError):
        if not dry_run:
            say(f"Added {count(place.added)} so far. {_AGAIN}", err=True)
        raise
    finally:
        telling.cancel()
    if not dry_run:
        await slot.clear()
        if place.added and not await ingest.settle(store):
            warn(["the added events wait in the inbox; `relay status` says why"])
    return place


async def _tell(client: Client, progress: Progress) -> None:
    """Say why nothing moves. Without a terminal for the bar, also say how far it has got."""
    while True:
        await asyncio.sleep(_LINE_SECONDS)
        if (seconds := client.pace.held_for) > 1:
            say(f"Waiting {duration(seconds)} for GitLab's rate limit.", err=True)
        elif not sys.stderr.isatty():
            say(f"Read {count(progress.events)}, {progress.fraction:.0%} of the way.", err=True)
