"""How the destinations share their part of `spool.max_size`."""

from collections.abc import Mapping

_IDLE_RESERVE = 0.1


def limit(lane: str, sizes: Mapping[str, int], space: int) -> int:
    """How large `lane` may grow. `sizes` has every lane that shares `space`, also the empty ones.

    A lane may use whatever is free, but for a reserve for each of the others: a tenth of its share, or
    as much again as it holds, up to its share. So a lender that starts to fill stops the borrower early,
    and is first in line for the room that the borrower frees.
    """
    share = space // len(sizes)
    others = [size for name, size in sizes.items() if name != lane]
    reserved = sum(max(size, min(share, max(2 * size, int(share * _IDLE_RESERVE)))) for size in others)
    return max(space - reserved, min(share, space - sum(others)), 0)
