"""The format of the embedded server's log, which Redis calls the append-only file. All of it blocks.

A manifest lists the log's files: a snapshot (`base`), and the commands since then (`incr`). A script's
commands stand between MULTI and EXEC. A line that starts with `#` is a comment.
"""

import contextlib
import mmap
import re
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import NamedTuple

FOLDER = "appendonlydir"
MANIFEST = "appendonly.aof.manifest"

_LISTED = re.compile(rb"file (appendonly\.aof\.(\d+)\.(?:base|incr)\.(?:rdb|aof)) seq \2 type ([bih])( .*)?")
_HEAD = re.compile(rb"\*([1-9]\d{0,8})\r\n\$(\d\d?)\r\n([A-Za-z_]+)\r\n")
_LENGTH = re.compile(rb"\$(\d{1,10})\r\n")
_COMMENTS = re.compile(rb"(?:#-*\n)*+")

Data = bytes | mmap.mmap
Span = tuple[int, int]


class Command(NamedTuple):
    name: bytes
    arguments: list[Span]
    end: int


class DamagedRange(NamedTuple):
    """Bytes that cannot be replayed, widened to whole transactions."""

    start: int
    end: int
    torn: bool
    """No whole command follows the fault, as when a write was cut short."""


def number(path: Path) -> int:
    return int(path.name.split(".")[2])


def present(folder: Path, kind: str) -> list[Path]:
    """The `base` or `incr` files that are there, oldest first."""
    name = re.compile(rf"appendonly\.aof\.\d+\.{kind}\.(rdb|aof)")
    return sorted((path for path in folder.glob("*") if name.fullmatch(path.name)), key=number)


def listed(folder: Path) -> list[Path] | None:
    """The files that the server would load, in order. None if the manifest is missing or damaged."""
    try:
        *lines, rest = (folder / MANIFEST).read_bytes().split(b"\n")
    except FileNotFoundError:
        return None
    matches = [match for line in lines if (match := _LISTED.fullmatch(line))]
    if rest or not lines or len(matches) < len(lines):
        return None
    return [folder / match[1].decode() for match in matches if match[3] != b"h"]


def is_whole(folder: Path) -> bool:
    """Whether all the files are there. A rewrite that ends meanwhile can make one look be wrong."""
    return any((paths := listed(folder)) and all(map(Path.exists, paths)) for _ in range(3))


def manifest_of(paths: list[Path]) -> bytes:
    lines = (f"file {p.name} seq {number(p)} type {'b' if is_snapshot(p) else 'i'}\n" for p in paths)
    return "".join(lines).encode()


def is_snapshot(path: Path) -> bool:
    return ".base." in path.name


def comments(size: int) -> bytes:
    """Exactly `size` bytes, at least 2, that the server skips. It reads only short lines."""
    lines, rest = divmod(size - 2, 64)
    return b"#" + b"-" * rest + b"\n" + (b"#" + b"-" * 62 + b"\n") * lines


@contextlib.contextmanager
def opened(path: Path) -> Iterator[Data]:
    with path.open("r+b") as file:
        if not path.stat().st_size:
            yield b""
            return
        with mmap.mmap(file.fileno(), 0) as data:
            yield data


def gaps(data: Data, unknown: Collection[bytes] = ()) -> Iterator[DamagedRange]:
    """`unknown` are command names that the server has refused."""
    at, began = 0, None
    while (at := _past_comments(data, at)) < len(data):
        command = _command_at(data, at, unknown)
        if command is None or command.name == (b"EXEC" if began is None else b"MULTI"):
            start = at if began is None else began
            # A MULTI out of place begins a whole transaction, and only the one before it is broken.
            end = (command.end if began is None else at) if command else _resume(data, at + 2, unknown)
            yield DamagedRange(start, end or len(data), end is None)
            at, began = end or len(data), None
            continue
        if command.name in (b"MULTI", b"EXEC"):
            began = at if began is None else None
        at = command.end
    if began is not None:
        yield DamagedRange(began, len(data), True)


def commands(data: Data) -> Iterator[Command]:
    """Those up to the first fault."""
    at = 0
    while command := _command_at(data, _past_comments(data, at), ()):
        yield command
        at = command.end


def punch_holes(folder: Path) -> None:
    """Win room on a disk that has none: give back the blocks of packs that the log itself deletes later.

    They then read as zeros, which a replay adds and deletes as before, so a crash at any point is safe.
    The server must have loaded the log, and must not be rewriting it. Only Linux can do this.
    """
    added: dict[tuple[bytes, bytes], tuple[mmap.mmap, list[Span]]] = {}
    with contextlib.suppress(OSError, AttributeError), contextlib.ExitStack() as stack:
        for path in listed(folder) or ():
            data = b"" if is_snapshot(path) else stack.enter_context(opened(path))
            if isinstance(data, bytes):
                continue
            for name, arguments, _ in commands(data):
                if name == b"XADD":
                    key, entry = (data[slice(*span)] for span in arguments[:2])
                    if large := [(start, end) for start, end in arguments if end - start >= mmap.PAGESIZE]:
                        added[key, entry] = data, large
                elif name == b"XDEL":
                    key, *entries = (data[slice(*span)] for span in arguments)
                    for deleted in filter(None, (added.pop((key, entry), None) for entry in entries)):
                        _punch(*deleted)


def _punch(data: mmap.mmap, spans: list[Span]) -> None:
    for start, end in spans:
        first, last = start + -start % mmap.PAGESIZE, end - end % mmap.PAGESIZE
        if first < last:
            data.madvise(mmap.MADV_REMOVE, first, last - first)


def _past_comments(data: Data, at: int) -> int:
    match = _COMMENTS.match(data, at)
    return match.end() if match else at


def _command_at(data: Data, at: int, unknown: Collection[bytes]) -> Command | None:
    head = _HEAD.match(data, at)
    if not head or int(head[2]) != len(head[3]) or head[3] in unknown:
        return None
    at, arguments = head.end(), []
    for _ in range(int(head[1]) - 1):
        if not (length := _LENGTH.match(data, at)):
            return None
        start = length.end()
        at = start + int(length[1]) + 2
        if data[at - 2 : at] != b"\r\n":
            return None
        arguments.append((start, at - 2))
    return Command(head[3].upper(), arguments, at)


def _resume(data: Data, at: int, unknown: Collection[bytes]) -> int | None:
    """The first place after a fault that is outside a transaction. None if no whole command follows."""
    found = None
    while head := _HEAD.search(data, at):
        first = at = head.start()
        while command := _command_at(data, _past_comments(data, at), unknown):
            found = len(data)
            if command.name == b"EXEC":
                return command.end
            if command.name == b"MULTI" or command.end == len(data):
                return first
            at = command.end
        at += 1
    return found
