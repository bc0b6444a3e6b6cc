"""What detections keep in Redis.

Each shard has a stream of hits. The first shard has one hash for all the counts, with these fields:

    version RANDOM    each write replaces it, and is refused if the one that it knows is gone
    latest NAME       a detection's latest findings, as JSON
    KEY GROUP         one group of one detection (`detections/window.py`)
"""

import secrets
from collections.abc import Mapping, Sequence
from typing import Literal

import msgspec

from relay.events.relay_fields import DetectionFields
from relay.events.times import now_ms
from relay.store import Stat, Store, Transaction
from relay.store.core import keys, processes
from relay.store.core.client import Script
from relay.store.core.memory_budget import DETECTIONS

SHARD = 0
VERSION, LATEST = "version", "latest"
_TURN_SECONDS = 9.0
_LATEST_FINDINGS = 5
_MOST_BYTES = 32 * 1024 * 1024
"""A worker that takes over reads all the counts in one command."""

_READ = Script(
    """
if redis.call('EXISTS', KEYS[1]) == 0 then redis.call('HSET', KEYS[1], ARGV[1], '') end
return redis.call('HGETALL', KEYS[1])
"""
)
_WRITE = """
local changed, deleted = unpack(cjson.decode(blobs[1]))
for field, blob in pairs(changed) do redis.call('HSET', keys[1], field, blobs[blob]) end
for _, field in ipairs(deleted) do redis.call('HDEL', keys[1], field) end
"""

Loss = Literal["uncounted", "forgotten", "unsent"]


class FindingView(DetectionFields, kw_only=True):
    """As status shows it."""

    id: str
    query: str
    since: str
    """With these two, `relay search` and the console find its events, and those that have followed."""


def room(memory: int) -> int:
    """The bytes for the counts of all detections, given the relay's."""
    return min(int(memory * DETECTIONS), _MOST_BYTES)


def count_loss(move: Transaction, name: str, loss: Loss, amount: int) -> None:
    if amount:
        move.count(Stat.DETECTION_LOST.of(f"{name}:{loss}"), amount)
        move.latest(Stat.DETECTION_LOST_MS.of(f"{name}:{loss}"), now_ms())


async def takes_hits(store: Store, shard: int) -> bool:
    return await store.lane_bytes(shard, keys.HITS) < store.budget.total * DETECTIONS / len(store.shards)


async def takes_findings(store: Store, destination: str) -> bool:
    """Findings may go a little past the most that an outbox could get, but must not crowd out the others."""
    lane, budget = keys.outbox(destination), store.budget
    most = max(budget.share(lane), budget.lendable) + budget.total * DETECTIONS / len(store.shards)
    return await store.lane_bytes(SHARD, lane) < most


async def lead(store: Store, process: str) -> bool:
    """Take or keep the turn to count, unless another process has it."""
    seconds = min(store.config.queue.lease, _TURN_SECONDS)
    return await processes.hold_turn(store, store.keys.of(SHARD, keys.DETECTOR), process, seconds)


async def read_all(store: Store) -> dict[str, bytes]:
    """It has a version, or after a restore several."""
    stored = await store.link.run(_READ, [store.keys.of(SHARD, keys.DETECTIONS)], [_new_version()])
    return {field.decode(): value for field, value in zip(stored[::2], stored[1::2], strict=True)}


def write(move: Transaction, versions: Sequence[str], fields: Mapping[str, bytes | None]) -> str:
    """Set fields, or with None delete them, unless one of `versions` is gone. Returns the new version."""
    version = _new_version()
    changed = {version: b""} | {field: value for field, value in fields.items() if value is not None}
    places = {field: n for n, field in enumerate(changed, 2)}
    plan = msgspec.json.encode((places, list(fields.keys() - changed.keys())))
    move.attach(_WRITE, [keys.DETECTIONS], plan, *changed.values())
    move.remove_fields(keys.DETECTIONS, versions)
    return version


def _new_version() -> str:
    return f"{VERSION} {secrets.token_hex(8)}"


async def field_count(store: Store) -> int:
    return int(await store.link.call("HLEN", store.keys.of(SHARD, keys.DETECTIONS)))


def with_findings(stored: bytes | None, new: list[FindingView]) -> bytes:
    """The next value of a detection's field `latest`."""
    newest_first = sorted(new, key=lambda finding: finding.last_at, reverse=True)
    return msgspec.json.encode((newest_first + _findings_in(stored))[:_LATEST_FINDINGS])


def _findings_in(stored: bytes | None) -> list[FindingView]:
    return msgspec.json.decode(stored or b"[]", type=list[FindingView])


async def latest(store: Store, names: Sequence[str]) -> list[list[FindingView]]:
    """For each name, newest first."""
    fields = [f"{LATEST} {name}" for name in names]
    stored = await store.link.call("HMGET", store.keys.of(SHARD, keys.DETECTIONS), *fields)
    return list(map(_findings_in, stored))
