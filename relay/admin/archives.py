"""Reads events back from what the `file` and `s3` destinations and `relay dead export` have written."""

import gzip
import io
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import msgspec

from relay.admin import wording
from relay.admin.errors import BadRequestError
from relay.events import Event
from relay.events.decode import UNKNOWN_TYPE
from relay.events.jsontext import parse_leniently
from relay.events.split import check_limits
from relay.events.times import now_ms, parse_ms
from relay.store.packs import PACK_BYTES, PACK_EVENTS
from relay.store.receipts import Refs

_LONGEST_LINE = 160 * 1024 * 1024
"""The largest body, if wrapping it had to escape every byte."""
_GZIP = b"\x1f\x8b"
_MOST_WARNINGS = 20


class _Exported(msgspec.Struct):
    dead_at: str
    source: str
    event_type: str
    received_at: str
    event: msgspec.Raw


class Archive:
    """A file, or all files below a folder: NDJSON in the `gitlab` format, plain or gzip.

    A file does not say when an event was received, so its `created_at` stands in for that.
    """

    def __init__(self, path: Path, source: str) -> None:
        files = sorted(path.rglob("*")) if path.is_dir() else [path]
        # The sizes are fixed now, since the replay may be appending to one of these very files.
        self._sizes = {file: file.stat().st_size for file in files if file.is_file()}
        if not self._sizes:
            raise BadRequestError(f"{path} is neither a file nor a folder with files")
        self._source, self._refs = source, Refs()
        self._total, self._done = sum(self._sizes.values()) or 1, 0
        self.fraction = 0.0
        self.faults: list[str] = []
        """What could not be read."""

    def groups(self) -> Iterator[list[Event]]:
        """The events, about a pack's worth at a time."""
        group: list[Event] = []
        size = 0
        for event in self._events():
            group.append(event)
            size += len(event.line)
            if len(group) >= PACK_EVENTS or size >= PACK_BYTES:
                yield group
                group, size = [], 0
        yield group

    def _events(self) -> Iterator[Event]:
        for path, size in self._sizes.items():
            bad, first_bad = 0, 0
            try:
                for number, line in enumerate(self._lines(path, size), 1):
                    if event := self._event(line):
                        yield event
                    elif line:
                        bad, first_bad = bad + 1, first_bad or number
            except (OSError, EOFError, zlib.error) as error:
                self._complain(f"{path} cannot be read to its end: {getattr(error, 'strerror', 0) or error}")
            if bad:
                lines = wording.count(bad, "line")
                self._complain(f"{path}:{first_bad}: left out {lines} with no event in the gitlab format")
            self._done += size

    def _complain(self, fault: str) -> None:
        if len(self.faults) <= _MOST_WARNINGS:
            self.faults.append(fault if len(self.faults) < _MOST_WARNINGS else "more files have such faults")

    def _lines(self, path: Path, size: int) -> Iterator[bytes]:
        with path.open("rb") as raw:
            packed = raw.peek(2).startswith(_GZIP)
            file: io.BufferedIOBase = gzip.GzipFile(fileobj=raw) if packed else raw
            while (packed or raw.tell() < size) and (line := file.readline(_LONGEST_LINE)):
                self.fraction = (self._done + raw.tell()) / self._total
                yield line.strip()

    def _event(self, line: bytes) -> Event | None:
        fields = _object(line)
        if fields is None or "event_type" not in fields:
            return None
        source, event_type, time = self._source, fields["event_type"], fields.get("created_at")
        if "dead_at" in fields and type(fields.get("event")) is dict:
            try:
                letter = msgspec.json.decode(line, type=_Exported)
            except ValueError:
                return None
            source, time, line, fields = (
                letter.source,
                letter.received_at,
                bytes(letter.event),
                fields["event"],
            )
        wrapped = (
            fields.keys() - {"unparsed", "unparsed_base64"} == {"event_type", "error"} and len(fields) > 2
        )
        event_type = event_type if type(event_type) is str and event_type else UNKNOWN_TYPE
        return Event(self._refs.take(1)[0], source, event_type, parse_ms(time) or now_ms(), line, wrapped)


def _object(line: bytes) -> dict[str, Any] | None:
    try:
        check_limits(line)
        try:
            value = msgspec.json.decode(line)
        except ValueError:
            value = parse_leniently(line)
    except (ValueError, RecursionError):
        return None
    return value if type(value) is dict else None
