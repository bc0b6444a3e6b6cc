"""The record of the losses that operators have accepted."""

import secrets

import msgspec

from relay.store.core import keys, processes
from relay.store.core.store import Store


class WriteOff(msgspec.Struct, kw_only=True):
    at: str
    by: str
    what: str
    """As `relay write-off` names it."""
    loss: str
    reason: str


async def add(store: Store, write_off: WriteOff) -> None:
    await processes.write(
        store, keys.WRITE_OFFS, "HSET", secrets.token_hex(8), msgspec.json.encode(write_off)
    )


async def read(store: Store) -> list[WriteOff]:
    """Oldest first."""
    raw = await store.link.call("HVALS", store.keys.meta(keys.WRITE_OFFS))
    return sorted((msgspec.json.decode(value, type=WriteOff) for value in raw), key=lambda one: one.at)
