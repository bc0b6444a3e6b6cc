"""How the memory is shared out. Every figure is bytes for one shard. `memory_budget.lua` applies them.

An outbox may borrow what the others leave unused, but for some headroom in which they stay current.
Nothing can be taken from a borrower, so a lender gets its share back from the room that the dead letters
leave, and the borrower takes nothing more until the outboxes are within their part again.
"""

from relay.config import Config
from relay.store.core import keys
from relay.store.core.packs import PACK_BYTES

_INBOX, _OUTBOXES, _DEAD, _MARKS = 0.15, 0.45, 0.25, 0.10
_GROUPS = 0.05
DETECTIONS = 0.02
"""For their counts, out of the history's part. The hits that wait to be counted may use as much."""
_WITH_HISTORY = _INBOX + _OUTBOXES + _DEAD
"""The history may use whatever the undelivered events leave of their shares."""
_HEADROOM = 0.1
"""Of the outboxes' part. It is at least a full pack, or else half of that part."""

# The rest of the server's maxmemory is for its own needs, client buffers and room to drain.
_OF_MAXMEMORY = 0.7
_SERVER_BASE_BYTES = 2 * 1024 * 1024
_LEAST_BYTES = 256 * 1024


def maxmemory_for(total: int) -> int:
    """The `maxmemory` that leaves a budget of `total`."""
    return int(total / _OF_MAXMEMORY) + _SERVER_BASE_BYTES


class Budget:
    def __init__(self, config: Config) -> None:
        self.config = config
        self.server_maxmemory = 0
        """The lowest `maxmemory` of the servers, 0 if none has one."""
        self.shards = config.queue.shards
        self.removed: set[str] = set()
        """Destinations that are no longer configured but still hold events, and so keep a share."""

    @property
    def total(self) -> int:
        """For all shards together."""
        if not self.server_maxmemory:
            return self.config.queue.max_memory
        usable = int((self.server_maxmemory - _SERVER_BASE_BYTES) * _OF_MAXMEMORY)
        return min(self.config.queue.max_memory, max(usable, _LEAST_BYTES))

    @property
    def marks(self) -> int:
        return self._part(_MARKS)

    @property
    def groups(self) -> int:
        """For the groups of each destination that summarizes."""
        summarizing = sum(1 for one in self.config.destinations.values() if one.summarize)
        return self._part(_GROUPS / max(summarizing, 1))

    @property
    def ceiling(self) -> int:
        """For undelivered events and the history together."""
        return self._part(_WITH_HISTORY - (DETECTIONS if self.config.detections else 0))

    @property
    def lendable(self) -> int:
        """An outbox may grow beyond its share until outboxes and dead letters together hold this."""
        part = self._part(_OUTBOXES)
        return part - max(int(part * _HEADROOM), min(PACK_BYTES, part // 2))

    @property
    def room(self) -> dict[str, int]:
        """The limits of a whole shard, for `memory_budget.lua`."""
        return {
            "ceiling": self.ceiling,
            "held": self._part(_OUTBOXES + _DEAD),
            "lendable": self.lendable,
            "share": self.share(keys.outbox("")),
            "parked": keys.PARKED,
        }

    def exceeds_server(self, size: int) -> bool:
        """Whether even an empty server would refuse a pack. It counts twice while it is still a command."""
        return 0 < self.server_maxmemory < 2 * size + _SERVER_BASE_BYTES

    def want(self, lane: str, cost: int, within: float = 1) -> dict[str, int]:
        """For `memory_budget.lua`. A request that keeps to a fraction of its share borrows nothing."""
        return {"cost": cost, "limit": int(self.share(lane) * within), "borrows": within >= 1}

    def left(self, lane: str, used: int, held: int) -> int:
        """What an outbox can still take, in all shards. `held` is all outboxes and dead letters."""
        own = min(self.share(lane) * self.shards - used, self.room["held"] * self.shards - held)
        return max(own, self.lendable * self.shards - held, 0)

    def share(self, lane: str) -> int:
        """What a lane can count on."""
        if lane == keys.INBOX:
            return self._part(_INBOX)
        is_outbox = lane == keys.outbox(keys.destination_of(lane))
        destinations = len(self.removed.union(self.config.destinations))
        return self._part((_OUTBOXES if is_outbox else _DEAD) / destinations)

    def _part(self, fraction: float) -> int:
        return int(self.total * fraction / self.shards)
