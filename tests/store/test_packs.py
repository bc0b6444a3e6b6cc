import itertools
import threading

import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from relay.events import Event
from relay.store.core import packs, receipts
from relay.store.core.receipts import ReceiptStatus

TIMES = st.integers(1, 2**45)
EVENTS = st.builds(Event, st.integers(0, 2**64 - 1), st.text(), st.text(), TIMES, st.binary(), st.booleans())
NAMES = st.lists(st.sampled_from("abc"), max_size=2).map(tuple)


@given(st.lists(st.builds(packs.Body, st.text(), st.text(), TIMES, st.binary()), min_size=1))
def test_bodies_come_out_of_a_pack_as_they_went_in(bodies):
    assert packs.open_bodies(packs.pack_bodies(bodies)).bodies == bodies


@given(st.lists(st.tuples(EVENTS, st.builds(packs.RoutingDecision, NAMES, NAMES, NAMES)), min_size=1))
def test_events_and_verdicts_come_out_of_a_pack_as_they_went_in(pairs):
    events, verdicts = map(list, zip(*pairs, strict=True))
    (entry,) = packs.with_verdicts(packs.pack_events(events), verdicts)
    assert (packs.open_events(entry), packs.open_verdicts(entry)) == (events, verdicts)
    assert (entry.count, entry.oldest_ms) == (len(events), min(event.received_ms for event in events))


@given(st.lists(EVENTS, min_size=1, max_size=3), st.data())
def test_a_changed_byte_never_gives_other_events(events, data):
    (entry,) = packs.pack_events(events)
    damaged = bytearray(entry.pack)
    damaged[data.draw(st.integers(0, len(damaged) - 1))] ^= data.draw(st.integers(1, 255))
    try:
        opened = packs.open_events(replace(entry, pack=bytes(damaged)))
    except packs.PackError:
        return
    assert opened == events


@given(st.lists(st.integers(0, 12)), st.integers(1, 5), st.integers(1, 20))
def test_a_cut_keeps_every_item_in_the_longest_stretches_that_fit(sizes, most_items, most_bytes):
    def fits(part):
        return len(part) <= most_items and sum(part) <= most_bytes

    parts = [sizes[part] for part in packs.cut(sizes, most_items, most_bytes)]
    assert [size for part in parts for size in part] == sizes
    assert all(len(part) == 1 or (part and fits(part)) for part in parts)
    assert not any(fits([*part, after[0]]) for part, after in itertools.pairwise(parts))


async def test_only_work_on_many_bytes_leaves_the_loop():
    assert await packs.work_on(packs.THREAD_BYTES, threading.get_ident) == threading.get_ident()
    assert await packs.work_on(packs.THREAD_BYTES + 1, threading.get_ident) != threading.get_ident()


@pytest.mark.parametrize(
    ("sizes", "counts"),
    [([], []), ([1] * 2001, [1000, 1000, 1]), ([600_000, 600_000, 5, 3_000_000], [1, 2, 1])],
)
def test_a_pack_is_bounded_in_events_and_bytes(sizes, counts):
    events = [Event(n, "s", "t", 1, b"x" * size) for n, size in enumerate(sizes)]
    entries = packs.pack_events(events)
    assert [entry.count for entry in entries] == counts
    assert [event for entry in entries for event in packs.open_events(entry)] == events


@given(st.sets(st.integers(65_500, 65_600)))
def test_receipts_name_exactly_the_events_that_were_settled(refs):
    written = dict(receipts.encode("out", refs, ReceiptStatus.DELIVERED))
    for ref in range(65_499, 65_602):
        fates = receipts.statuses(written.get(receipts.key_name("out", ref), b""), ref)
        assert fates == [ReceiptStatus.DELIVERED] * (ref in refs)


def test_refs_do_not_repeat_when_a_run_ends():
    refs = receipts.Refs()
    assert len({ref for _ in range(3) for ref in refs.take(50_000)}) == 150_000
