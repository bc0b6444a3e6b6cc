"""The groups of a destination that summarizes. Each shard has its own.

1. `claim` decides which events of an inbox entry go whole: the first of each group. The decision is kept
   under the pack's id until the entry is routed, and replicas confirm it. So an event that a crashed step
   has put in a spool, or that was delivered before a failover, is not counted when the step is done again.
2. `count` adds the other events to their groups, in the router's step.
3. `close` moves groups that are due to where nothing changes them, and replicas confirm that too.
   So a summary that is sent twice has the same id and the same count.
4. `queue` swaps closed groups for their summaries, in one step.

A group is stored as the id of its summary, then a `GroupTotals` in MessagePack.
"""

import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import msgspec

from relay.events import Event
from relay.store.core import keys, summary_receipts
from relay.store.core.client import Script, lua
from relay.store.core.packs import RoutingDecision
from relay.store.core.stats import Stat
from relay.store.core.store import Store
from relay.store.core.summary_receipts import ID_BYTES
from relay.store.core.transaction import Transaction
from relay.store.queues import own_events

MOST_ADDRESSES = 200
"""A group with this many is closed early, so that its summary stays small."""
_GROUP_OVERHEAD_BYTES = 300
_CLOSE_EARLY = 0.8
"""Of the share. The rest is for what comes before the next round."""
_AT_ONCE = 500

_SHARED = f"local OVERHEAD, MOST_ADDRESSES = {_GROUP_OVERHEAD_BYTES}, {MOST_ADDRESSES}\n" + lua("summaries")
_CLAIM = Script(_SHARED + "return claim(KEYS, cmsgpack.unpack(ARGV[1]))", "allow-oom")
_CLOSE = Script(_SHARED + "return close(KEYS, cmsgpack.unpack(ARGV[1]))", "allow-oom")
_COUNT = _SHARED + "count_events(keys, cmsgpack.unpack(blobs[1]), blobs[2], blobs[3], add_receipt)"


class GroupTotals(msgspec.Struct, array_like=True, gc=False):
    """The order of the fields is part of the stored format. A float is a whole number that may be large."""

    first_id: str
    """JSON: the id of the event that went whole."""
    values: str = ""
    count: int = 0
    first_ms: int = 0
    last_ms: int = 0
    written: float = 0
    received: float = 0
    addresses: set[str] = set()


class Timing(NamedTuple):
    every_ms: int
    late_ms: int


class Offer(msgspec.Struct, array_like=True, gc=False):
    """An event that goes whole if its group is not open."""

    position: int
    group: str
    end_ms: int
    id_json: str


class GroupPart(msgspec.Struct, gc=False):
    """What one step adds to a group."""

    group: str
    end_ms: int
    totals: GroupTotals
    refs: list[int]


class Closed(NamedTuple):
    field: bytes
    id: bytes
    totals: GroupTotals
    cost: int


class Replayed(NamedTuple):
    id: bytes
    summary: Event
    refs: list[int]
    size: int
    """Of the events that it holds."""


_encode = msgspec.msgpack.Encoder().encode
_decode_totals = msgspec.msgpack.Decoder(GroupTotals).decode


def _lanes(name: str) -> list[str]:
    return [
        keys.STATE,
        *(key(name) for key in (keys.groups, keys.groups_due, keys.claims, keys.closed_groups)),
    ]


async def _run(store: Store, script: Script, shard: int, name: str, *arguments: object) -> Any:
    names = [store.keys.of(shard, lane) for lane in (*_lanes(name), keys.INBOX)]
    return await store.link.run(script, names, [_encode((name, *arguments))], replicated=True)


async def claim(
    store: Store, shard: int, name: str, timing: Timing, offers: Sequence[tuple[bytes, Sequence[Offer]]]
) -> list[set[int] | None]:
    """For each pack's id, the positions of the events that go whole. None for all: the share is used up."""
    plain = [(pack.hex(), its_offers) for pack, its_offers in offers]
    decisions = await _run(store, _CLAIM, shard, name, timing, store.budget.groups, plain)
    return [None if one == b"all" else set(map(int, one.split())) for one in decisions]


