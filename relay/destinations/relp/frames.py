"""RELP's wire format: `NUMBER COMMAND LENGTH[ DATA]` and a line feed."""

import re
from collections.abc import Iterator
from typing import NamedTuple

_HEADER = re.compile(rb"(\d{1,9}) ([A-Za-z]{1,32}) (\d{1,9})(?=[ \n])")
_START_OF_A_HEADER = re.compile(rb"(\d{1,9}( ([A-Za-z]{1,32}( \d{0,9})?)?)?)?")
_MOST_DATA_BYTES = 128 * 1024  # The protocol's own limit.
_OK = re.compile(rb"200(\s|\Z)")


class NotRelpError(Exception):
    """The other side has broken the protocol, so nothing more that it says can be believed."""

    def __init__(self, received: bytes) -> None:
        super().__init__()
        self.received = received


class Frame(NamedTuple):
    number: int
    """An answer has the number of what it answers."""
    command: bytes
    data: bytes = b""

    @property
    def is_ok(self) -> bool:
        return bool(_OK.match(self.data))

    def encode(self) -> bytes:
        if not self.data:
            return b"%d %b 0\n" % (self.number, self.command)
        return b"%d %b %d %b\n" % (self.number, self.command, len(self.data), self.data)


class FrameParser:
    """Takes a stream in pieces of any size, and holds little more than one frame of it."""

    def __init__(self) -> None:
        self._rest = b""

    def feed(self, chunk: bytes) -> Iterator[Frame]:
        """The frames that `chunk` completes. Those before a fault come before NotRelpError."""
        stream, start = self._rest + chunk, 0
        while header := _HEADER.match(stream, start):
            length = int(header[3])
            if length > _MOST_DATA_BYTES:
                raise NotRelpError(stream[start:])
            # Some receivers put the space before the data even if there is none.
            spaced = stream[header.end()] == ord(" ")
            end = header.end() + spaced + length
            if end >= len(stream):
                break
            if stream[end] != ord("\n") or (length and not spaced):
                raise NotRelpError(stream[start:])
            yield Frame(int(header[1]), header[2], stream[end - length : end])
            start = end + 1
        else:
            if not _START_OF_A_HEADER.fullmatch(stream, start):
                raise NotRelpError(stream[start:])
        self._rest = stream[start:]
