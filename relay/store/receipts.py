"""Receipts say what became of an event at a destination. Only they let a trace say "delivered".

An event's `ref` is a random 48-bit run and a 16-bit number within it. The receipts of one run and
destination are one string of (first, last, fate) triples, written in the step that settles the events.
"""

import bisect
import secrets
import struct
import time
from collections.abc import Iterable, Iterator
from enum import IntEnum

KEY_OVERHEAD_BYTES = 250
_NUMBER_BITS = 16
_NUMBER_MASK = (1 << _NUMBER_BITS) - 1
_RUN_SECONDS = 3600
_TRIPLE = struct.Struct(">HHB")


class Fate(IntEnum):
    DELIVERED = 1
    DEAD = 2
    WAITING = 3
    """Queued again by a redrive or a replay."""
    PURGED = 4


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


def key_name(destination: str, ref: int) -> str:
    return f"receipts:{destination}:{ref >> _NUMBER_BITS:x}"


def encode(destination: str, refs: Iterable[int], fate: Fate) -> Iterator[tuple[str, bytes]]:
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
        yield key_name(destination, run), b"".join(triples)


def fates(data: bytes, ref: int) -> list[Fate]:
    """Everything that one receipt string says about an event, oldest first."""
    number = ref & _NUMBER_MASK
    return [Fate(fate) for first, last, fate in _TRIPLE.iter_unpack(data) if first <= number <= last]
