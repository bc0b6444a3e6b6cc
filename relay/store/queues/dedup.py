"""Marks remember fingerprints, so that repeats can be dropped.

A mark names the pack that made it, so a router that crashed after marking finds its own marks on the
second try, and keeps those events.

A pack comes twice if the ingress spooled it without knowing that Redis had it. The second copy is a repeat
only if the first is sure to be routed, and a failover can take the first away and leave its marks. So a
mark also names the inbox entry, but only where one script has seen that entry and made the mark: within a
shard. Across shards, both copies are delivered.

A mark stands under its fingerprint's stem, where 0.1.0 looks for it, and ends in the variant.
Other variants of that stem stand under their whole fingerprint. A mark of 0.1.0 has no variant,
and so holds for all of them.

Marks live in two generations. The older is dropped when the newer is as old as the window, or is full.
"""

import asyncio
from collections.abc import Sequence
from typing import NamedTuple

from xxhash import xxh32_intdigest

from relay.store import Store, StoreError
from relay.store.core import keys
from relay.store.core.client import Argument, Script, lua
from relay.store.core.packs import Bodies, Entry

_MARK_BYTES = 100
_WIDTH = 24
_NO_VARIANT = bytes(8)

_MARK = Script(lua("holds") + lua("dedup"), "allow-oom")


class EntryFingerprints(NamedTuple):
    """The fingerprints of one inbox entry, each once."""

    shard: int
    entry: Entry
    pack: Bodies
    fingerprints: Sequence[bytes]


async def find_repeats(store: Store, claims: Sequence[EntryFingerprints]) -> list[set[bytes]]:
    """Mark the fingerprints. For each claim, return those that another entry marked within the window."""
    repeats: list[set[bytes]] = [set() for _ in claims]
    shards = len(store.shards)

    async def mark(shard: int) -> None:
        window_ms = int(store.config.queue.dedup_window * 1000)
        arguments: list[Argument] = [window_ms, store.budget.marks // (2 * _MARK_BYTES)]
        for claim in claims:
            here = claim.fingerprints
            if shards > 1:
                here = [f for f in here if int.from_bytes(f[:2]) % shards == shard]
            joined = b"".join([fingerprint.ljust(_WIDTH, b"\0") for fingerprint in here])
            arguments += (_mark_of(claim, shard), joined, claim.entry.id, claim.entry.check)
        if not any(arguments[3::4]):
            return
        names = [store.keys.of(shard, name) for name in (keys.MARKS, keys.OLD_MARKS, keys.STATE, keys.INBOX)]
        try:
            for n, fingerprint in await store.link.run(_MARK, names, arguments):
                repeats[n].add(fingerprint.removesuffix(_NO_VARIANT))
        except StoreError:
            # One node being down must not stop the shards on the others. In doubt, deliver.
            if shard == claims[0].shard or not store.link.clustered:
                raise

    await (mark(0) if shards == 1 else asyncio.gather(*map(mark, range(shards))))
    return repeats


async def forget_marks(store: Store, shard: int) -> None:
    await store.link.call("UNLINK", store.keys.of(shard, keys.MARKS), store.keys.of(shard, keys.OLD_MARKS))


def _mark_of(claim: EntryFingerprints, shard: int) -> bytes:
    entry = xxh32_intdigest(claim.entry.id.encode()) | 1 if claim.shard == shard else 0
    return claim.pack.id + entry.to_bytes(4) + claim.entry.oldest_ms.to_bytes(6)
