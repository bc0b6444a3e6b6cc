"""Receipts say what became of an event at a destination. Only they let a trace say "delivered".

An event's `ref` is a random 48-bit run and a 16-bit number within it. The receipts of one run and
destination are one string of (first, last, status) triples, written in the step that settles the events.

Two more triples may stand before those of one write, and give their time:

    (0x8000 + bits 30 to 44 of the milliseconds, how many triples it covers - 1, 0)
    (0x8000 + bits 15 to 29,                     bits 0 to 14,                   1)

In both, first is above last. So they name no event, and a release that knows no times passes over them.
What that release appends is covered by no time. Being in the same string, the times are counted and
trimmed with the receipts, by either release.
"""

import bisect
import hashlib
import secrets
import struct
import time
from collections.abc import Iterable, Iterator, Sequence
from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple

from relay.store.core import keys

KEY_OVERHEAD_BYTES = 250
_NUMBER_BITS = 16
_NUMBER_MASK = (1 << _NUMBER_BITS) - 1
_RUN_SECONDS = 3600
_TRIPLE = struct.Struct(">HHB")
_TIME = struct.Struct(">HHBHHB")
_HIGH, _LOW = 0x8000, 0x7FFF


class ReceiptStatus(IntEnum):
    DELIVERED = 1
    DEAD = 2
    WAITING = 3
    """Queued again by a redrive or a replay."""
    PURGED = 4


class Receipt(NamedTuple):
    fate: ReceiptStatus
    at_ms: int | None
    """None if a release without times wrote it."""


class Refs:
    """Hands out refs. A run ends after an hour at the latest, so that its receipts can be trimmed."""

    def __init__(self) -> None:
        self._next = 0
        self._until = 0.0

    def take(self, count: int) -> list[int]:
        refs: list[int] = []
        while len(refs) < count:
            if self._next & _NUMBER_MASK == 0 or time.monotonic() > self._until:
                self._next = secrets.randbits(48) << _NUMBER_BITS
                self._until = time.monotonic() + _RUN_SECONDS
            end = min(self._next + count - len(refs), (self._next | _NUMBER_MASK) + 1)
            refs += range(self._next, end)
            self._next = end
        return refs


def ref_in_file(identity: bytes, line: int) -> int:
    """The same whenever this file is read, so that a destination can tell a second replay from new events."""
    return _run_of(identity, line >> _NUMBER_BITS) | line & _NUMBER_MASK


@lru_cache(maxsize=1)
def _run_of(identity: bytes, part: int) -> int:
    return int.from_bytes(hashlib.sha256(b"%d %b" % (part, identity)).digest()[:6]) << _NUMBER_BITS


def key_name(destination: str, ref: int) -> str:
    return keys.receipts(f"{destination}:{ref >> _NUMBER_BITS:x}")


def encode(
    destination: str, refs: Iterable[int], fate: ReceiptStatus, at_ms: int | None = None
) -> Iterator[tuple[str, bytes]]:
    """The key and the bytes to append, for each run among `refs`."""
    ordered = sorted(set(refs))
    stretches: list[tuple[int, int]] = []
    start = 0
    while start < len(ordered):
        # Within a stretch, a ref minus its position stays the same, so its end can be found by bisection.
        first = ordered[start]
        end = min(len(ordered), start + (first | _NUMBER_MASK) - first + 1)
        if start + 1 < end and ordered[start + 1] == first + 1:
            end = bisect.bisect_right(range(end), first - start, start, key=lambda n: ordered[n] - n)
        else:
            end = start + 1
        stretches.append((first, ordered[end - 1]))
        start = end
    runs: dict[int, list[bytes]] = {}
    for first, last in stretches:
        triple = _TRIPLE.pack(first & _NUMBER_MASK, last & _NUMBER_MASK, fate)
        runs.setdefault(first & ~_NUMBER_MASK, []).append(triple)
    for run, triples in runs.items():
        time_first = b"" if at_ms is None else _encode_time(at_ms, len(triples))
        yield key_name(destination, run), time_first + b"".join(triples)


def _encode_time(at_ms: int, triples: int) -> bytes:
    """Stretches do not touch, so a run has at most 0x8000 of them."""
    return _TIME.pack(_HIGH | at_ms >> 30, triples - 1, 0, _HIGH | at_ms >> 15 & _LOW, at_ms & _LOW, 1)


def read(data: bytes, refs: Sequence[int]) -> dict[int, list[Receipt]]:
    """What one receipt string says about these events of its run, oldest first. One pass serves them all."""
    by_number = {ref & _NUMBER_MASK: ref for ref in refs}
    numbers = sorted(by_number)
    found: dict[int, list[Receipt]] = {}
    at_ms = covered = 0
    for first, last, kind in _TRIPLE.iter_unpack(data):
        if first <= last:
            if last >= numbers[0] and first <= numbers[-1]:
                for number in numbers[bisect.bisect_left(numbers, first) : bisect.bisect(numbers, last)]:
                    receipt = Receipt(ReceiptStatus(kind), at_ms if covered > 0 else None)
                    found.setdefault(by_number[number], []).append(receipt)
            covered -= 1
        elif kind == 0:
            at_ms, covered = (first & _LOW) << 30, last + 1
        elif kind == 1:
            at_ms |= (first & _LOW) << 15 | last
    return found


def statuses(data: bytes, ref: int) -> list[ReceiptStatus]:
    """Everything that one receipt string says about an event, oldest first."""
    return [receipt.fate for receipt in read(data, [ref]).get(ref, [])]
