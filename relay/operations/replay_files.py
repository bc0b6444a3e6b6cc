"""Reads events from files.

They come from the `file`, `archive` and `s3` destinations, from `relay dead export`, or from GitLab: its
`audit_json.log`, and pages saved from its REST API.
"""

import gzip
import io
import json
import re
import tempfile
import zlib
from abc import ABC, abstractmethod
from codecs import BOM_UTF8
from collections.abc import AsyncIterator, Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import msgspec

from relay.errors import BadRequestError, ConflictError
from relay.events import Event, as_streamed
from relay.events.decode import UNKNOWN_TYPE, decode, items_of
from relay.events.jsontext import one_line, parse
from relay.events.shapes import is_audit_event, named_type
from relay.events.split import check_limits
from relay.events.times import now_ms, parse_ms
from relay.files import write_all
from relay.seal import layout
from relay.seal.storage import Storage, StorageError, UnreadableError
from relay.status import wording
from relay.store.core.packs import PACK_BYTES, PACK_EVENTS
from relay.store.core.receipts import Refs

_LONGEST_LINE = 160 * 1024 * 1024
"""The largest body, if wrapping it had to escape every byte."""
_GZIP = b"\x1f\x8b"
_MOST_WARNINGS = 20
_GOES_ON = re.compile(rb"\{|\[|\[\s*\{.*(?<!\])")
"""A first line that only begins a document."""

_Reader: TypeAlias = "io.BufferedReader[Any]"


class _Exported(msgspec.Struct):
    dead_at: str
    source: str
    event_type: str
    received_at: str
    event: msgspec.Raw


class Files(ABC):
    """NDJSON or JSON arrays in any of GitLab's shapes, plain or gzip.

    A file does not say when an event was received, so its own time stands in for that.
    """

    def __init__(self, source: str) -> None:
        self._source, self._refs = source, Refs()
        self._total, self._done = 1, 0
        self.fraction = 0.0
        self.faults: list[str] = []
        """What could not be read."""
        self.sealed = False
        """Whether there are digests among the files. Known once `read` has begun."""

    @abstractmethod
    def read(self, since_ms: int, until_ms: int) -> AsyncIterator[list[Event]]:
        """The events, about a pack's worth at a time. Those outside the two times may be left out."""

    def rewind(self) -> None:
        """Forget what an earlier `read` has counted and found."""
        self._done, self.fraction = 0, 0.0
        self.faults.clear()

    def _events_of(self, name: object, opened: Callable[[], _Reader], size: int) -> Iterator[Event]:
        bad, first_bad, cause = 0, 0, ""
        try:
            with opened() as raw:
                for number, item in _items(self._lines(raw, size)):
                    if event := self._event(item):
                        yield event
                    else:
                        bad, first_bad, cause = bad + 1, first_bad or number, cause or _cause(item)
        except (OSError, EOFError, zlib.error, UnicodeError) as error:
            self._complain(f"{name} cannot be read to its end: {getattr(error, 'strerror', 0) or error}")
        if bad:
            lines = wording.count(bad, "line")
            self._complain(f"{name}:{first_bad}: left out {lines} with no event; the first is {cause}")
        self._done += size

    def _complain(self, fault: str) -> None:
        if len(self.faults) <= _MOST_WARNINGS:
            self.faults.append(fault if len(self.faults) < _MOST_WARNINGS else "more files have such faults")

    def _lines(self, raw: _Reader, size: int) -> Iterator[bytes]:
        packed = raw.peek(2).startswith(_GZIP)
        file = gzip.GzipFile(fileobj=raw) if packed else raw
        # PowerShell's `>` writes UTF-16. The relay never does, so such a file cannot be growing.
        encoding = json.detect_encoding(file.peek(4)[:4])
        lines: Iterator[bytes]
        if not encoding.startswith("utf-8"):
            text = io.TextIOWrapper(file, encoding, newline="\n")
            lines = map(str.encode, iter(lambda: text.readline(_LONGEST_LINE), ""))
        else:
            lines = iter(lambda: file.readline(_LONGEST_LINE) if packed or raw.tell() < size else b"", b"")
        for line in lines:
            if packed and len(line) >= _LONGEST_LINE:  # A few kilobytes of gzip can hold any number of them.
                raise OSError("it unpacks to a line that is longer than any event")
            self.fraction = (self._done + raw.tell()) / self._total
            yield line.removeprefix(BOM_UTF8).strip()

    def _event(self, line: bytes) -> Event | None:
        fields = _object(line)
        if fields is None:
            return None
        if b"\n" in line or b"\r" in line:
            line = one_line(line)
        if "event_type" not in fields:
            if not is_audit_event(fields) and not ("author_id" in fields and named_type(fields)):
                return None
            [(_, line, fields, _)] = decode(line)
        source, event_type, time = self._source, fields["event_type"], as_streamed(fields).get("created_at")
        if "dead_at" in fields and type(fields.get("event")) is dict:
            try:
                letter = msgspec.json.decode(line, type=_Exported)
            except ValueError:
                return None
            source, time = letter.source, letter.received_at
            line, fields = bytes(letter.event), fields["event"]
        besides_its_text = fields.keys() - {"unparsed", "unparsed_base64"}
        wrapped = besides_its_text == {"event_type", "error"} and len(fields) > 2
        if type(event_type) is not str or event_type in ("", UNKNOWN_TYPE):
            event_type = named_type(fields) or UNKNOWN_TYPE
        return Event(self._refs.take(1)[0], source, event_type, parse_ms(time) or now_ms(), line, wrapped)


