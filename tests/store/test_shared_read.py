import asyncio
import contextlib
from collections import Counter

import pytest

from relay.config.schema import Queue, Redis
from relay.store import StoreError
from relay.store.core import connections, keys, packs
from relay.store.queues.consumer import StreamConsumer
from tests.harness.events import events
from tests.harness.stage import stored


async def eventually(condition):
    async with asyncio.timeout(30):
        while not condition():
            await asyncio.sleep(0.01)


class Lane:
    """A consumer that works as an engine does, and keeps what it takes."""

    def __init__(self, store, name, idle):
        self.reader, self.stop = StreamConsumer(store, 0, keys.outbox(name), "me"), asyncio.Event()
        self.taken, self.takes, self._on_idle = [], 0, lambda: idle.update([name]) or True
        self.task = asyncio.create_task(self._work())

    async def _work(self):
        while not self.stop.is_set():
            self.takes += 1
            with contextlib.suppress(StoreError):
                taken = await self.reader.take(10, 10**6)
                self.taken += taken or await self.reader.wait(self.stop, while_idle=self._on_idle)

    async def close(self):
        self.stop.set()
        await self.task


@contextlib.asynccontextmanager
async def resting(store, count):
    idle = Counter()
    lanes = [Lane(store, f"out{n}", idle) for n in range(count)]
    try:
        await eventually(lambda: len(idle) == count and min(idle.values()) > 1)
        yield lanes
    finally:
        await asyncio.gather(*(lane.close() for lane in lanes))


@pytest.fixture
def store(make_store):
    return make_store(queue=Queue(lease=0.6))


def entries():
    return packs.pack_events(stored(events(1)))


async def test_empty_lanes_share_one_read_and_each_gets_its_own_entries(store, redis_server, monkeypatch):
    def clients():
        store.link.close_unused()
        info = redis_server.client.info("clients")
        return info["blocked_clients"], info["connected_clients"] < 10

    monkeypatch.setattr(connections, "_UNUSED_SECONDS", 0.2)
    async with resting(store, 40) as lanes:
        await eventually(lambda: clients() == (1, True))
        assert {lane.takes for lane in lanes} == {1}
        for n in (3, 30):
            await store.admit(0, lanes[n].reader.lane, entries())
        await eventually(lambda: lanes[3].taken and lanes[30].taken)
        assert [n for n, lane in enumerate(lanes) if lane.takes > 1 or lane.taken] == [3, 30]


async def test_a_resting_lane_takes_over_from_a_dead_worker_and_forgets_it(store, redis_server):
    stream, client = store.keys.of(0, keys.outbox("out1")), redis_server.client
    async with resting(store, 3) as lanes:
        with client.pipeline() as at_once:
            at_once.xadd(stream, {"n": 1}).xreadgroup(keys.GROUP, "dead", {stream: ">"}).execute()
        await eventually(lambda: lanes[1].taken)
        assert lanes[1].reader.was_left_behind(lanes[1].taken[0])
        await eventually(lambda: len(client.xinfo_consumers(stream, keys.GROUP)) == 1)


async def test_what_the_read_takes_for_a_lane_that_has_stopped_is_free_at_once(make_store):
    store, stops = make_store(), [asyncio.Event(), asyncio.Event()]
    readers = [StreamConsumer(store, 0, keys.outbox(name), "me") for name in ("stays", "stops")]
    for reader in readers:
        await reader.take(10, 10**6)
    stays, leaves = (
        asyncio.create_task(reader.wait(stop, while_idle=lambda: True))
        for reader, stop in zip(readers, stops, strict=True)
    )
    async with asyncio.timeout(20):  # Less than a lease.
        while not (await store.link.ask("", "INFO", "clients"))["blocked_clients"]:
            pass
        stops[1].set()
        assert await leaves == []
        await store.admit(0, readers[1].lane, entries())
        other = StreamConsumer(store, 0, readers[1].lane, "other")
        while not await other.take(10, 10**6):
            await asyncio.sleep(0.01)
        await store.admit(0, readers[0].lane, entries())
        assert len(await stays or await readers[0].take(10, 10**6)) == 1


async def test_a_deleted_stream_holds_up_no_other_lane(store, redis_server):
    async with resting(store, 3) as lanes:
        redis_server.client.delete(store.keys.of(0, lanes[0].reader.lane))
        for lane in lanes:
            await store.admit(0, lane.reader.lane, entries())
        await eventually(lambda: all(lane.taken for lane in lanes))


@pytest.mark.long
async def test_on_a_cluster_resting_lanes_keep_few_connections_and_follow_their_slot(
    make_store, cluster, monkeypatch
):
    def are_few():
        store.link.close_unused()
        return sum(server.client.info("clients")["connected_clients"] for server in cluster.servers) < 15

    monkeypatch.setattr(connections, "_UNUSED_SECONDS", 3)
    store = make_store(redis=Redis(url=cluster.url), queue=Queue(lease=0.2))
    async with resting(store, 30) as lanes:
        await eventually(are_few)
        await asyncio.to_thread(cluster.move_slot, store.keys.state(0))
        for lane in lanes:
            await store.admit(0, lane.reader.lane, entries())
        await eventually(lambda: all(lane.taken for lane in lanes))
