import os

import pytest
from hypothesis import given
from hypothesis import strategies as st

from relay.config import Config, DestinationSettings
from relay.config.schema import Queue, Redis
from relay.spool import shares
from relay.store import Store
from relay.store.core import keys
from relay.store.core.counters import Counters, read_counters
from relay.store.core.memory_budget import Budget
from relay.store.core.packs import Entry
from relay.store.core.transaction import FullError
from relay.store.ledger.forecast import Backlog, seconds_until_full

MIB = 1024 * 1024
NAMES = [f"d{n}" for n in range(10)]
LANES = list(map(keys.outbox, NAMES))


def config(**sections):
    destinations = dict.fromkeys(NAMES, DestinationSettings(type="stdout"))
    return Config(
        sources={}, destinations=destinations, routes=(), queue=Queue(max_memory=30 * MIB), **sections
    )


@pytest.fixture
async def store(redis_server):
    store = Store(config(redis=Redis(url=redis_server.url)))
    yield store
    await store.close()


def entry(size):
    return Entry(1, 1, size, os.urandom(size))


async def fill(store, lane):
    with pytest.raises(FullError):
        for _ in range(1000):
            await store.admit(0, lane, [entry(100_000)])
    return (await read_counters(store)).get("bytes", lane)


async def test_an_outbox_borrows_nearly_all_and_a_lender_still_gets_its_share(store):
    share = store.budget.share(LANES[0])
    assert 8.5 * share < await fill(store, LANES[0]) <= 9 * share
    assert 0.9 * share < await fill(store, LANES[1]) <= share
    for lane in LANES[2:]:
        await fill(store, lane)
    assert (await read_counters(store)).get("queued") <= store.budget.ceiling


async def test_an_outsized_pack_needs_a_step_of_its_own_and_enters_two_outboxes_at_most(store):
    move, huge = store.move(0), entry(20 * MIB)
    for lane in LANES:
        move.add(lane, [huge], within=1)
    with pytest.raises(FullError) as refusal:
        await move.commit()
    assert len(refusal.value.lanes) == 10
    await store.admit(0, LANES[0], [huge])
    await store.admit(0, LANES[1], [huge])
    with pytest.raises(FullError):
        await store.admit(0, LANES[2], [huge])
    await store.admit(0, LANES[2], [entry(1000)])


@given(st.lists(st.tuples(st.sampled_from("abcd"), st.integers(1, 400)), max_size=40))
def test_spool_lanes_never_outgrow_their_space_together(appends):
    sizes = dict.fromkeys("abcd", 0)
    for lane, size in appends:
        if sizes[lane] + size <= shares.limit(lane, sizes, 1000):
            sizes[lane] += size
        assert sum(sizes.values()) <= 1000


def test_a_spool_lane_that_lent_is_first_in_line_for_what_the_borrower_frees():
    sizes = dict.fromkeys("abcd", 0)
    assert shares.limit("a", sizes, 1000) == 925
    sizes |= {"a": 750, "b": 125}
    assert shares.limit("a", sizes, 1000) < 750
    assert shares.limit("b", sizes, 1000) == 250


def test_the_time_left_is_the_room_left_over_the_rate_of_all_backlogs():
    budget, state = Budget(config()), Counters()
    state.merge({b"queued": b"1000", b"bytes:outbox:d0": b"1000"})
    backlogs = {"d0": Backlog(0, 10), "d1": Backlog(0, 0), "d2": Backlog(9000, 10), "d3": Backlog(50, 1)}
    rooms = [dict.fromkeys(NAMES, 2000)] * 2
    assert seconds_until_full(budget, state, backlogs, rooms) == {
        "d0": (budget.lendable - 1000 + 4000) / 1000,
        "d2": 4,
    }
    assert seconds_until_full(budget, state, backlogs, [{}]) == {}
