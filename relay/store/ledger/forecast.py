"""How long it is until a destination has used up all the room that it can get."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from relay.store.core import keys
from relay.store.core.counters import Counters
from relay.store.core.memory_budget import Budget
from relay.store.core.stats import Stat

_LEAST_SECONDS = 5.0
"""A younger backlog is only events on their way, and says nothing about a rate."""


class Backlog(NamedTuple):
    spooled_bytes: int
    oldest_seconds: float


def seconds_until_full(
    budget: Budget, state: Counters, backlogs: Mapping[str, Backlog], spool_rooms: Sequence[Mapping[str, int]]
) -> dict[str, float]:
    """By destination, if it took nothing more and events came as fast as its backlog did. 0 means full.

    `spool_rooms` has `Spool.rooms()` of each live worker. A destination without a backlog is left out, and
    so is one whose spool room no worker reports. Backlogs that grow side by side use up the same room.
    """
    held = state.get(Stat.QUEUED) - state.get(Stat.BYTES, keys.INBOX)
    rooms, rate = {}, 0.0
    for name, backlog in backlogs.items():
        lane = keys.outbox(name)
        used = state.get(Stat.BYTES, lane)
        on_disk = [room[name] for room in spool_rooms if name in room]
        if on_disk and backlog.oldest_seconds >= _LEAST_SECONDS and used + backlog.spooled_bytes > 0:
            rate += (used + backlog.spooled_bytes) / backlog.oldest_seconds
            # Once events go to the spool, what is left in memory is too small for them.
            rooms[name] = sum(on_disk) + (0 if backlog.spooled_bytes else budget.left(lane, used, held))
    return {name: room / rate for name, room in rooms.items()}
