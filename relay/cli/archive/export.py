"""`relay export`."""

import calendar
import os
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

import click

from relay.cli.archive.search import run_scan
from relay.cli.context import BadConfiguration, config_option, say
from relay.cli.options.archives import archive_options, checked_head, lies_inside
from relay.cli.options.filters import NoRepeatedOptions, match_options
from relay.cli.options.words import WORDS_HELP, filter_of, words_options
from relay.cli.run_operation import warn, with_progress
from relay.events.jsontext import well_formed
from relay.events.times import rfc3339
from relay.operations.throttle import Progress
from relay.search.archive.export import Export
from relay.search.archive.manifest import Manifest, Question
from relay.search.archive.scan import ArchiveScan
from relay.status.wording import count


@click.command(cls=NoRepeatedOptions, epilog=WORDS_HELP)
@config_option
@archive_options
@click.option("--month", type=click.DateTime(["%Y-%m"]), metavar="YYYY-MM", help="The period, in UTC.")
@click.option("--since", metavar="TIME", help="In place of --month: happened at or after, in RFC 3339.")
@click.option("--until", metavar="TIME", help="With --since: happened at or before.")
@words_options
@match_options
@click.option("--head", metavar="HASH", help="A head that was kept elsewhere. Later digests add nothing.")
@click.option("--csv", "with_csv", is_flag=True, help="Also write a table for a spreadsheet.")
@click.option("-o", "--output", required=True, type=Path, metavar="FOLDER", help="A new or empty folder.")
def export(
    path: Path,
    origin: str | None,
    key_paths: Sequence[Path],
    source: str | None,
    month: datetime | None,
    head: str | None,
    with_csv: bool,
    output: Path,
    **given: Any,
) -> None:
    """Write a period's events from a sealed archive into a folder, with what an auditor needs to check them.

    A folder needs no configuration, Redis or network. A fault gives exit status 1, and no extract.
    """
    if not (origin and key_paths):
        raise click.UsageError("--from is needed, and --key: the public key, from outside the archive")
    if [bool(given["since"]), bool(given["until"])] != [month is None] * 2:
        raise click.UsageError("give the period either with --month, or with both --since and --until")
    if month:
        name, last = f"{month:%Y-%m}", calendar.monthrange(month.year, month.month)[1]
        given |= {"since": f"{name}-01T00:00:00Z", "until": f"{name}-{last}T23:59:59.999Z"}
    wanted, target = filter_of(**given), Path(os.path.realpath(output))
    if wanted.empty:
        raise click.UsageError(f"'{wanted.empty[0]}' is empty: give it a value, or leave it out")
    question = Question(
        since=rfc3339(wanted.since_ms),
        until=rfc3339(wanted.until_ms),
        text=given["text"] and well_formed(given["text"]),
        source=source and well_formed(source),
        **{name: list(map(well_formed, given[name])) for name in ("words", "match", "unless")},
    )

    async def write(scan: ArchiveScan, progress: Progress) -> Manifest:
        job = Export(scan, question, wanted.until_ms, with_csv=with_csv)
        manifest = await with_progress("Exporting", progress, job.write(target))
        if scan.reader.unsealed:
            warn([f"left out {count(scan.reader.unsealed, 'object')} of these days that no digest seals"])
        if (later := (scan.reader.report.last_digest or 0) - manifest.last_digest) > 0:
            say(f"note: the archive has {count(later, 'digest')} after this head", err=True)
        return manifest

    try:
        if lies_inside(target, origin) or (target.exists() and any(target.iterdir())):
            raise BadConfiguration(f"{output} must be a new or empty folder, outside the archive")
        target.parent.mkdir(parents=True, exist_ok=True)
        manifest = run_scan(path, origin, wanted, source, key_paths, write, checked_head(head))
    except OSError as error:
        raise BadConfiguration(f"cannot write {output}: {error.strerror}") from None
    warn(manifest.gaps())
    say(f"Exported {count(manifest.events)} to {output}. Read {output / 'report.txt'}.")
    say(f"Head {manifest.head}")
