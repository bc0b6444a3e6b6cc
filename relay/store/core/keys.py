"""The name of every key. A lane is a stream's name inside its shard, such as `outbox:splunk`."""

import itertools
from functools import cache

from redis.crc import REDIS_CLUSTER_HASH_SLOTS, key_slot

LAYOUT_VERSION = 1
GROUP = "workers"
PARKED = 6_000_000
"""The least delivery count of a parked inbox entry (`poison_entries.py`)."""
_SLOT_TOLERANCE = 64

# In each shard, under its hash tag:
INBOX = "inbox"  # stream: packs of request bodies, read by GROUP
HISTORY = "history"  # stream: packs of events, with the routes that each matched
RECENT = "recent"  # stream: small history packs, until they are merged into HISTORY
DAMAGED = "damaged"  # stream: entries that could not be read, as they were
HITS = "hits"  # stream: what detections have yet to count (`detections.py`)
RECEIPTS = "receipts"  # zset: the receipt keys, by their last write
MARKS = "marks"  # hash: fingerprint -> who saw it first, and when
OLD_MARKS = "marks:old"  # hash: the MARKS of the window before
STATE = "state"  # hash: the counters (`stats.py`); only integers
STAMPS = "stamps"  # hash: how far Redis had got (`write_stamps.py`)
GAPS = "gaps"  # hash: where it has fallen back
DETECTIONS = "detections"  # hash, in the first shard: their counts and latest findings
DETECTOR = "detector"  # string, in the first shard: the process that counts
receipts = "receipts:{}".format  # string: what became of the events of one run at one destination, and when
groups = "groups:{}".format  # hash: a destination's open groups (`summaries.py`)
groups_due = "groups_due:{}".format  # zset: those, by when they close
closed_groups = "closed_groups:{}".format  # hash: its groups whose summaries are not queued yet
claims = "claims:{}".format  # hash: the id of a pack in the inbox -> which of its events go to it whole
received = "received:{}".format  # zset: the saved events that a source has had (`seen_events.py`)
polling = "polling:{}".format  # hash, in the first shard: a source's documents (`polling.py`)
poller = "poller:{}".format  # string, in the first shard: the process that polls a source

# Under the tag `{meta}`:
SHARDS = "shards"  # set: those that have been written to
PAUSED = "paused"  # set: destinations
PROCESSES = "processes"  # hash: name -> its latest report
REFUSED = "refused"  # hash: by reason, the refused requests and the time of the last
RENAMED = "renamed"  # hash: a destination's old name -> its new one
CAVEATS = "caveats"  # hash: destination -> the words of its latest caveat
RESTORES = "restores"  # hash: a backup's id -> when it was restored
WRITE_OFFS = "write_offs"  # hash: random id -> an accepted loss
ACTIONS = "actions"  # hash: random id -> what an operator did
ACTIONS_ORDER = "actions:order"  # zset: those ids, numbered
SEALS = "seals"  # hash: destination -> its seal's id
seal = "seal:{}".format  # hash: `SealState`, `Verifications`, and which other seals' lines it has inherited
verifying = "seal:{}:verifying".format  # string: the worker that is verifying that seal's archive
users = "users:{}".format  # hash: id -> a user of one GitLab; and more keys that begin so (`users.py`)
replay = "replay:{}".format  # string: how far a replay from files has got, until it ends or expires

OPEN = "open"  # string, among the `staged` keys: the id of the backup that is being restored


def outbox(destination: str) -> str:
    """A stream of packs of events, read by GROUP."""
    return f"outbox:{destination}"


def dead(destination: str) -> str:
    """A stream with one dead letter an entry."""
    return f"dead:{destination}"


def destination_of(lane: str) -> str:
    return lane.partition(":")[2]


class Keys:
    def __init__(self, prefix: str) -> None:
        self._prefix, self._start = prefix, f"{prefix}:v{LAYOUT_VERSION}"

    def meta(self, name: str) -> str:
        return f"{self._start}:{{meta}}:{name}"

    def of(self, shard: int, name: str) -> str:
        return f"{self._start}:{{{_tag(shard)}}}:{name}"

    def state(self, shard: int) -> str:
        return self.of(shard, STATE)

    def of_seal(self, seal_id: str) -> list[str]:
        """Its hash, the zset of the lines that wait for a digest, and the string of who is writing one."""
        return [self.meta(seal(seal_id) + end) for end in ("", ":lines", ":turn")]

    def staged(self, name: str | int) -> str:
        """What a restore builds beside the relay's data."""
        return f"{self._prefix}:restoring:{name}"


@cache
def _tag(shard: int) -> str:
    """Shards 0, 1, 2, 3… hash to 0, 1/2, 1/4, 3/4… of the slots, so any number of them spreads evenly."""
    wanted = int(f"{shard:014b}"[::-1], 2) % REDIS_CLUSTER_HASH_SLOTS
    tags = (f"s{shard}.{n}" for n in itertools.count())
    return next(tag for tag in tags if 0 <= key_slot(tag.encode()) - wanted < _SLOT_TOLERANCE)
