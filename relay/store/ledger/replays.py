"""How far each replay from files has got. That is kept with the outbox, so both are lost together."""

from typing import NamedTuple

import msgspec

from relay.store.core import keys, processes
from relay.store.core.client import Script
from relay.store.core.store import Store

_KEPT_SECONDS = 7 * 86400
_SET = Script("redis.call('SET', KEYS[1], ARGV[1], 'EX', ARGV[2])", "allow-oom")


class Position(NamedTuple):
    events: int
    sha256: str
    """Of their sources and lines, in order."""


async def position(store: Store, replay_id: str) -> Position | None:
    stored = await store.link.call("GET", store.keys.meta(keys.replay(replay_id)))
    return msgspec.json.decode(stored, type=Position) if stored else None


async def advance(store: Store, replay_id: str, to: Position) -> None:
    await store.link.run(
        _SET, [store.keys.meta(keys.replay(replay_id))], [msgspec.json.encode(to), _KEPT_SECONDS]
    )


async def forget(store: Store, replay_id: str) -> None:
    await processes.write(store, keys.replay(replay_id), "DEL")
