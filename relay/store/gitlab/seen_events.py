"""The record of the saved events that a source with `api` has received, by stream or by fetching.

`received:SOURCE` is a sorted set in each shard. All scores are 0, so it sorts by its members' bytes:

    created_at (6 bytes), id, a space    the event's name
    origin (1), inbox entry (6)          the claim of the first copy
    routing (4)                          a hash of that copy's destinations; zeros for none
    inbox entry (6)                      only if the stream brought it after it was fetched as missed

A claim is made before the router's step, by a script that sees the entry in the same shard's inbox. So a
claim never outlives an entry that was not routed, and a router that tries again finds its own claims. An
entry keeps what it has claimed, whatever other shards say: two shards at once may both deliver, but never
both drop. Two streamed copies are left to the marks, since old stream-only events share ids.
So is a streamed copy that the routes send elsewhere than the fetched one, which has less for them to match.

The record has the twentieth of the memory that `memory_budget.py` leaves over. The earliest events give way.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from xxhash import xxh3_64_digest, xxh32_digest

from relay.store import Stat, Store, StoreError, Transaction
from relay.store.core import keys
from relay.store.core.client import Argument, Script, lua
from relay.store.core.counters import Counters
from relay.store.core.packs import Entry
from relay.store.gitlab.origins import Origin

_OF_THE_MEMORY = 0.05
MEMBER_BYTES = 160
"""Redis 7.0 takes about 135 for a short id, and later servers less."""
_LEAST_MEMBERS = 1000
_AT_ONCE = 1000

_CLAIM = Script(lua("holds") + lua("seen_events"), "allow-oom")
_LOOK_UP = Script(
    """
local origins = {}
for n = 2, #ARGV do
  local name = ARGV[n]
  local member = redis.call('ZRANGEBYLEX', KEYS[1], '[' .. name, '(' .. name .. '\\255', 'LIMIT', 0, 1)[1]
  local found = member and string.sub(member, #name + 1) or ''
  origins[n - 1] = string.sub(found, 1, 1) .. string.sub(found, 8, 11)
end
return {origins, tonumber(redis.call('HGET', KEYS[2], ARGV[1])) or 0}
""",
    "no-writes",
)


def name_of(event_id: str, created_ms: int) -> bytes:
    return created_ms.to_bytes(6) + event_id.encode() + b" "


class Found(NamedTuple):
    origins: list[bytes]
    """For each name, with the routing. Empty if the record lacks it."""
    trimmed_ms: int
    """The record has let go of events that were created until then."""


async def look_up(store: Store, source: str, names: Sequence[bytes]) -> Found:
    origins, trimmed_ms = [b""] * len(names), 0
    for shard in store.shards:
        found = await _look_up(store, shard, source, names)
        origins = [one or other for one, other in zip(origins, found.origins, strict=True)]
        trimmed_ms = max(trimmed_ms, found.trimmed_ms)
    return Found(origins, trimmed_ms)


async def _look_up(store: Store, shard: int, source: str, names: Sequence[bytes]) -> Found:
    places = [store.keys.of(shard, name) for name in (keys.received(source), keys.STATE)]
    return Found(*await store.link.run(_LOOK_UP, places, [Stat.RECORD_TRIMMED_MS.of(source), *names]))


class Copy(NamedTuple):
    name: bytes
    to: Collection[str] = ()
    """Its destinations, by the routes."""

    @property
    def routing(self) -> bytes:
        return xxh32_digest(" ".join(sorted(self.to)).encode()) if self.to else bytes(4)


class Claimed(NamedTuple):
    repeats: list[int]
    """The positions of the copies that an earlier one makes needless."""
    late: int
    """How many streamed copies had been fetched as missed."""


async def claim(
    store: Store, shard: int, entry: Entry, source: str, origin: Origin, copies: Sequence[Copy]
) -> Claimed:
    """Record the events of an inbox entry. It gives the same answer if it is called again."""
    own = origin.value.encode() + xxh3_64_digest(f"{entry.id} {entry.check}".encode())[:6]
    places = [store.keys.of(shard, name) for name in (keys.received(source), keys.STATE, keys.INBOX)]
    trimmed = Stat.RECORD_TRIMMED_MS.of(source)
    repeats, late = [], 0
    for start in range(0, len(copies), _AT_ONCE):
        part = copies[start : start + _AT_ONCE]
        arguments: list[Argument] = [capacity(store), trimmed, entry.id, entry.check, own]
        elsewhere = await _elsewhere(store, shard, source, [copy.name for copy in part])
        for copy, other in zip(part, elsewhere, strict=True):
            arguments += copy.name, copy.routing, other
        positions, count = await store.link.run(_CLAIM, places, arguments)
        repeats += [start + n for n in positions]
        late += count
    return Claimed(repeats, late)


async def _elsewhere(store: Store, shard: int, source: str, names: Sequence[bytes]) -> list[bytes]:
    origins = [b""] * len(names)
    for other in store.shards:
        if other != shard:
            try:
                found = await _look_up(store, other, source, names)
            except StoreError:
                # One node being down must not stop the shards on the others. In doubt, deliver.
                if store.link.clustered:
                    continue
                raise
            origins = [one or next_one for one, next_one in zip(origins, found.origins, strict=True)]
    return origins


def capacity(store: Store) -> int:
    """The events that one source's record holds in one shard."""
    sources = sum(source.api is not None for source in store.config.sources.values()) or 1
    room = store.budget.total * _OF_THE_MEMORY / len(store.shards) / sources
    return max(int(room / MEMBER_BYTES), _LEAST_MEMBERS)


class Tally(NamedTuple):
    """A source's counters. They change in the router's step, so they are exact."""

    unrecorded: int
    """Events that a worker without this source's `api` has routed."""
    trimmed_ms: int
    fetched: int
    missed: int
    """Less those that the stream has brought after all."""
    missed_ms: int
    """When the latest of them was fetched."""
    missed_created_ms: int
    canary_created_ms: int
    canary_received_ms: int


def tally(state: Counters, source: str) -> Tally:
    sorted_events = state.total(source, Stat.ROUTED, Stat.UNROUTED, Stat.REPEATED)
    return Tally(
        sorted_events - state.get(Stat.SCREENED, source),
        state.get(Stat.RECORD_TRIMMED_MS, source),
        state.get(Stat.FETCHED, source),
        max(state.get(Stat.STREAM_MISSED, source) - state.get(Stat.STREAM_LATE, source), 0),
        state.get(Stat.STREAM_MISSED_MS, source),
        state.get(Stat.STREAM_MISSED_CREATED_MS, source),
        state.get(Stat.CANARY_CREATED_MS, source),
        state.get(Stat.CANARY_RECEIVED_MS, source),
    )


def count_screened(move: Transaction, source: str, events: int, late: int) -> None:
    move.count(Stat.SCREENED.of(source), events)
    move.count(Stat.STREAM_LATE.of(source), late)


def count_fetched(move: Transaction, source: str, events: int) -> None:
    move.count(Stat.FETCHED.of(source), events)


def count_missed(move: Transaction, source: str, events: int, created_ms: int, received_ms: int) -> None:
    move.count(Stat.STREAM_MISSED.of(source), events)
    move.latest(Stat.STREAM_MISSED_CREATED_MS.of(source), created_ms)
    move.latest(Stat.STREAM_MISSED_MS.of(source), received_ms)


def note_canary(move: Transaction, source: str, created_ms: int, received_ms: int) -> None:
    move.latest(Stat.CANARY_CREATED_MS.of(source), created_ms)
    move.latest(Stat.CANARY_RECEIVED_MS.of(source), received_ms)
