import os

from relay.config.schema import Queue
from relay.store import marks
from relay.store.packs import Bodies, Entry


def claim(entry_id, fingerprints, received_ms=1_000_000):
    return marks.Claim(0, Entry(1, received_ms, 1, b"", id=entry_id), Bodies(b"8 bytes!", []), fingerprints)


def prints(count):
    return [os.urandom(16) for _ in range(count)]


async def test_a_router_s_second_try_keeps_the_events_that_it_marked(make_store):
    store, seen = make_store(), prints(1200)
    assert await marks.find_repeats(store, [claim("1-0", seen)]) == [set()]
    assert await marks.find_repeats(store, [claim("2-0", seen), claim("1-0", seen)]) == [set(seen), set()]


async def test_the_window_is_measured_between_the_two_receipts(make_store):
    store, seen = make_store(queue=Queue(dedup_window=60)), prints(1)
    claims = [claim("1-0", seen, 1_000), claim("2-0", seen, 61_000), claim("3-0", seen, 61_001)]
    assert await marks.find_repeats(store, claims) == [set(), set(seen), set()]


async def test_under_pressure_the_oldest_marks_go_and_the_memory_holds(make_store, redis_server):
    store, batches = make_store(queue=Queue(max_memory=4_000_000)), [prints(100) for _ in range(99)]
    for n, batch in enumerate(batches):
        await marks.find_repeats(store, [claim(f"{n}-0", batch)])
    used = sum(
        redis_server.client.memory_usage(key, samples=0) for key in redis_server.client.keys("*marks*")
    )
    assert 0 < used <= store.budget.marks
    again = [claim("900-0", batches[-1]), claim("901-0", batches[0])]
    assert await marks.find_repeats(store, again) == [set(batches[-1]), set()]
