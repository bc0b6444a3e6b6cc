"""Compares what was accepted with what was delivered or is dead."""

import asyncio

from relay.config.load import Needs
from relay.embedded import server as embedded
from relay.process.load_config import load_config
from relay.store import Store, StoreError
from relay.store.core import keys, packs
from relay.store.core.counters import read_counters
from tests.harness.waiting import until


def with_store(relay, action):
    """Run `await action(store)` on the relay's Redis, once that answers."""
    config = load_config(relay.path, Needs.NOTHING).config

    async def run():
        store = Store(config, embedded.socket_path(config.data_dir) if config.redis.embedded else None)
        try:
            await store.find_shards()
            return [await action(store)]
        except StoreError:
            return None
        finally:
            await store.close()

    return until(lambda: asyncio.run(run()), "Redis")[0]


def state_of(relay):
    return with_store(relay, read_counters)


def dead_letters(relay, destination):
    async def read(store):
        lane = keys.dead(destination)
        pages = [page for shard in store.shards async for page in store.scan(shard, lane)]
        return [packs.open_dead_letter(entry) for page in pages for entry in page]

    return with_store(relay, read)


def spool_files(relay):
    return list(relay.data_dir.glob("spool/*/*/*.spool"))


def wait_until_current(sender, sink, timeout=60):
    """Everything accepted up to now arrives, while the sender goes on."""
    due = set(sender.accepted)
    assert due
    until(lambda: due <= sink.taken.copy().keys(), lambda: f"{len(due - sink.taken.keys())} events", timeout)


def close_the_books(sender, sinks, *relays, timeout=60):
    """Stop sending. Every accepted event must arrive at every sink, and nothing may be left anywhere."""
    sender.stop()
    for sink in sinks.values():
        wait_until_current(sender, sink, timeout)

    def settled():
        spooled = any(map(spool_files, relays))
        state = state_of(relays[0])
        return not spooled and not any(
            state.get("events", lane) for lane in (keys.INBOX, *map(keys.outbox, sinks))
        )

    until(settled, "the spools, the inbox and the outboxes to be empty", timeout)
    state = state_of(relays[0])
    assert [state.get("events", keys.dead(name)) for name in sinks] == [0] * len(sinks)
    assert (state.get("queued"), state.get("lost")) == (0, 0)
