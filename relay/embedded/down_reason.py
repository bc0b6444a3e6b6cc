"""Why the embedded server is down. Notices travel through Redis, so this one is left in a file as well."""

import contextlib
import os
import shutil
from pathlib import Path

import msgspec

from relay import notices
from relay.embedded import aof
from relay.files import open_private
from relay.logs import log
from relay.notices import PostedProblem
from relay.spool import disk_budget

_FILE = "trouble"
_FILE_BYTES = 4096
"""The file keeps its size, so that a full disk can be reported in it."""
_KIND = "embedded_server_down"


def report(folder: Path, text: str, advice: str) -> None:
    notice = PostedProblem(_KIND, "failing", text, advice)
    if notice not in notices.current():
        log.error(_KIND, cause=text, advice=advice)
    notices.post(_KIND, "failing", text, advice)
    _write(folder, msgspec.json.encode(notice))


def clear(folder: Path) -> None:
    notices.withdraw(_KIND)
    _write(folder, b"")


def is_reported() -> bool:
    """By this process."""
    return any(notice.code == _KIND for notice in notices.current())


def read(folder: Path) -> PostedProblem | None:
    with contextlib.suppress(OSError, msgspec.DecodeError):
        return msgspec.json.decode((folder / _FILE).read_bytes(), type=PostedProblem)
    if own := next((notice for notice in notices.current() if notice.code == _KIND), None):
        return own
    with contextlib.suppress(OSError):
        # The disk was full before the file could be made. A rewrite needs at most the size of the log.
        is_empty = not (folder / _FILE).stat().st_size
        if is_empty and shutil.disk_usage(folder).free < disk_budget.LEAST_FREE_BYTES:
            lacking = disk_budget.used_under(folder / aof.FOLDER)
            return PostedProblem(_KIND, "failing", *full_disk(folder.parent, lacking))
    return None


def full_disk(data_dir: Path, lacking: int) -> tuple[str, str]:
    return (
        f"The disk of {data_dir} is full, so the embedded server cannot write its log.",
        f"Free {disk_budget.mib(lacking + 2 * disk_budget.LEAST_FREE_BYTES)} on that disk, or enlarge it. "
        "The relay then goes on without a restart. "
        "Delete nothing from its folders `spool` and `redis/appendonlydir`: they hold events.",
    )


def _write(folder: Path, data: bytes) -> None:
    data = data.ljust(_FILE_BYTES)
    with contextlib.suppress(OSError):
        descriptor = open_private(folder / _FILE, os.O_WRONLY | os.O_CREAT)
        try:
            os.ftruncate(descriptor, os.pwrite(descriptor, data, 0))
        finally:
            os.close(descriptor)
