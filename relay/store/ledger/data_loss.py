"""Notices that Redis has come back empty or older. `write_stamps.py` says how."""

import asyncio
import contextlib
from collections.abc import Iterable
from typing import NamedTuple

import msgspec

from relay.logs import log
from relay.store.core import keys
from relay.store.core.client import Script, StoreError, lua
from relay.store.core.store import Store
from relay.store.core.write_stamps import WriteStamps
from relay.tasks import wait_for_tick

_EVERY_SECONDS = 2.0

_CHECK = Script(
    lua("write_stamps")
    + """
local born, confirmed = check_stamps(KEYS[1], KEYS[2], cjson.decode(ARGV[1]))
return {born, confirmed, redis.call('HVALS', KEYS[2])}
""",
    "allow-oom",
)

_ACCEPT = Script(
    """
redis.call('HSET', KEYS[1], 'accepted', (redis.call('HGET', KEYS[1], 'accepted') or '') .. ARGV[1])
for n = 2, #ARGV do redis.call('HDEL', KEYS[2], ARGV[n]) end
""",
    "allow-oom",
)


class LostPeriod(NamedTuple):
    """Redis lacks what it was told after `from_ms`, which was noticed at `until_ms`."""

    from_ms: int
    until_ms: int
    empty: bool
    shard: int
    name: str


async def keep_checking(store: Store, witness: WriteStamps, stop: asyncio.Event) -> None:
    """Writes check for themselves. This is for the time between them."""
    noted: dict[int, int] = {}

    async def check(shard: int) -> None:
        names = _keys(store, shard)
        statement, is_new = msgspec.json.encode(witness.statement(shard)), not witness.of(shard).born
        with contextlib.suppress(StoreError):
            born, confirmed, spans = await store.link.run(_CHECK, names, [statement], replicated=is_new)
            witness.saw(shard, born, confirmed, min((int(span.split()[0]) for span in spans), default=0))
            if len(spans) > noted.get(shard, 0):
                log.error("redis_lost_data", shard=shard, advice="`relay status` shows which time is lost")
            noted[shard] = len(spans)

    while True:
        await asyncio.gather(*map(check, store.shards))
        if await wait_for_tick(stop, _EVERY_SECONDS):
            return


async def gaps(store: Store) -> list[LostPeriod]:
    """Oldest first. Each process and each shard has its own for the same loss."""
    found = []
    for shard in store.shards:
        for name, times in (await store.link.call("HGETALL", store.keys.of(shard, keys.GAPS))).items():
            from_ms, until_ms = sorted(map(int, times.split()))
            found.append(LostPeriod(from_ms, until_ms, name.startswith(b"empty"), shard, name.decode()))
    return sorted(found)


async def forget(store: Store, written_off: Iterable[LostPeriod]) -> None:
    found = list(written_off)
    periods = "".join(f"{gap.from_ms} {gap.until_ms}," for gap in merged(found))
    for shard in store.shards:
        own = [gap.name for gap in found if gap.shard == shard]
        await store.link.run(_ACCEPT, _keys(store, shard), [periods, *own])


def _keys(store: Store, shard: int) -> list[str]:
    return [store.keys.of(shard, name) for name in (keys.STAMPS, keys.GAPS)]


def merged(found: Iterable[LostPeriod]) -> list[LostPeriod]:
    """One for each stretch of time."""
    result: list[LostPeriod] = []
    for gap in sorted(found):
        if result and gap.from_ms <= result[-1].until_ms:
            last = result.pop()
            result.append(
                last._replace(until_ms=max(last.until_ms, gap.until_ms), empty=last.empty or gap.empty)
            )
        else:
            result.append(gap)
    return result
