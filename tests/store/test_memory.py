import os

import pytest

from relay.config.schema import Queue
from relay.events import Event
from relay.events.times import now_ms
from relay.store.core import keys, packs
from relay.store.core.counters import read_counters
from relay.store.core.transaction import FullError
from relay.store.queues import maintenance, steps
from relay.store.queues.consumer import StreamConsumer

OUTBOX = keys.outbox("out")


def pack(ref=1, size=10_000):
    return packs.pack_events([Event(ref, "s", "t", now_ms(), os.urandom(size))])


async def add_history(store, entries, lane=keys.HISTORY):
    move = store.move(0)
    move.add(lane, packs.with_verdicts(entries, [packs.RoutingDecision(("r",), ("out",))] * len(entries)))
    await move.commit()


async def test_the_history_gives_way_and_undelivered_events_never_do(make_store, redis_server):
    store = make_store(queue=Queue(max_memory=1_000_000))
    for _ in range(100):
        await add_history(store, pack())
    before, admitted = (await read_counters(store)).get("events", keys.HISTORY), 0
    with pytest.raises(FullError):
        while admitted < 100:
            await store.admit(0, OUTBOX, pack())
            admitted += 1
    state = await read_counters(store)
    assert 30 < admitted == state.get("events", OUTBOX) == redis_server.client.xlen(store.keys.of(0, OUTBOX))
    assert 0 < state.get("events", keys.HISTORY) < before < 100
    assert (
        sum(redis_server.client.memory_usage(key, samples=0) for key in redis_server.client.scan_iter())
        < 1_000_000
    )


async def test_a_step_that_is_tried_twice_happens_once(make_store):
    store = make_store()
    await store.admit(0, OUTBOX, pack())
    entries = await StreamConsumer(store, 0, OUTBOX, "me").take(10, 10**6)
    settled = steps.Settled(dead=[packs.DeadLetter(packs.open_events(entries[0])[0], 1, "why", "")])
    assert [await steps.commit_settled(store, 0, "out", entries, settled) for _ in range(2)] == [True, False]
    state = await read_counters(store)
    assert (state.get("events", OUTBOX), state.get("events", keys.dead("out"))) == (0, 1)


async def test_an_entry_that_reuses_the_id_of_one_lost_in_a_failover_is_not_settled_in_its_place(
    make_store, redis_server
):
    store, client = make_store(), redis_server.client
    await store.admit(0, OUTBOX, pack(1))
    (lost,) = await StreamConsumer(store, 0, OUTBOX, "me").take(10, 10**6)
    ((_, fields),) = client.xrange(stream := store.keys.of(0, OUTBOX))
    client.delete(stream)
    client.xadd(stream, fields | {b"p": pack(2)[0].pack}, id=lost.id)
    assert not await steps.commit_settled(store, 0, "out", [lost], steps.Settled(packs.open_events(lost)))
    assert client.xlen(stream) == 1


async def test_small_history_packs_are_merged_without_a_change(make_store, monkeypatch):
    store = make_store()
    entries = [entry for ref in range(260) for entry in pack(ref, 10)]
    await add_history(store, entries, keys.RECENT)
    monkeypatch.setattr(maintenance, "now_ms", lambda: now_ms() + 5000)
    assert await maintenance.merge_recent(store, 0)
    (merged,) = await store.page(0, keys.HISTORY, "-", "+", 10)
    assert packs.open_events(merged) == [packs.open_events(entry)[0] for entry in entries]
    assert set(packs.open_verdicts(merged)) == {packs.RoutingDecision(("r",), ("out",))}
    assert (await read_counters(store)).get("events", keys.HISTORY) == 260


async def test_once_the_history_has_expired_only_the_counters_are_left(make_store, redis_server):
    store = make_store(queue=Queue(history=0))
    await add_history(store, pack())
    await store.admit(0, OUTBOX, pack())
    entries = await StreamConsumer(store, 0, OUTBOX, "me").take(10, 10**6)
    await steps.commit_settled(store, 0, "out", entries, steps.Settled(packs.open_events(entries[0])))
    assert redis_server.client.keys("*receipts*")
    for _ in range(100):
        await maintenance.Maintenance(store).once()
        if not redis_server.client.keys("*receipts*"):
            break
    state = await read_counters(store)
    assert (state.get("bytes", keys.HISTORY), state.get("queued"), state.get("delivered", "out")) == (0, 0, 1)
    assert not redis_server.client.keys("*receipts*")
