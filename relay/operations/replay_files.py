"""Reads events from files.

They come from the `file`, `archive` and `s3` destinations, from `relay dead export`, or from GitLab: its
`audit_json.log`, and pages saved from its REST API.
"""

import gzip
import hashlib
import io
import json
import os
import zlib
from abc import ABC, abstractmethod
from codecs import BOM_UTF8
from collections.abc import AsyncIterator, Callable, Collection, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias, cast

from relay.errors import BadRequestError, ConflictError
from relay.events import Event
from relay.operations.file_items import event_of, split_items, why_no_event
from relay.seal import layout
from relay.seal.folder import Folder
from relay.seal.storage import Below, Storage, StorageError
from relay.status import wording
from relay.store.core.packs import PACK_BYTES, PACK_EVENTS
from relay.store.core.receipts import ref_in_file

if TYPE_CHECKING:
    from relay.seal.keys import PublicKey
    from relay.seal.reader import Announced

_LONGEST_LINE = layout.LONGEST_LINE
_GZIP = b"\x1f\x8b"
_MOST_WARNINGS = 20
_NO_KEY = "without --key, the objects are checked against digests that anyone could have written"

_Reader: TypeAlias = "io.BufferedReader[Any]"


class Options(NamedTuple):
    keys: "Sequence[PublicKey]" = ()
    announced: "Announced | None" = None
    sources: Collection[str] = ()
    """The configured ones."""
    source_was_given: bool = False


_NO_OPTIONS = Options()


class Files(ABC):
    """NDJSON or JSON arrays in any of GitLab's shapes, plain or gzip.

    A file does not say when an event was received, so its own time stands in for that.
    `source` is for the files that name none.
    """

    def __init__(self, source: str, options: Options = _NO_OPTIONS) -> None:
        self._source, self._options = source, options
        self._total, self._done = 0, 0
        self.fraction = 0.0
        self.faults: list[str] = []
        """What could not be read, or is not as it was sealed."""
        self.notes: list[str] = []
        """What was read without proof."""
        self.sealed = False
        """Whether there are digests among the files. Known once `read` has ended."""
        self.sources: set[str] = set()
        """Those that the files were taken to be of."""

    @abstractmethod
    def read(self, since_ms: int, until_ms: int) -> AsyncIterator[list[Event]]:
        """The events, about a pack's worth at a time. Those outside the two times may be left out."""

    def rewind(self) -> None:
        """Forget what an earlier `read` has counted and found."""
        self._done, self.fraction = 0, 0.0
        self.faults.clear()
        self.notes.clear()

    async def _checked(
        self, storage: Storage, only: str, since_ms: int, until_ms: int
    ) -> AsyncIterator[list[Event]]:
        """The list of objects is fixed at the start, since the replay may be writing to this very archive."""
        from relay.seal.reader import Reader

        keys, announced = self._options.keys, self._options.announced
        reader = Reader(storage, since_ms, until_ms, keys, only=only, announced=announced)
        try:
            async for one, _, content in reader.objects():
                opened = partial(io.BufferedReader, cast("io.RawIOBase", content))
                events = self._events_of(one.name, opened, one.size)
                if reader.sealed and not one.sha256:
                    events = self._of_its_own_day(one.name, events)
                for group in _grouped(events):
                    self.fraction = reader.fraction
                    yield group
        except StorageError as error:
            raise ConflictError(str(error)) from None
        if not (reader.found_any or reader.nested):
            raise BadRequestError(f"{storage.location} holds no *{layout.SUFFIX}")
        for fault in reader.faults:
            self._complain(fault)
        if reader.sealed:
            self.sealed = True
            self.notes += reader.notes if keys else [*reader.notes, _NO_KEY]
        for folder in sorted(reader.nested):
            async for group in self._checked(Below(storage, folder), "", since_ms, until_ms):
                yield group

    def _of_its_own_day(self, name: str, events: Iterable[Event]) -> Iterator[Event]:
        """An object that nothing vouches for must not bring old events under a new name."""
        day = layout.day_of(name) or range(0)
        for event in events:
            if event.received_ms not in day:
                self._complain(f"{name} is in no digest, and holds an event of another day")
                return
            yield event

    def _events_of(self, name: str, opened: Callable[[], _Reader], size: int) -> Iterator[Event]:
        bad, first_bad, cause = 0, 0, ""
        in_archive = layout.name_in_archive(os.path.abspath(name))
        first_ms = layout.first_event_ms(in_archive)
        # An object's name is a hash, and holds in any copy. Another file may be written anew under its name.
        identity = os.fsencode(os.path.abspath(name) if first_ms is None else in_archive)
        try:
            with opened() as raw:
                source = self._source_of(name, raw.peek(layout.HEADER_BYTES), is_object=first_ms is not None)
                for position, (number, item) in enumerate(split_items(self._lines(raw, size))):
                    if position == 0:
                        identity += hashlib.sha256(item).digest()
                    if event := event_of(item, ref_in_file(identity, position), source, first_ms):
                        yield event
                    else:
                        bad, first_bad, cause = bad + 1, first_bad or number, cause or why_no_event(item)
        except (OSError, EOFError, zlib.error, UnicodeError) as error:
            self._complain(f"{name} cannot be read to its end: {getattr(error, 'strerror', 0) or error}")
        if bad:
            lines = wording.count(bad, "line")
            self._complain(f"{name}:{first_bad}: left out {lines} with no event; the first is {cause}")
        self._done += size

    def _source_of(self, name: str, header: bytes, *, is_object: bool) -> str:
        """A given source also stands in for a recorded one that has since been renamed."""
        known, was_given = self._options.sources, self._options.source_was_given
        source = layout.source_of(header)
        if source is None and is_object and len(known) > 1 and not was_given:
            cause = f"{name} does not record whose events it holds, and there are several sources"
            raise BadRequestError(f"{cause}: give --source with one of {', '.join(known)}")
        if source is None or (was_given and source not in known):
            source = self._source
        self.sources.add(source)
        return source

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
            if self._total:
                self.fraction = (self._done + raw.tell()) / self._total
            yield line.removeprefix(BOM_UTF8).strip()