class Archive(Files):
    """A file, or all files below a folder. Of a sealed archive, only the objects."""

    def __init__(self, path: Path, source: str) -> None:
        super().__init__(source)
        files, self.sealed = _files_below(path) if path.is_dir() else ([path], False)
        # The sizes are fixed now, since the replay may be appending to one of these very files.
        self._sizes = {file: file.stat().st_size for file in files if file.is_file()}
        if not self._sizes:
            raise BadRequestError(f"{path} is neither a file nor a folder with files")
        self._total = sum(self._sizes.values()) or 1

    def groups(self) -> Iterator[list[Event]]:
        """The events, about a pack's worth at a time."""
        files = self._sizes.items()
        return _grouped(e for path, size in files for e in self._events_of(path, partial(_open, path), size))

    async def read(self, since_ms: int, until_ms: int) -> AsyncIterator[list[Event]]:
        for group in self.groups():
            yield group


class BucketArchive(Files):
    """The objects below a prefix. Each passes through a temporary file, so that none has to fit in memory."""

    def __init__(self, storage: Storage, source: str) -> None:
        super().__init__(source)
        self._storage = storage

    async def read(self, since_ms: int, until_ms: int) -> AsyncIterator[list[Event]]:
        try:
            # The list is fixed now, since the replay may be writing to this very bucket.
            objects = []
            async for item in self._storage.items():
                self.sealed = self.sealed or _is_a_digest(item.name)
                if item.name.endswith(layout.SUFFIX):
                    objects.append(item)
            if not objects:
                raise BadRequestError(f"{self._storage.location} holds no *{layout.SUFFIX}")
            objects = sorted(item for item in objects if _may_overlap(item.name, since_ms, until_ms))
            self._total = sum(item.size for item in objects) or 1
            for name, size, _ in objects:
                with tempfile.TemporaryFile(buffering=0) as file:
                    if await self._fetch(name, size, file):
                        for group in _grouped(self._events_of(name, partial(io.BufferedReader, file), size)):
                            yield group
        except StorageError as error:
            raise ConflictError(str(error)) from None
        except OSError as error:
            raise ConflictError(f"cannot write a temporary file: {error.strerror}; set TMPDIR") from None

    async def _fetch(self, name: str, size: int, file: io.FileIO) -> bool:
        try:
            if await self._storage.copy(name, size, partial(write_all, file.fileno())) is None:
                raise UnreadableError(f"{name} was deleted while the replay ran")
        except UnreadableError as error:
            self._complain(str(error))
            return False
        file.seek(0)
        return True


def _open(path: Path) -> _Reader:
    return path.open("rb")


def _files_below(folder: Path) -> tuple[list[Path], bool]:
    """Also whether any are sealed. Digests and drafts are left out. Under a seal, so are links."""
    files = [file for file in sorted(folder.rglob("*")) if f"{file.parent.name}/" != layout.UNFINISHED]
    sealed = {file.parent.parent for file in files if _is_a_digest(file.as_posix())}
    objects = {file for file in files if file.name.endswith(layout.SUFFIX) and not file.is_symlink()}
    return [file for file in files if file in objects or sealed.isdisjoint(file.parents)], bool(sealed)


def _is_a_digest(name: str) -> bool:
    return layout.digest_number("/".join(name.split("/")[-2:])) is not None


def _may_overlap(name: str, since_ms: int, until_ms: int) -> bool:
    day = layout.day_of("/".join(name.split("/")[-4:]))
    return day is None or (day.start <= until_ms and day.stop > since_ms)


def _grouped(events: Iterable[Event]) -> Iterator[list[Event]]:
    group: list[Event] = []
    size = 0
    for event in events:
        group.append(event)
        size += len(event.line)
        if len(group) >= PACK_EVENTS or size >= PACK_BYTES:
            yield group
            group, size = [], 0
    yield group


def _items(lines: Iterator[bytes]) -> Iterator[tuple[int, bytes]]:
    """Each item with the number of its line. The items of an array or an indented file share one number."""
    numbered = ((number, line) for number, line in enumerate(lines, 1) if line)
    for position, (number, line) in enumerate(numbered):
        if position == 0 and _GOES_ON.fullmatch(line):
            yield from ((number, item) for item in items_of(_with_rest(line, lines)))
        elif line.startswith(b"[") or b"\r" in line:
            yield from ((number, item) for item in items_of(line))
        else:
            yield number, line


def _with_rest(first: bytes, lines: Iterator[bytes]) -> bytes:
    whole = bytearray(first)
    for line in lines:
        whole += b"\n" + line
        if len(whole) > _LONGEST_LINE:
            raise OSError("it is too large for indented JSON; write one event a line with jq -c '.[]'")
    return bytes(whole).strip()


def _cause(item: bytes) -> str:
    causes = (cause for _, _, _, cause in decode(item) if cause)
    return next(causes, "JSON, but no audit event in one of GitLab's shapes")


def _object(line: bytes) -> dict[str, Any] | None:
    try:
        check_limits(line)
        value = parse(line)
    except (ValueError, RecursionError):
        return None
    return value if type(value) is dict else None
