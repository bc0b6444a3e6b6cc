"""`relay search --from`, and how it and `relay export` run a scan."""

import asyncio
import sys
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from pathlib import Path
from typing import TypeVar

from relay.cli.options.archives import load_keys, open_archive
from relay.cli.options.words import say_that_nothing_matches
from relay.cli.output.table import Rows
from relay.cli.run_operation import refusals, warn, with_progress
from relay.operations.throttle import Progress
from relay.search.archive.scan import ArchiveScan
from relay.search.filters import Filter

T = TypeVar("T")


def run_scan(
    path: Path,
    origin: str,
    wanted: Filter,
    source: str | None,
    key_paths: Sequence[Path],
    work: Callable[[ArchiveScan, Progress], Awaitable[T]],
    head: str | None = None,
) -> T:
    keys, opened, progress = load_keys(key_paths, origin), open_archive(origin, path), Progress()

    async def run() -> T:
        async with opened as storage:
            scan = ArchiveScan(storage, wanted, keys, source=source, head=head, advance=progress.advance)
            try:
                return await work(scan, progress)
            finally:
                warn(await scan.warnings())

    with refusals():
        return asyncio.run(run())


def search_archive(
    path: Path,
    origin: str,
    wanted: Filter,
    source: str | None,
    key_paths: Sequence[Path],
    rows: Rows,
    limit: int | None,
) -> None:
    """The exit status is 1 if a fault may have kept events from the answer."""

    async def find(scan: ArchiveScan, progress: Progress) -> bool:
        shown = partial(with_progress, "Searching", progress)
        if sys.stdout.isatty():  # A bar would mix with the rows, so it ends before them.
            await rows.list_out(limit, lambda most: shown(scan.newest(most)), scan.everything)
        else:
            await shown(rows.list_out(limit, scan.newest, scan.everything))
        warn(scan.reader.notes)
        return bool(scan.reader.faults)

    faulty = run_scan(path, origin, wanted, source, key_paths, find)
    if not rows.printed:
        say_that_nothing_matches(wanted)
    if faulty:
        raise SystemExit(1)
