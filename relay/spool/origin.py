"""The names under which status may know a spool folder, in its file `origin`. Everything here blocks.

A name belongs to one folder, by its inode, so a copy never reports under the original's name.
"""

import contextlib
import os
from pathlib import Path

import msgspec

from relay.files import overwrite
from relay.spool.folder_lock import FolderLock

_MOST_NAMES = 16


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


def rename(claim: FolderLock, name: str) -> list[str]:
    """Give the folder a name, or "" for none. Return all that it has had, since Redis may list any of them.

    A copy has had none for as long as the original is in its place.
    """
    found, inode = _read(claim.folder), _inode(claim.folder)
    is_copy = found.inode not in (None, inode) and found.inode == _inode(found.path)
    earlier = [] if is_copy else [*found.names, claim.read_name()]
    names = [one for one in dict.fromkeys([*earlier, name]) if one][-_MOST_NAMES:]
    data = msgspec.json.encode(_Origin(os.fsencode(claim.folder), inode, names))
    with contextlib.suppress(OSError):  # The disk may be full.
        overwrite(claim.folder / "origin", data)
    claim.write_name(name)
    return names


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
