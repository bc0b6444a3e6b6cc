"""The spool's file format. A segment is records one after another, each readable on its own.

magic and version 4 | pack length 4 | count 4 | size 4 | oldest ms 8 | written ms 8
| CRC-32 of the pack 4 | CRC-32 of all before it 4 | pack
"""

import struct
import zlib
from collections.abc import Iterator
from typing import NamedTuple

from relay.store.core.packs import Entry

SPOOL_VERSION = 1
_MAGIC = b"\xf5RS" + bytes([SPOOL_VERSION])
_HEADER = struct.Struct(">4sIIIQQI")
HEADER_BYTES = _HEADER.size + 4


class SpoolRecord(NamedTuple):
    start: int
    end: int
    entry: Entry | None
    """None for bytes that are not a whole, intact record."""
    written_ms: int = 0


def encode(entry: Entry, written_ms: int) -> bytes:
    pack = entry.pack
    header = _HEADER.pack(
        _MAGIC, len(pack), entry.count, entry.size, entry.oldest_ms, written_ms, zlib.crc32(pack)
    )
    return b"".join((header, zlib.crc32(header).to_bytes(4), pack))


def length(header: bytes) -> int:
    """Of the record that starts with these bytes. 0 if they are no intact header."""
    fields, checksum = header[: _HEADER.size], header[_HEADER.size : HEADER_BYTES]
    return HEADER_BYTES + _HEADER.unpack(fields)[1] if zlib.crc32(fields).to_bytes(4) == checksum else 0


def read(data: bytes, start: int = 0) -> Iterator[SpoolRecord]:
    """Pieces that cover `data` from `start` on, without a gap."""
    position = start
    while 0 <= position < len(data):
        record = _record_at(data, position) or _record_without_its_first_byte(data, position)
        if record is None:
            position = data.find(_MAGIC, position + 1)
            continue
        if position > start:
            yield SpoolRecord(start, position, None)
        yield record
        start = position = record.end
    if start < len(data):
        yield SpoolRecord(start, len(data), None)


def _record_at(data: bytes, start: int) -> SpoolRecord | None:
    body = start + HEADER_BYTES
    header = data[start : start + _HEADER.size]
    if not length(data[start:body]):
        return None
    magic, pack_bytes, count, size, oldest_ms, written_ms, checksum = _HEADER.unpack(header)
    pack = data[body : body + pack_bytes]
    if magic != _MAGIC or len(pack) != pack_bytes or zlib.crc32(pack) != checksum:
        return None
    return SpoolRecord(start, body + pack_bytes, Entry(count, oldest_ms, size, pack), written_ms)


def _record_without_its_first_byte(data: bytes, start: int) -> SpoolRecord | None:
    """A record that lost its last byte takes the next one's first, if that happens to be the same."""
    if data[start : start + len(_MAGIC) - 1] != _MAGIC[1:]:
        return None
    record = _record_at(_MAGIC[:1] + data[start:], 0)
    return record and record._replace(start=start, end=start + record.end - 1)
