"""`relay detect`."""

import asyncio
import sqlite3
from collections.abc import AsyncIterator
from pathlib import Path

import click

from relay.cli.context import BadConfiguration, Failure, config_option, load, say
from relay.cli.options.archives import key_option
from relay.cli.options.filters import NoRepeatedOptions, json_option
from relay.cli.options.replay_origin import open_files
from relay.cli.run_operation import make_filter, reaching, refusals
from relay.config.load import Needs
from relay.detections.hits import name_in
from relay.detections.stored import Recount
from relay.events import Event
from relay.operations.replay_files import Files
from relay.status.wording import count, finding_line


@click.command(cls=NoRepeatedOptions)
@config_option
@click.option(
    "--from",
    "origin",
    required=True,
    metavar="ARCHIVE_OR_FILE",
    help="A file or folder of events, s3://BUCKET/PREFIX, or the name of an archive or s3 destination.",
)
@click.option("--since", metavar="TIME", help="Created at or after: RFC 3339, or an age such as 2h.")
@click.option("--until", metavar="TIME", help="Created at or before.")
@click.option("--source", metavar="NAME", help="Whose events they are, if the files do not say.")
@key_option
@json_option
def detect(
    path: Path,
    origin: str,
    source: str | None,
    key_paths: tuple[Path, ...],
    as_json: bool,
    **times: str | None,
) -> None:
    """Run the detections over stored events, and print their findings.

    It needs no Redis and sends nothing. Use it to choose a threshold.
    """
    config = load(path, Needs.NOTHING).config
    if not config.detections:
        raise BadConfiguration(f"{path} has no 'detections'")
    wanted, recount = make_filter(**times), Recount(config)

    async def stored(files: Files) -> AsyncIterator[list[Event]]:
        async for events in files.read(wanted.since_ms, wanted.until_ms):
            yield [events[n] for n in wanted.select(events)]

    async def run() -> Files:
        async with (
            reaching(config, path) as store,
            open_files(origin, path, store, source, key_paths) as files,
        ):
            async for finding, event in recount.findings(stored(files)):
                say(event.line.decode() if as_json else finding_line(finding))
            return files

    try:
        with refusals():
            files = asyncio.run(run())
    except sqlite3.Error as error:
        raise Failure(f"cannot write a temporary file: {error}; set TMPDIR") from None
    for key, window in recount.windows.items():
        if window.forgotten:
            cause = f"{name_in(key)} ran out of room for its counts, and may have missed an incident"
            say(f"warning: {cause}; raise queue.max_memory, or narrow its 'match'", err=True)
    for warning in (*files.notes, *files.faults):
        say(f"warning: {warning}", err=True)
    say(f"{count(recount.found, 'finding')} in {count(recount.events)}.", err=True)
    if files.faults:
        raise SystemExit(1)
