"""The relay's parts in the test's own process, so that a test decides the order of their steps."""

import asyncio
import json

from relay.config.load import Needs
from relay.events.times import now_ms
from relay.gitlab import ingest
from relay.gitlab.dedup import SavedEventFilter
from relay.process.load_config import load_config
from relay.routing.router import Router
from relay.spool import Spool
from relay.store import Store
from relay.store.core import keys, packs
from relay.store.core.counters import read_counters
from relay.store.core.packs import Body
from relay.store.gitlab import seen_events
from relay.store.ledger import equations
from tests.harness.commands import lines, run


class Stepwise:
    def __init__(self, relay):
        self.relay = relay

    def do(self, action):
        async def with_store():
            store = Store(load_config(self.relay.path, Needs.GITLAB).config)
            try:
                await store.find_shards()
                return await action(store)
            finally:
                await store.close()

        return asyncio.run(with_store())

    def begin_record(self, *, ago):
        self.do(lambda store: ingest.recorded_since(store, "gitlab", start_ms=now_ms() - ago * 1000))

    def accept(self, events, *, shard=0):
        """As the ingress does."""
        bodies = [Body("gitlab", "", now_ms(), json.dumps(event).encode()) for event in events]
        self.do(lambda store: store.admit(shard, keys.INBOX, [packs.pack_bodies(bodies)]))

    def route(self, *, screened=True):
        """Empty the inbox. Without `screened`, as a worker whose configuration has no `api`."""

        async def work(store):
            spool = Spool(store.config, ingress=False, worker=True)
            router = Router(store, spool)
            if screened:
                router.screen = SavedEventFilter(
                    store, {name: one.api for name, one in store.config.sources.items()}
                )
            router.shift.start()
            async with asyncio.timeout(20):
                while (state := await read_counters(store)).get("events", keys.INBOX):
                    await asyncio.sleep(0.01)
            await router.shift.close(0)
            await spool.close()
            assert (
                equations.source_remainder(state, "gitlab")
                == equations.destination_remainder(state, "out")
                == 0
            )
            return seen_events.tally(state, "gitlab")

        return self.do(work)

    def backfill(self, *arguments, since="1h", exits=0):
        return run(self.relay, "backfill", "--since", since, *arguments, exits=exits)

    def routed(self):
        return [one["event"] for one in lines(self.relay, "search")]
