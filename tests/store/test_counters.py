import asyncio
import contextlib

import fakeredis
import pytest

from relay.config.schema import Queue, Redis
from relay.store import Store
from relay.store.core import client
from relay.store.core.counters import read_counters
from tests.store.conftest import config_with


@pytest.fixture
async def store(monkeypatch):
    async def fake(_):
        return fakeredis.FakeAsyncRedis()

    monkeypatch.setattr(client.RedisClient, "_detect", fake)
    store = Store(config_with(redis=Redis(url="redis://127.0.0.1:1"), queue=Queue(shards=2)))
    yield store
    await store.close()


async def test_counts_add_up_over_the_shards_and_times_do_not(store):
    for shard, value in enumerate((5, 7)):
        for field in ("delivered:out", "last_ms:gitlab", "skipped_from_ms:out", "events:dead:old"):
            await store.link.call("HSET", store.keys.of(shard, "state"), field, value)
    state = await read_counters(store)
    assert state.get("delivered", "out") == 12
    assert (state.get("skipped_from_ms", "out"), state.get("last_ms", "gitlab")) == (5, 7)
    assert state.holding() == {"old"}


async def test_a_cancellation_that_the_client_swallows_still_ends_the_caller(store, monkeypatch):
    started = asyncio.Event()

    async def swallow(*_):
        started.set()
        with contextlib.suppress(asyncio.CancelledError):
            await asyncio.sleep(60)

    monkeypatch.setattr(client, "_execute", swallow)
    call = asyncio.create_task(store.link.call("GET", "key"))
    await started.wait()
    call.cancel()
    await asyncio.wait([call])
    assert call.cancelled()


async def test_shards_that_another_process_announced_are_found(store):
    await store.link.call("SADD", store.keys.meta("shards"), 0, 1, 2, 3, 4)
    assert await store.find_shards() == range(5)
