"""What the workers and the commands share about a source with `api`.

`polling:SOURCE` is a hash of JSON documents, and `poller:SOURCE` names the worker whose turn it is. Both
stand in the first shard, which also takes the fetched events. So a Redis that falls back to an earlier state
forgets how far it had read together with what it had read. `identity.py` says which name SOURCE is.
"""

from typing import Generic, TypeVar

import msgspec

from relay.store import FullError, Store
from relay.store.core import keys, processes
from relay.store.core.packs import Entry

_SHARD = 0
_OF_THE_INBOX = 0.25

T = TypeVar("T")


class Slot(Generic[T]):
    """One document of one source."""

    def __init__(self, store: Store, source: str, name: str, kind: type[T]) -> None:
        self._link, self._key = store.link, _documents_key(store, source)
        self._name, self._kind = name, kind

    async def read(self) -> T | None:
        stored = await self._link.call("HGET", self._key, self._name)
        return None if stored is None else msgspec.json.decode(stored, type=self._kind)

    async def write(self, value: T) -> None:
        await self._link.write("HSET", self._key, self._name, msgspec.json.encode(value))

    async def clear(self) -> None:
        await self._link.write("HDEL", self._key, self._name)


async def documents(store: Store, source: str) -> dict[str, bytes]:
    """All of a source's documents, by name, as of one moment."""
    stored = await store.link.call("HGETALL", _documents_key(store, source))
    return {name.decode(): text for name, text in stored.items()}


async def stored_names(store: Store) -> set[str]:
    """Every name that has documents. It walks all the keys of the server."""
    return await store.key_endings(_documents_key(store, ""))


def _documents_key(store: Store, source: str) -> str:
    return store.keys.of(_SHARD, keys.polling(source))


async def lead(store: Store, source: str, process: str, seconds: float) -> bool:
    """Take or keep the turn for `seconds`, unless another process has it. 0 gives it up."""
    return await processes.hold_turn(store, store.keys.of(_SHARD, keys.poller(source)), process, seconds)


async def admit(store: Store, entry: Entry) -> None:
    """Put fetched events in the inbox, most of which stays free for the stream. Raises FullError."""
    if await store.lane_bytes(_SHARD, keys.INBOX) > store.budget.share(keys.INBOX) * _OF_THE_INBOX:
        raise FullError([keys.INBOX])
    await store.admit(_SHARD, keys.INBOX, [entry])
