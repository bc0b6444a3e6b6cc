"""All access to Redis.

Keys start with `<prefix>:v1:`. Those of one shard share a hash tag:

    inbox                   stream   packs of request bodies; consumer group `workers`
    outbox:NAME             stream   packs of events for one destination; consumer group `workers`
    dead:NAME               stream   one dead letter an entry
    history                 stream   packs of events, with the routes that each matched
    recent                  stream   small history packs, until they are merged into `history`
    receipts:NAME:RUN       string   what became of the events of one run at one destination, and when
    receipts                zset     the receipt keys, by their last write
    marks, marks:old        hash     fingerprint -> who saw it first, and when
    state                   hash     sizes of the streams, and counters (`equations.py`); only integers
    stamps, gaps            hash     how far Redis had got, and where it has fallen back (`write_stamps.py`)
    received:SOURCE         zset     the saved events that a source with `api` has had (`seen_events.py`)
    polling:SOURCE          hash     with the string `poller:SOURCE`, in the first shard (`polling.py`)
    damaged                 stream   entries that could not be read, as they were

Under the tag `{meta}` stand `shards` (set), `paused` (set), and the hashes `processes`, `refused`,
`renamed`, `restores` and `write_offs`. `actions.py` and `seals.py` list their own keys.

An entry leaves a stream only in the same script that puts its events in their next place (`move`).
A reader holds a lease on each entry that it has taken, and renews it. Any reader takes over an entry
whose lease has run out. Since finished entries are deleted, a lost group is simply recreated at 0.
"""

from relay.store.core.client import StoreError
from relay.store.core.store import Store

__all__ = ["Store", "StoreError"]
