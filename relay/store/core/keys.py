"""The name of every key. A lane is a stream's name inside its shard, such as `outbox:splunk`."""

import itertools
from functools import cache

from redis.crc import REDIS_CLUSTER_HASH_SLOTS, key_slot

LAYOUT_VERSION = 1
GROUP = "workers"
INBOX = "inbox"
HISTORY = "history"
RECENT = "recent"
DAMAGED = "damaged"
_SLOT_TOLERANCE = 64


def outbox(destination: str) -> str:
    return f"outbox:{destination}"


def dead(destination: str) -> str:
    return f"dead:{destination}"


def destination_of(lane: str) -> str:
    return lane.partition(":")[2]


class Keys:
    def __init__(self, prefix: str) -> None:
        self._start = f"{prefix}:v{LAYOUT_VERSION}"

    def meta(self, name: str) -> str:
        return f"{self._start}:{{meta}}:{name}"

    def of(self, shard: int, name: str) -> str:
        return f"{self._start}:{{{_tag(shard)}}}:{name}"


@cache
def _tag(shard: int) -> str:
    """Shards 0, 1, 2, 3… hash to 0, 1/2, 1/4, 3/4… of the slots, so any number of them spreads evenly."""
    wanted = int(f"{shard:014b}"[::-1], 2) % REDIS_CLUSTER_HASH_SLOTS
    tags = (f"s{shard}.{n}" for n in itertools.count())
    return next(tag for tag in tags if 0 <= key_slot(tag.encode()) - wanted < _SLOT_TOLERANCE)
