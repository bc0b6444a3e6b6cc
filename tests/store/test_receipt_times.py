import struct

from hypothesis import given, settings
from hypothesis import strategies as st

from relay.events import Event
from relay.store.core import keys, receipts
from relay.store.core.counters import read_counters
from relay.store.core.packs import pack_events
from relay.store.core.receipts import Receipt, ReceiptStatus
from relay.store.queues import receipt_lookup, steps
from relay.store.queues.consumer import StreamConsumer

RUN = 0x1234567890AB0000
AT_MS = 1_772_600_767_089


def written(numbers, fate, at_ms):
    return b"".join(data for _, data in receipts.encode("a", [RUN + n for n in numbers], fate, at_ms))


def as_the_first_release_reads(data, number):
    return [
        ReceiptStatus(fate)
        for first, last, fate in struct.iter_unpack(">HHB", data)
        if first <= number <= last
    ]


NUMBERS = (0, 1, 2, 4, 0x7FFF, 0x8000, 0x8672, 0xFFFE, 0xFFFF)
WRITES = st.tuples(
    st.sets(st.sampled_from(NUMBERS)), st.sampled_from(ReceiptStatus), st.none() | st.integers(1, 2**45 - 1)
)


@settings(deadline=None, max_examples=60)
@given(st.lists(WRITES, max_size=6))
def test_both_releases_read_a_string_that_both_have_written_and_no_time_is_borrowed(writes):
    data = b"".join(written(*write) for write in writes)
    found = receipts.read(data, [RUN + number for number in NUMBERS])
    for number in NUMBERS:
        expected = [Receipt(fate, at_ms) for numbers, fate, at_ms in writes if number in numbers]
        assert found.get(RUN + number, []) == expected
        assert as_the_first_release_reads(data, number) == [receipt.fate for receipt in expected]


def test_a_time_takes_ten_bytes_for_a_write_of_any_size():
    assert written([1], ReceiptStatus.DELIVERED, AT_MS).hex() == "8672000000ee7a327101" + "0001000101"
    most = written(range(0, 0x10000, 2), ReceiptStatus.DELIVERED, AT_MS) + written(
        [1], ReceiptStatus.DEAD, None
    )
    assert len(most) == 10 + 5 * 0x8000 + 5
    assert receipts.read(most, [RUN + 0xFFFE, RUN + 1]) == {
        RUN + 0xFFFE: [Receipt(ReceiptStatus.DELIVERED, AT_MS)],
        RUN + 1: [Receipt(ReceiptStatus.DEAD, None)],
    }


async def test_a_receipt_has_the_time_of_the_answer_and_counts_as_history(
    make_store, redis_server, monkeypatch
):
    store, lane = make_store(), keys.outbox("out")
    events = [Event(RUN + n, "gitlab", "type", AT_MS, b"{}") for n in range(4)]
    await store.admit(0, lane, pack_events(events))
    entries, settled = await StreamConsumer(store, 0, lane, "me").take(10, 10**6), steps.Settled()
    for event, later_ms in zip(events, (0, 999, 1000, 60_000), strict=True):
        monkeypatch.setattr(steps, "now_ms", lambda later_ms=later_ms: AT_MS + later_ms)
        settled.deliver([event])
    await steps.commit_settled(store, 0, "out", entries, settled)
    found = await receipt_lookup.read_receipts(store, "out", [event.ref for event in events])
    assert [shards[0][0].at_ms - AT_MS for shards in found.values()] == [999, 999, 1000, 60_000]
    assert redis_server.client.strlen(store.keys.of(0, receipts.key_name("out", RUN))) == 45
    assert (await read_counters(store)).get("bytes", keys.HISTORY) == 45 + receipts.KEY_OVERHEAD_BYTES
