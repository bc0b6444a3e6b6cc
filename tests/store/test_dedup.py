import os

import pytest

from relay.config.schema import Queue
from relay.store.core import keys, packs
from relay.store.queues import dedup


def pack(received_ms=1_000_000):
    return packs.pack_bodies([packs.Body("gitlab", "", received_ms, b"{}")])


async def claim(store, fingerprints, entry=None, shard=0):
    await store.admit(shard, keys.INBOX, [entry or pack()])
    (stored,) = await store.page(shard, keys.INBOX, "-", "+", 1, backwards=True)
    return dedup.EntryFingerprints(shard, stored, packs.open_bodies(stored), fingerprints)


def prints(count):
    return [os.urandom(16) for _ in range(count)]


async def test_a_router_s_second_try_keeps_the_events_that_it_marked(make_store):
    store, seen = make_store(), prints(1200)
    first, second = await claim(store, seen), await claim(store, seen)
    assert await dedup.find_repeats(store, [first]) == [set()]
    assert await dedup.find_repeats(store, [second, first]) == [set(seen), set()]


async def test_the_spool_s_copy_of_a_pack_that_redis_had_after_all_is_a_repeat(make_store):
    store, seen, entry = make_store(), prints(3), pack()
    claims = [await claim(store, seen, entry) for _ in range(2)]
    assert await dedup.find_repeats(store, claims) == [set(), set(seen)]


@pytest.mark.parametrize(("shards", "shard_of_the_copy"), [(1, 0), (2, 0), (2, 1)])
async def test_the_spool_s_copy_is_kept_when_a_failover_took_the_first_from_under_the_router(
    make_store, redis_server, shards, shard_of_the_copy
):
    store, seen, entry = make_store(queue=Queue(shards=shards)), prints(100), pack()
    in_hand = await claim(store, seen, entry)
    redis_server.client.xdel(store.keys.of(0, keys.INBOX), in_hand.entry.id)
    await dedup.find_repeats(store, [in_hand])
    assert await dedup.find_repeats(store, [await claim(store, seen, entry, shard_of_the_copy)]) == [set()]


async def test_the_window_is_measured_between_the_two_receipts(make_store):
    store, seen = make_store(queue=Queue(dedup_window=60)), prints(1)
    claims = [await claim(store, seen, pack(received_ms)) for received_ms in (1_000, 61_000, 61_001)]
    assert await dedup.find_repeats(store, claims) == [set(), set(seen), set()]


async def test_under_pressure_the_oldest_marks_go_and_the_memory_holds(make_store, redis_server):
    store, batches = make_store(queue=Queue(max_memory=4_000_000)), [prints(100) for _ in range(99)]
    for batch in batches:
        await dedup.find_repeats(store, [await claim(store, batch)])
    client = redis_server.client
    assert (
        0 < sum(client.memory_usage(key, samples=0) for key in client.keys("*marks*")) <= store.budget.marks
    )
    again = [await claim(store, batches[-1]), await claim(store, batches[0])]
    assert await dedup.find_repeats(store, again) == [set(batches[-1]), set()]


async def test_variants_of_one_stem_are_different_events_and_each_has_its_repeats(make_store):
    store, (stem,) = make_store(), prints(1)
    first, second, third = (stem + bytes([n]) * 8 for n in (1, 2, 3))
    assert await dedup.find_repeats(store, [await claim(store, [first, second])]) == [set()]
    again = await claim(store, [third, second, first, stem])
    for _ in range(2):
        assert await dedup.find_repeats(store, [again]) == [{first, second}]
    assert await dedup.find_repeats(store, [await claim(store, [stem, third])]) == [{stem, third}]
