"""Writes the answer to one question into a folder. docs/export.md says what that proves.

Nothing in it depends on the clock or the archive's place, so the same question gives the same bytes.
"""

import contextlib
import hashlib
import heapq
import itertools
import os
import tempfile
from collections.abc import Iterable, Iterator
from operator import itemgetter
from pathlib import Path
from typing import IO

import msgspec

from relay.errors import ConflictError
from relay.events import Event
from relay.events.jsontext import top_level
from relay.events.relay_fields import LOOK_UPS
from relay.events.times import now_ms, rfc3339
from relay.files import sync_folder
from relay.seal.digest import Listing
from relay.search.archive import spreadsheet
from relay.search.archive.manifest import Day, Manifest, Question, page
from relay.search.archive.scan import ArchiveScan

_SORTED_AT_ONCE_BYTES = 24 * 1024 * 1024
_WRITTEN_AT_ONCE = 200
_TIME_DIGITS = 13
_LOOKED_UP = (*LOOK_UPS, "author_name")
"""They can differ between copies of one event. GitLab looks the name up for each send."""


class _Sorter:
    """By time, and then by the lines' bytes. Sorted runs wait on disk."""

    def __init__(self, folder: Path, files: contextlib.ExitStack) -> None:
        self._folder, self._files = folder, files
        self._runs: list[IO[bytes]] = []
        self._held: list[bytes] = []
        self._size = 0

    def add(self, events: Iterable[Event]) -> None:
        keyed = [b"%013d%b\n" % (event.received_ms, event.line) for event in events]
        self._held += keyed
        self._size += sum(map(len, keyed))
        if self._size > _SORTED_AT_ONCE_BYTES:
            run = self._files.enter_context(tempfile.TemporaryFile(dir=self._folder, buffering=65536))  # noqa: SIM115
            run.writelines(sorted(self._held))
            run.seek(0)
            self._runs.append(run)
            self._held, self._size = [], 0

    def drain(self) -> Iterator[bytes]:
        """Each event once, with its time in front."""
        merged = heapq.merge(sorted(self._held), *self._runs)
        for _, same_time in itertools.groupby(merged, itemgetter(slice(_TIME_DIGITS))):
            yield (first := next(same_time))
            seen: set[bytes] = set()
            for line in same_time:  # noqa: B031
                seen = seen or {_identity(first)}
                if (identity := _identity(line)) not in seen:
                    seen.add(identity)
                    yield line
        for run in self._runs:
            run.close()
        self._runs, self._held, self._size = [], [], 0


class Export:
    def __init__(self, scan: ArchiveScan, question: Question, until_ms: int, *, with_csv: bool) -> None:
        self._scan, self._question, self._until_ms, self._with_csv = scan, question, until_ms, with_csv
        scan.reader.takes_late = False  # Such an object is planted, or would be missing from the answer.
        self._days: dict[str, Day] = {}
        self._files: dict[str, IO[bytes]] = {}
        self._matched = self._written = 0

    async def write(self, target: Path) -> Manifest:
        """`target` appears whole or not at all. Raises OSError, and ConflictError for a fault."""
        with tempfile.TemporaryDirectory(prefix=".export-", dir=target.parent) as beside:
            (draft := Path(beside, "draft")).mkdir(0o700)
            with contextlib.ExitStack() as stack:
                for name in ("events.ndjson", "objects.sha256", *(["events.csv"] if self._with_csv else [])):
                    self._files[name] = stack.enter_context((draft / name).open("wb", buffering=1 << 20))
                await self._extract(_Sorter(draft, stack))
            manifest = self._manifest({name: _sha256_of(draft / name) for name in self._files})
            text = msgspec.json.format(msgspec.json.encode(manifest)) + b"\n"
            (draft / "manifest.json").write_bytes(text)
            (draft / "report.txt").write_text(page(manifest, hashlib.sha256(text).hexdigest()), "utf-8")
            draft.rename(target)
        sync_folder(target.parent)
        return manifest

    async def _extract(self, sorter: _Sorter) -> None:
        if self._with_csv:
            self._files["events.csv"].write(spreadsheet.HEADER)
        async for one in self._scan.objects():
            if one.sealed:
                if _date_of(one.listing) not in self._days:
                    self._write_out(sorter)
                self._note(one.listing)
                async for events in self._scan.events_of(one):
                    self._matched += len(events)
                    sorter.add(events)
        reader = self._scan.reader
        if reader.faults:
            raise ConflictError("the archive has faults that bear on this period, so nothing was exported")
        if reader.sealed_until_ms < self._until_ms <= now_ms():
            raise ConflictError(
                f"nothing was exported, since the chain ends at {rfc3339(reader.sealed_until_ms)}, before "
                "the period does. Its newest digests were cut off, or are not written yet. "
                "To export up to there, give that time as --until"
            )
        self._write_out(sorter)

    def _note(self, one: Listing) -> None:
        day = self._days.setdefault(date := _date_of(one), Day(date))
        day.objects += 1
        day.events += one.events
        day.written_after_the_period += (one.written_ms or 0) > self._until_ms
        self._files["objects.sha256"].write(f"{one.sha256}  {one.name}\n".encode())

    def _write_out(self, sorter: _Sorter) -> None:
        keyed = sorter.drain()
        while some := list(itertools.islice(keyed, _WRITTEN_AT_ONCE)):
            self._written += len(some)
            self._files["events.ndjson"].writelines([line[_TIME_DIGITS:] for line in some])
            if self._with_csv:
                pairs = [(int(line[:_TIME_DIGITS]), line[_TIME_DIGITS:]) for line in some]
                self._files["events.csv"].write(spreadsheet.rows(pairs))

    def _manifest(self, files: dict[str, str]) -> Manifest:
        reader, report = self._scan.reader, self._scan.reader.report
        return Manifest(
            question=self._question,
            archive=report.archive or "",
            keys=sorted({key.fingerprint for key in report.keys if key.digests}),
            head=report.expected_head or report.head or "",
            first_digest=report.first_digest or 0,
            last_digest=report.expected_digest or report.last_digest or 0,
            sealed_from=report.sealed_from or "",
            sealed_until=rfc3339(reader.sealed_until_ms),
            period_is_closed=reader.sealed_until_ms >= self._until_ms,
            days=list(self._days.values()),
            events=self._written,
            repeats=self._matched - self._written,
            sha256=files,
        )


def _identity(keyed: bytes) -> bytes:
    """Without an `id`, only the same bytes are the same event."""
    with contextlib.suppress(ValueError, RecursionError):
        fields = top_level(keyed[_TIME_DIGITS:])
        if bytes(fields.get("id", b"null")) not in (b"null", b'""'):
            keyed = msgspec.json.encode({name: fields[name] for name in fields if name not in _LOOKED_UP})
    return hashlib.sha256(keyed).digest()


def _date_of(one: Listing) -> str:
    return one.name[:10].replace("/", "-")


def _sha256_of(path: Path) -> str:
    with path.open("rb") as file:
        os.fsync(file.fileno())
        return hashlib.file_digest(file, "sha256").hexdigest()
