"""Which events to ask a destination with while nothing passes. No I/O and no clock."""

import random
from collections import Counter
from collections.abc import Callable, Sequence

from relay.retired.delivery.pieces import Piece

_MOST_TYPES = 1000


class Probes:
    """The events likeliest to pass are those least like the ones that have failed."""

    def __init__(self) -> None:
        self._by_type: Counter[str] = Counter()
        """Probes by the type of their event, since one of that type last passed as a probe."""

    def pick(self, pieces: Sequence[Piece], may_divide: Callable[[Piece], bool], *, newest: bool) -> Piece:
        """The piece that holds the least tried event of the least tried type, which moves to its front.

        Among equals that is the `newest`, or any.
        """

        def rank(pair: tuple[Piece, int]) -> tuple[float, ...]:
            event = pair[0].parcels[pair[1]].event
            order = (-event.received_ms, -event.ref) if newest else (random.random(),)
            return pair[0].tries, self._by_type[event.type], *order

        choices = ((p, n) for p in pieces for n in range(len(p.parcels) if may_divide(p) else 1))
        piece, position = min(choices, key=rank)
        piece.parcels.insert(0, piece.parcels.pop(position))
        if len(self._by_type) > _MOST_TYPES:
            self._by_type.clear()
        self._by_type[piece.parcels[0].event.type] += 1
        return piece

    def passed(self, probe: Piece) -> None:
        del self._by_type[probe.parcels[0].event.type]