def count(
    move: Transaction,
    name: str,
    timing: Timing,
    pack_ids: Sequence[bytes],
    parts: Sequence[GroupPart],
    size: int,
) -> None:
    """`size` is the bytes of the events. The step's own books have taken them for queued."""
    receipt_keys: dict[str, int] = {}
    plain, blobs = [], []
    for part in parts:
        pieces = summary_receipts.encode(name, part.refs)
        places = [(receipt_keys.setdefault(key, len(receipt_keys) + 1), len(data)) for key, data in pieces]
        plain.append((part.group, part.end_ms, part.totals, places))
        blobs += [data for _, data in pieces]
    order = _encode((name, timing, [pack.hex() for pack in pack_ids], plain))
    move.attach(
        _COUNT, [*_lanes(name), *receipt_keys], order, os.urandom(ID_BYTES * len(parts)), b"".join(blobs)
    )
    events = sum(len(part.refs) for part in parts)
    move.count(Stat.ROUTED_TO.of(name), -events)
    move.count(Stat.HELD_BACK.of(name), events)
    move.count(Stat.SAVED_BYTES.of(name), size)


async def close(store: Store, shard: int, name: str, *, everything: bool) -> tuple[list[Closed], bool]:
    """Some closed groups, and whether there may be more."""
    most_bytes = 0 if everything else int(store.budget.groups * _CLOSE_EARLY)
    settings = store.config.destinations.get(name)
    # A window, the wait for late events, which is at most another, and a second to spare.
    longest_ms = int(2000 * settings.summarize.every) + 1000 if settings and settings.summarize else 0
    more, *found = await _run(store, _CLOSE, shard, name, most_bytes, _AT_ONCE, longest_ms)
    return [
        Closed(field, data[:ID_BYTES], _decode_totals(data[ID_BYTES:]), len(data) + _GROUP_OVERHEAD_BYTES)
        for field, data in zip(found[::2], found[1::2], strict=True)
    ], bool(more)


async def queue(store: Store, shard: int, name: str, closed: Sequence[Closed], made: Sequence[Event]) -> bool:
    """False if another worker has been faster with any of them. Raises FullError."""
    move, events = store.move(shard), sum(one.totals.count for one in closed)
    _add(store, move, name, made, events, 1)
    move.count(Stat.IN_GROUPS.of(name), -events)
    move.count(Stat.GROUP_BYTES.of(name), -sum(one.cost for one in closed))
    move.remove_fields(keys.closed_groups(name), [one.field.decode() for one in closed])
    return await move.commit()


async def queue_replayed(
    store: Store, shard: int, name: str, made: Sequence[Replayed], within: float
) -> None:
    """Raises FullError, and OutOfMemoryError from a full server."""
    move, events = store.move(shard), sum(len(one.refs) for one in made)
    _add(store, move, name, [one.summary for one in made], events, within)
    move.count(Stat.REPLAY_HELD_BACK.of(name), events)
    move.count(Stat.SAVED_BYTES.of(name), sum(one.size for one in made))
    for one in made:
        for key, data in summary_receipts.encode(name, one.refs):
            move.add_receipt(key, one.id + data)
    await move.commit(admit=True)


def _add(
    store: Store, move: Transaction, name: str, made: Sequence[Event], events: int, within: float
) -> None:
    decided = [(event, RoutingDecision(to=(name,))) for event in made]
    own_events.queue(move, decided, keep_history=store.config.queue.history > 0, within=within)
    move.count(Stat.SUMMARIES.of(name), len(made))
    move.count(Stat.IN_SUMMARIES.of(name), events)
    move.count(Stat.SAVED_BYTES.of(name), -sum(len(event.line) for event in made))
