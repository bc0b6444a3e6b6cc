"""What a backup holds. The order of each record's fields is part of the file's format."""

from collections import Counter
from typing import Annotated, Literal

import msgspec

from relay.config.schema import MAX_SHARDS
from relay.store.core import keys
from relay.store.core.packs import Entry
from relay.store.gitlab import checks, identity

META = -1
"""In place of a shard."""
_DESTINATION = r"[A-Za-z0-9_][A-Za-z0-9_.-]{0,200}"
SPOOLED_LANE = rf"\A({keys.INBOX}|{keys.outbox(_DESTINATION)})\Z"
_ONLY_IN_REDIS = (keys.HISTORY, keys.RECENT, keys.DAMAGED, keys.HITS, keys.dead(_DESTINATION))
STORED_LANE = rf"{SPOOLED_LANE}|\A({'|'.join(_ONLY_IN_REDIS)})\Z"

_Small = Annotated[int, msgspec.Meta(ge=0, lt=2**32)]
_Time = Annotated[int, msgspec.Meta(ge=0, lt=2**47)]
Kind = Literal["string", "hash", "set", "zset"]


class BackupHeader(msgspec.Struct):
    id: Annotated[str, msgspec.Meta(pattern=r"\A[0-9a-f]{16}\Z")]
    taken_ms: _Time
    prefix: str
    release: str
    stopped: bool = False
    """No relay was running on the data."""
    place: bytes = b""
    """The `ServerSession.place` of the data."""


class _Pack(msgspec.Struct, array_like=True, gc=False):
    count: _Small
    oldest_ms: _Time
    size: _Small
    pack: bytes


class Stored(_Pack, tag="entry"):
    """One entry of a stream. Those of a stream follow each other, oldest first."""

    verdicts: bytes
    shard: Annotated[int, msgspec.Meta(ge=0, lt=MAX_SHARDS)]
    lane: Annotated[str, msgspec.Meta(pattern=STORED_LANE)]
    id: Annotated[str, msgspec.Meta(pattern=r"\A[0-9]{1,15}-[0-9]{1,15}\Z")]

    @property
    def entry(self) -> Entry:
        return Entry(self.count, self.oldest_ms, self.size, self.pack, self.verdicts, self.id)


class Spooled(_Pack, tag="spooled"):
    lane: Annotated[str, msgspec.Meta(pattern=SPOOLED_LANE)]

    @property
    def entry(self) -> Entry:
        return Entry(self.count, self.oldest_ms, self.size, self.pack)


class Value(msgspec.Struct, array_like=True, tag="value"):
    """Any other key, or a part of one."""

    shard: Annotated[int, msgspec.Meta(ge=META, lt=MAX_SHARDS)]
    name: str
    kind: Kind
    items: list[tuple[bytes, bytes]]
    """Field and value, or member and score. A set's member and a string stand first, beside nothing."""


Record = Stored | Spooled | Value


class Restored(msgspec.Struct):
    """A value of the hash `restores`. Its field is the backup's id."""

    at_ms: int
    origins: list[int]


class Contents:
    """What some records add up to."""

    def __init__(self) -> None:
        self.stored: Counter[str] = Counter()
        self.spooled: Counter[str] = Counter()
        """By lane: events, or for the inbox requests."""
        self.costs: Counter[tuple[int, str]] = Counter()
        """The memory of each shard's streams."""
        self.spool_bytes = self.other_bytes = 0
        self.states: dict[int, dict[str, int]] = {}
        self.born: dict[int, int] = {}
        self.origins: set[int] = set()
        """When each server began whose data is in here. See `restore_plan.py`."""
        self.paused: set[str] = set()
        self.read_ms: dict[str, int] = {}
        """By source, how far polling had read."""
        self.inbox: list[Entry] = []
        """Of each entry, only the id and the checksum."""

    def add(self, record: Record) -> None:
        """Raises ValueError."""
        if isinstance(record, Spooled):
            self.spooled[record.lane] += record.count
            self.spool_bytes += len(record.pack)
        elif isinstance(record, Stored):
            self.stored[record.lane] += record.count
            self.costs[record.shard, record.lane] += record.entry.cost
            if record.lane == keys.INBOX:
                self.inbox.append(Entry(0, 0, record.size, record.pack[-4:], id=record.id))
        else:
            self.other_bytes += sum(len(first) + len(second) for first, second in record.items)
            self._note(record)

    def _note(self, value: Value) -> None:
        if value.name in (keys.STATE, keys.REFUSED):
            numbers = {field.decode(): int(number) for field, number in value.items}
            if any(abs(number) >= 2**53 for number in numbers.values()):
                raise ValueError("a counter is too large")
            if value.name == keys.STATE:
                self.states.setdefault(value.shard, {}).update(numbers)
        elif value.name == keys.STAMPS and (born := dict(value.items).get(b"born")):
            self.born[value.shard] = int(born)
            self.origins.update([int(born)] if value.shard == 0 else [])
        elif value.name == keys.RESTORES:
            for _, restored in value.items:
                self.origins.update(msgspec.json.decode(restored, type=Restored).origins)
        elif value.name == keys.PAUSED:
            self.paused.update(name.decode() for name, _ in value.items)
        elif value.name.startswith(keys.polling("")) and (
            mark := dict(value.items).get(checks.WATERMARK.encode())
        ):
            source = identity.latest_name(value.name.partition(":")[2], dict(value.items))
            self.read_ms[source] = msgspec.json.decode(mark, type=checks.Reach).read_ms

    @property
    def requests(self) -> int:
        return self.stored[keys.INBOX] + self.spooled[keys.INBOX]

    @property
    def backlog(self) -> Counter[str]:
        """By destination."""
        return _of_kind(self.stored + self.spooled, keys.outbox(""))

    @property
    def dead(self) -> int:
        return _of_kind(self.stored, keys.dead("")).total()

    @property
    def undelivered(self) -> int:
        """A request counts as one event."""
        return self.requests + self.backlog.total() + self.dead

    @property
    def history(self) -> int:
        return self.stored[keys.HISTORY] + self.stored[keys.RECENT]


def is_history(lane: str) -> bool:
    return lane in (keys.HISTORY, keys.RECENT)


def _of_kind(lanes: Counter[str], start: str) -> Counter[str]:
    return Counter({keys.destination_of(lane): n for lane, n in lanes.items() if lane.startswith(start)})