class Archive(Files):
    """A file, or all files below a folder. Of a sealed archive, only the objects."""

    def __init__(self, path: Path, source: str, options: Options = _NO_OPTIONS) -> None:
        super().__init__(source, options)
        root, only = layout.split_off_days(os.path.abspath(path))
        is_a_part = bool(only) and os.path.isdir(root + layout.DIGESTS)
        self._root, self._only = (Path(root), only) if is_a_part else (path, "")
        files, self.sealed = _files_below(path) if path.is_dir() else ([path], False)
        self.sealed = self.sealed or is_a_part or bool(options.keys)
        # The sizes are fixed now, since the replay may be appending to one of these very files.
        self._sizes = {file: file.stat().st_size for file in files if file.is_file()}
        if not (self._sizes or self.sealed):
            raise BadRequestError(f"{path} is neither a file nor a folder with files")
        self._total = sum(self._sizes.values()) or 1

    def groups(self) -> Iterator[list[Event]]:
        """The events, about a pack's worth at a time. Only `read` checks a seal."""
        return self._groups(self._sizes)

    async def read(self, since_ms: int, until_ms: int) -> AsyncIterator[list[Event]]:
        plain = list(self._sizes)
        if self.sealed:
            async for group in self._checked(Folder(self._root), self._only, since_ms, until_ms):
                yield group
            beside_a_seal = not (self._only or self._options.keys)
            plain = [file for file in plain if beside_a_seal and not file.name.endswith(layout.SUFFIX)]
        for group in self._groups(plain):
            yield group

    def _groups(self, paths: Iterable[Path]) -> Iterator[list[Event]]:
        files = ((str(path), partial(_open, path), self._sizes[path]) for path in paths)
        return _grouped(event for file in files for event in self._events_of(*file))


class BucketArchive(Files):
    """The objects below a prefix whose names begin with `only`."""

    def __init__(self, storage: Storage, source: str, options: Options = _NO_OPTIONS, only: str = "") -> None:
        super().__init__(source, options)
        self._storage, self._only = storage, only

    def read(self, since_ms: int, until_ms: int) -> AsyncIterator[list[Event]]:
        return self._checked(self._storage, self._only, since_ms, until_ms)


def _open(path: Path) -> _Reader:
    return path.open("rb")


def _files_below(folder: Path) -> tuple[list[Path], bool]:
    """Also whether any are sealed. Digests and drafts are left out. Under a seal, so are links."""
    files = [file for file in sorted(folder.rglob("*")) if f"{file.parent.name}/" != layout.UNFINISHED]
    sealed = {file.parent.parent for file in files if layout.is_a_digest(file.as_posix())}
    objects = {file for file in files if file.name.endswith(layout.SUFFIX) and not file.is_symlink()}
    return [file for file in files if file in objects or sealed.isdisjoint(file.parents)], bool(sealed)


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
