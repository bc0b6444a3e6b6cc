"""Events that a destination took, but not as it should, such as into Elasticsearch's failure store.

They count as delivered. Their receipts stand a second time under `receipts_name`, the counters are
`caveat:NAME` and `caveat_ms:NAME`, and `caveats` under the tag `{meta}` has each destination's latest words.
"""

import msgspec

from relay.store import Store
from relay.store.core import keys, processes


class Caveat(msgspec.Struct, frozen=True):
    reason: str
    advice: str


def receipts_name(destination: str) -> str:
    """No destination can have this name."""
    return f"{destination}/caveat"


async def describe(store: Store, destination: str, caveat: Caveat) -> None:
    await processes.write(store, keys.CAVEATS, "HSET", destination, msgspec.json.encode(caveat))


async def read(store: Store, destination: str) -> Caveat:
    stored = await store.link.call("HGET", store.keys.meta(keys.CAVEATS), destination)
    unknown = Caveat("the destination had a caveat", "see the workers' log")
    return msgspec.json.decode(stored, type=Caveat) if stored else unknown
