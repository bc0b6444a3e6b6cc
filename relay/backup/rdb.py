"""Reads a server's snapshot (RDB) as it arrives, a key or a stream's node at a time. It blocks.

It knows the encodings that Redis 7 and Valkey use for the relay's keys, without compression. It stops at any
other. Loading the snapshot into a second server would take as much memory again as the first one has.
"""

import itertools
import re
import struct
from collections.abc import Callable, Iterator
from typing import NamedTuple

from relay.backup import BackupError
from relay.backup.records import Kind

_HEAD = re.compile(rb"REDIS\d{4}|VALKEY\d{3}")
_AUX, _SIZES, _EXPIRY, _DATABASE, _END = 250, 251, 252, 254, 255
_STRING, _SET, _HASH, _ZSET, _INTEGER_SET = 0, 2, 4, 5, 11
_PACKED: dict[int, Kind] = {16: "hash", 17: "zset", 20: "set"}
_STREAM, _STREAM_WITH_ACTIVE_TIMES = 19, 21
_DELETED, _SAME_FIELDS = 1, 2
_INTEGER_BYTES = {0xF1: 2, 0xF2: 3, 0xF3: 4, 0xF4: 8}
_PART_ITEMS = 1000

Pair = tuple[bytes, bytes]


class Part(NamedTuple):
    """Some or all of a key that is no stream."""

    key: bytes
    kind: Kind
    items: list[Pair]
    expires: bool


class StreamEntry(NamedTuple):
    key: bytes
    id: bytes
    fields: dict[bytes, bytes]


class RdbParser:
    def __init__(self, read: Callable[[int], bytes]) -> None:
        """`read` gives fewer bytes than it is asked for only at the end."""
        self._read = read

    def read(self) -> Iterator[Part | StreamEntry]:
        """Consumer groups are left out. It ends behind the snapshot's checksum."""
        if not _HEAD.fullmatch(self._bytes(9)):
            raise _unknown("start")
        expires = False
        while (code := self._bytes(1)[0]) != _END:
            if code == _AUX:
                self._string(), self._string()
            elif code in (_SIZES, _DATABASE):
                self._skip_lengths(2 if code == _SIZES else 1)
            elif code == _EXPIRY:
                expires = bool(self._bytes(8))
            elif code in (_STREAM, _STREAM_WITH_ACTIVE_TIMES):
                yield from self._stream(self._string(), code)
                expires = False
            elif code in (_STRING, _SET, _HASH, _ZSET, _INTEGER_SET, *_PACKED):
                key = self._string()
                kind, items = self._items(code)
                while part := list(itertools.islice(items, _PART_ITEMS)):
                    yield Part(key, kind, part, expires)
                expires = False
            else:
                raise _unknown(f"type {code}")
        self._bytes(8)

    def _items(self, code: int) -> tuple[Kind, Iterator[Pair]]:
        if code == _STRING:
            return "string", iter([(self._string(), b"")])
        if code == _INTEGER_SET:
            data = self._string()
            width = data[0]
            numbers = (_signed(data[at : at + width]) for at in range(8, len(data), width))
            return "set", ((number, b"") for number in numbers)
        if kind := _PACKED.get(code):
            elements = _listpack(self._string())
            return kind, ((one, b"" if kind == "set" else next(elements)) for one in elements)
        each = range(self._length())
        if code == _SET:
            return "set", ((self._string(), b"") for _ in each)
        if code == _HASH:
            return "hash", ((self._string(), self._string()) for _ in each)
        return "zset", ((self._string(), b"%.17g" % struct.unpack("<d", self._bytes(8))[0]) for _ in each)

    def _stream(self, key: bytes, code: int) -> Iterator[StreamEntry]:
        found = 0
        for _ in range(self._length()):
            for entry in _node(key, self._string(), _listpack(self._string())):
                found += 1
                yield entry
        if found != self._length():
            raise _unknown("stream")
        self._skip_lengths(7)  # Three ids, and how many entries it has ever had.
        for _ in range(self._length()):
            self._string()
            self._skip_lengths(3)
            for _ in range(self._length()):  # The group's pending entries: id, time and count.
                self._bytes(24), self._length()
            for _ in range(self._length()):  # Its consumers: name, times and pending ids.
                self._string(), self._bytes(16 if code == _STREAM_WITH_ACTIVE_TIMES else 8)
                self._bytes(16 * self._length())

    def _bytes(self, count: int) -> bytes:
        if len(data := self._read(count)) < count:
            raise EOFError
        return data

    def _length(self, first: int | None = None) -> int:
        first = self._bytes(1)[0] if first is None else first
        if first < 0x40:
            return first
        if first < 0x80:
            return (first & 0x3F) << 8 | self._bytes(1)[0]
        if first > 0x81:
            raise _unknown(f"length {first}")
        return int.from_bytes(self._bytes(4 if first == 0x80 else 8))

    def _skip_lengths(self, count: int) -> None:
        for _ in range(count):
            self._length()

    def _string(self) -> bytes:
        first = self._bytes(1)[0]
        if 0xC0 <= first <= 0xC2:
            return _signed(self._bytes(1 << (first - 0xC0)))
        return self._bytes(self._length(first))


def _node(key: bytes, first_id: bytes, elements: Iterator[bytes]) -> Iterator[StreamEntry]:
    """A node names its fields once, and its entries count their ids from its own."""

    def take(count: int) -> list[bytes]:
        return list(itertools.islice(elements, count))

    base_ms, base_number = struct.unpack(">QQ", first_id)
    *names, _ = take(int(take(3)[2]) + 1)
    while head := take(3):
        flags, ms, number = map(int, head)
        if flags & _SAME_FIELDS:
            fields = dict(zip(names, take(len(names)), strict=True))
        else:
            both = take(2 * int(next(elements)))
            fields = dict(zip(both[::2], both[1::2], strict=True))
        next(elements)
        if not flags & _DELETED:
            yield StreamEntry(key, b"%d-%d" % (base_ms + ms, (base_number + number) % 2**64), fields)


def _listpack(data: bytes) -> Iterator[bytes]:
    """Each element is followed by its own length, in seven bits a byte."""
    at = 6
    while (first := data[at]) != 0xFF:
        if first < 0x80:
            size, element = 1, b"%d" % first
        elif 0xC0 <= first < 0xE0:
            number = (first & 0x1F) << 8 | data[at + 1]
            size, element = 2, b"%d" % (number - (number >> 12 << 13))
        elif first in _INTEGER_BYTES:
            size = 1 + _INTEGER_BYTES[first]
            element = _signed(data[at + 1 : at + size])
        else:
            if first < 0xC0:
                head, length = 1, first & 0x3F
            elif first < 0xF0:
                head, length = 2, (first & 0x0F) << 8 | data[at + 1]
            else:
                head, length = 5, int.from_bytes(data[at + 1 : at + 5], "little")
            size = head + length
            element = data[at + head : at + size]
        yield element
        at += size + (1 if size < 128 else _long_length_bytes(data, at + size, size))


def _long_length_bytes(data: bytes, at: int, size: int) -> int:
    """Some servers start one of exactly 14, 21 or 28 set bits with a byte of zero."""
    return -(-size.bit_length() // 7) + (data[at] == 0)


def _signed(data: bytes) -> bytes:
    return b"%d" % int.from_bytes(data, "little", signed=True)


def _unknown(what: str) -> BackupError:
    return BackupError(
        f"this release cannot read the snapshot of this version of the server (unknown {what}): "
        "stop the relay and copy data_dir instead"
    )
