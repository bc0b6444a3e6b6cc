"""Says which summary holds an event. These strings are trimmed and restored with the receipts.

There is one for each run and destination. It is a row of records: a summary's id, how many numbers follow,
and the events' numbers within the run. Earlier releases never ask for it.
"""

import bisect
import struct
import uuid
from collections.abc import Collection, Sequence
from functools import lru_cache

from xxhash import xxh3_128_digest

from relay.store.core import receipts

ID_BYTES = 8
_MOST = 0xFFFF
"""Also the mask of a number."""


def name_of(destination: str) -> str:
    return f"{destination}/summarized"


def summary_id(stored: bytes) -> str:
    """The `id` of the summary. It is a UUID, as for all events that GitLab does not save."""
    return str(uuid.UUID(bytes=xxh3_128_digest(stored), version=4))


def encode(destination: str, refs: Sequence[int]) -> list[tuple[str, bytes]]:
    """For each run among `refs`: the key, and what follows the id in a record."""
    refs, found = sorted(refs), []
    while refs:
        run = refs[0] & ~_MOST
        count = min(bisect.bisect(refs, run | _MOST), _MOST)
        numbers = [ref & _MOST for ref in refs[:count]]
        found.append((_key_name(destination, run), struct.pack(f">{count + 1}H", count, *numbers)))
        del refs[:count]
    return found


@lru_cache(maxsize=64)
def _key_name(destination: str, run: int) -> str:
    return receipts.key_name(name_of(destination), run)


def read(data: bytes, refs: Collection[int]) -> dict[int, list[str]]:
    """The ids of the summaries that hold these events of the string's run, oldest first."""
    by_number, found, at = {ref & _MOST: ref for ref in refs}, dict[int, list[str]](), 0
    while at < len(data):
        stored, count = struct.unpack_from(f">{ID_BYTES}sH", data, at)
        for number in by_number.keys() & struct.unpack_from(f">{count}H", data, at + ID_BYTES + 2):
            found.setdefault(by_number[number], []).append(summary_id(stored))
        at += ID_BYTES + 2 + 2 * count
    return found
