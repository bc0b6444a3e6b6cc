"""`relay replay`."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import click

from relay.cli.context import config_option, say
from relay.cli.options.archives import key_option
from relay.cli.options.filters import NoRepeatedOptions, filter_options
from relay.cli.run_operation import make_filter, operate, operator, with_progress
from relay.operations.replay import Replay
from relay.operations.resume import Resume
from relay.operations.throttle import Progress
from relay.status.wording import count, size
from relay.store import Store


@click.command(cls=NoRepeatedOptions)
@config_option
@click.option("--to", required=True, metavar="NAME", help="The destination.")
@filter_options
@click.option(
    "--from",
    "origin",
    metavar="PATH",
    help="In place of the history: a file or folder of events, s3://BUCKET/PREFIX, or the name of an archive "
    "or s3 destination. Files may also be audit_json.log, or REST API pages.",
)
@click.option("--source", metavar="NAME", help="With --from: the source of files that record none.")
@key_option
@click.option("--restart", is_flag=True, help="With --from: do not resume an interrupted replay.")
@click.option("--ignore-routes", is_flag=True, help="Also send events that no route leads there.")
@click.option("--only-skipped", is_flag=True, help="Only what it skipped while it was full.")
@click.option("--only-missed", is_flag=True, help="Only what was not routed to it at the time.")
@click.option("--renamed", metavar="OLD=NEW", help="Only what it missed of the source OLD, routed as NEW.")
@click.option("--no-summarize", is_flag=True, help="Send every event whole, even if it has `summarize`.")
@click.option("--dry-run", is_flag=True, help="Count, and send nothing.")
def replay(
    path: Path,
    to: str,
    origin: str | None,
    source: str | None,
    ignore_routes: bool,
    only_skipped: bool,
    dry_run: bool,
    only_missed: bool = False,
    renamed: str | None = None,
    no_summarize: bool = False,
    key_paths: Sequence[Path] = (),
    restart: bool = False,
    **given: Any,
) -> None:
    """Send stored events to a destination again, by today's routes.

    Times are those of receipt; in files, of `created_at`. Live events go first.
    """
    if origin is None and not given["since"]:
        raise click.UsageError("--since is needed, unless --from names files")
    if only_skipped if origin else source:
        raise click.UsageError("--source is for files, and --only-skipped for the history")
    if origin and (only_missed or renamed):
        raise click.UsageError("--only-missed and --renamed are for the history")
    if origin is None and (key_paths or restart):
        raise click.UsageError("--key and --restart are for files")
    wanted, progress = make_filter(**given), Progress()
    command = repr((to, origin, ignore_routes, no_summarize, sorted(given.items())))
    given |= {"from": origin, "source": source, "ignore_routes": ignore_routes, "dry_run": dry_run}
    given |= {"only_skipped": only_skipped, "only_missed": only_missed, "renamed": renamed}
    given |= {"no_summarize": no_summarize}

    async def run(store: Store) -> tuple[Replay, bool]:
        job = Replay(
            store,
            to,
            wanted,
            progress,
            ignore_routes=ignore_routes,
            dry_run=dry_run,
            summarize=not no_summarize,
        )
        verb = "Counting" if dry_run else "Replaying"
        record = partial(operator(store).replay, to, given, progress)
        if origin is None:
            work = partial(
                job.from_history, only_skipped=only_skipped, only_missed=only_missed, renamed=renamed
            )
            await with_progress(verb, progress, record(work))
            return job, False
        from relay.cli.options.replay_origin import open_files

        resume = Resume(store, command)
        async with open_files(origin, path, store, source, key_paths) as files:
            if not dry_run:
                await (resume.forget() if restart else resume.load())
            work = partial(job.from_archive, files, resume)
            await with_progress(verb, progress, record(work, files.faults))
        if resume.passed_over:
            say(f"Resumed after {count(resume.passed_over)} that were queued before. --restart sends all.")
        if job.left_out and not progress.events and files.sources != set(store.config.sources):
            taken = ", ".join(sorted(files.sources))
            say(f"note: the events count as those of {taken}. --source names another for them", err=True)
        return job, bool(files.faults)

    job, faulty = operate(path, run)
    say(f"{'Would queue' if dry_run else 'Queued'} {count(progress.events)} for {to}.")
    if (saving := job.saving).events:
        say(f"The replay includes summaries of {count(saving.events)}: {saving.summaries:,} in all.")
        saved = f"{count(saving.saved_events)} and {size(max(saving.saved_bytes, 0))}"
        say(f"They {'would save' if dry_run else 'saved'} {saved}. --no-summarize sends every event.")
    if job.left_out:
        say(f"Left out {count(job.left_out)} that no route leads there. --ignore-routes sends those too.")
    if faulty:
        raise SystemExit(1)
