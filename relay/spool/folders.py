"""Lists a spool folder, and keeps what is damaged in it. Everything here blocks."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

from relay import metrics
from relay.files import make_private_folder, open_private, sync_folder, write_all
from relay.logs import log
from relay.spool.records import SpoolRecord
from relay.spool.segment import SUFFIX, id_of


@contextlib.contextmanager
def noting(failed: dict[Path, str], path: Path) -> Iterator[None]:
    """One path that cannot be used must not stop the work on the others."""
    try:
        yield
    except OSError as error:
        failed[path] = error.strerror or str(error)


def segments_in(folder: Path, failed: dict[Path, str]) -> list[Path]:
    """Oldest first. Lanes that cannot be listed are added to `failed`."""
    paths = []
    for lane in folder.iterdir():
        with noting(failed, lane), contextlib.suppress(FileNotFoundError, NotADirectoryError):
            paths += [path for path in lane.iterdir() if path.name.endswith(SUFFIX)]
    return sorted(paths, key=lambda path: path.name)


def set_aside(folder: Path, path: Path, piece: SpoolRecord, data: bytes) -> None:
    """Keep the `data` of a damaged piece of the segment at `path`."""
    make_private_folder(folder)
    target = folder / f"{path.parent.name}.{id_of(path)}.{piece.start}.damaged"
    target.unlink(missing_ok=True)
    try:
        with open(target, "xb", opener=open_private) as file:
            write_all(file.fileno(), data)
            os.fsync(file.fileno())
    except OSError:
        # On a full disk a second name for the whole segment keeps the bytes, and lets the drain go on.
        target.unlink(missing_ok=True)
        os.link(path, target)
    sync_folder(folder)
    metrics.DAMAGED.labels("spool").inc()
    log.error("spool_record_damaged", bytes=len(data), kept_in=str(target))
