"""The names under which status may know a spool folder, in its file `origin`. Everything here blocks.

A name belongs to one folder, by its inode, so a copy never reports under the original's name.
"""

import contextlib
import os
from collections.abc import Iterable
from pathlib import Path

import msgspec

from relay.files import overwrite
from relay.spool.folder_lock import FolderLock


class _Origin(msgspec.Struct):
    path: bytes = b""
    inode: tuple[int, int] | None = None
    names: list[str] = []


def is_original(claim: FolderLock) -> bool:
    return _read(claim.folder).inode == _inode(claim.folder)


def has_name(folder: Path) -> bool:
    try:
        return bool((folder / "lock").read_bytes().strip())
    except OSError:
        return False


def names(claim: FolderLock) -> set[str]:
    """Those that the folder answers for. A copy has none for as long as the original is in its place."""
    found = _read(claim.folder)
    is_copy = found.inode not in (None, _inode(claim.folder)) and found.inode == _inode(found.path)
    return set() if is_copy else {*found.names, claim.read_name()} - {""}


def write(folder: Path, earlier: Iterable[str]) -> None:
    """`earlier` are the names of ended processes that Redis may still list."""
    data = msgspec.json.encode(_Origin(os.fsencode(folder), _inode(folder), sorted(earlier)))
    with contextlib.suppress(OSError):  # The disk may be full.
        overwrite(folder / "origin", data)


def _read(folder: Path) -> _Origin:
    try:
        return msgspec.json.decode((folder / "origin").read_bytes(), type=_Origin)
    except (OSError, ValueError):
        return _Origin()


def _inode(path: Path | bytes) -> tuple[int, int] | None:
    try:
        found = os.stat(path)
    except OSError:
        return None
    return found.st_dev, found.st_ino
