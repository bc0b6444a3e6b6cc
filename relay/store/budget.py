"""How the memory is shared out. Every figure is bytes for one shard."""

from relay.config import Config
from relay.store import keys

_INBOX, _OUTBOXES, _DEAD, _MARKS = 0.15, 0.45, 0.25, 0.10
_WITH_HISTORY = _INBOX + _OUTBOXES + _DEAD
"""The history may use whatever the undelivered events leave of their shares."""

# The rest of the server's maxmemory is for its own needs, client buffers and room to drain.
_OF_MAXMEMORY = 0.7
_SERVER_BASE_BYTES = 2 * 1024 * 1024
_LEAST_BYTES = 256 * 1024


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
    def ceiling(self) -> int:
        """For undelivered events and the history together."""
        return self._part(_WITH_HISTORY)

    def share(self, lane: str) -> int:
        if lane == keys.INBOX:
            return self._part(_INBOX)
        is_outbox = lane == keys.outbox(keys.destination_of(lane))
        destinations = len(self.removed.union(self.config.destinations))
        return self._part((_OUTBOXES if is_outbox else _DEAD) / destinations)

    def _part(self, fraction: float) -> int:
        return int(self.total * fraction / self.shards)
