import os
import shutil

import pytest
from hypothesis import given
from hypothesis import strategies as st

from relay.config.schema import SpoolSettings as SpoolSettings
from relay.spool import Spool, SpoolError, records
from relay.store.core import keys
from relay.store.core.packs import Entry
from tests.faults.spool_faults import make_unreadable
from tests.store.conftest import config_with

ENTRIES = st.lists(
    st.builds(
        Entry, st.integers(0, 1000), st.integers(0, 2**45), st.integers(0, 2**30), st.binary(max_size=30)
    ),
    min_size=1,
    max_size=4,
)


def entry(size=10):
    return Entry(1, 1, size, os.urandom(size))


def segment_of(entries):
    """The bytes, and where each record starts and ends."""
    data, spans = b"", []
    for item in entries:
        start, data = len(data), data + records.encode(item, 1)
        spans.append(range(start, len(data)))
    return data, spans


def intact(data):
    pieces = list(records.read(data))
    assert b"".join(data[piece.start : piece.end] for piece in pieces) == data
    return [piece.entry for piece in pieces if piece.entry]


async def take_all(spool, lane=keys.INBOX):
    taken = []
    while pieces := await spool.peek(lane, 100):
        taken += [piece.entry for piece in pieces]
        await spool.advance(lane, len(pieces))
    return taken


@given(ENTRIES)
def test_a_segment_cut_at_any_byte_keeps_every_whole_record(entries):
    data, spans = segment_of(entries)
    for cut in range(len(data) + 1):
        assert intact(data[:cut]) == [
            item for item, span in zip(entries, spans, strict=True) if span.stop <= cut
        ]


@given(ENTRIES, st.integers(1, 255))
def test_a_changed_or_missing_byte_anywhere_costs_only_its_record(entries, flip):
    data, spans = segment_of(entries)
    for at in range(len(data)):
        others = [item for item, span in zip(entries, spans, strict=True) if at not in span]
        assert intact(data[:at] + bytes([data[at] ^ flip]) + data[at + 1 :]) == others
        survivors = intact(data[:at] + data[at + 1 :])
        assert all(item in survivors for item in others)


async def test_a_restart_goes_on_where_the_drain_stopped(tmp_path):
    config, entries = config_with(data_dir=tmp_path), [entry() for _ in range(5)]
    first = Spool(config)
    await first.append(keys.INBOX, entries)
    await first.peek(keys.INBOX, 1000)
    await first.advance(keys.INBOX, 2)
    await first.close()
    second = Spool(config)
    await second.adopt()
    assert (second.name, second.summary()[keys.INBOX].count) == (first.name, 3)
    assert await take_all(second) == entries[2:]
    assert not list(tmp_path.rglob("*.spool"))
    await second.close()


async def test_a_folder_is_adopted_only_once_its_process_has_let_go(tmp_path):
    config, lane = config_with(data_dir=tmp_path), keys.outbox("a.b")
    busy, other = Spool(config), Spool(config)
    await busy.append(lane, [kept := entry()])
    await other.adopt()
    assert other.waiting() == []
    await busy.close()
    await other.adopt()
    assert (await take_all(other, lane), other.predecessors) == ([kept], {busy.name})
    await other.close()


async def test_a_full_lane_leaves_the_others_their_share_and_recovers(tmp_path):
    spool, lane = (
        Spool(config_with(data_dir=tmp_path, spool=SpoolSettings(max_size=10_000))),
        keys.outbox("out"),
    )
    for _ in range(4):
        await spool.append(lane, [entry(1000)])
    with pytest.raises(SpoolError, match="outbox:out has used up its share"):
        await spool.append(lane, [entry(1000)])
    await spool.append(keys.INBOX, [entry(4000)])
    assert len(await take_all(spool, lane)) == 4
    await spool.append(lane, [entry(1000)])
    await spool.close()


async def test_an_append_is_synced_before_it_returns(tmp_path, monkeypatch):
    spool, synced = Spool(config_with(data_dir=tmp_path)), {}
    monkeypatch.setattr(os, "fsync", lambda fd: synced.update({os.fstat(fd).st_ino: os.fstat(fd).st_size}))
    await spool.append(keys.INBOX, [entry()])
    (segment,) = tmp_path.rglob("*.spool")
    assert synced[segment.stat().st_ino] == segment.stat().st_size
    assert segment.parent.stat().st_ino in synced
    await spool.close()


async def many_segments(spool, count):
    """One entry a segment, of which only the latest stay open."""
    entries = [entry(20_000) for _ in range(count)]
    for item in entries:
        await spool.append(keys.INBOX, [item])
        spool._lanes[keys.INBOX].seal()
    return entries


async def test_a_segment_that_turns_unreadable_waits_aside_and_stays_counted(tmp_path):
    spool = Spool(config_with(data_dir=tmp_path))
    entries = await many_segments(spool, 20)
    (first,) = [path for path in tmp_path.rglob("*.spool") if entries[0].pack in path.read_bytes()]
    mend = make_unreadable(first)
    assert await take_all(spool) == entries[1:]
    assert not await spool.adopt()
    assert (spool.summary()[keys.INBOX].count, spool.lost()) == (1, {keys.INBOX: 0})
    mend()
    await spool.adopt()
    assert await take_all(spool) == entries[:1]
    assert await spool.adopt()
    await spool.close()


async def test_records_that_are_cut_off_or_overwritten_are_counted_as_lost(tmp_path):
    spool, entries = Spool(config_with(data_dir=tmp_path)), [entry(100) for _ in range(5)]
    await spool.append(keys.INBOX, entries)
    (segment,) = tmp_path.rglob("*.spool")
    with segment.open("r+b") as file:
        file.truncate(segment.stat().st_size * 3 // 5)
        file.write(b"junk")
    await spool.append(keys.INBOX, [last := entry()])
    assert await take_all(spool) == [*entries[1:3], last]
    assert (spool.lost(), spool.summary()) == ({keys.INBOX: 3}, {})
    await spool.close()


async def test_a_deletion_in_the_middle_of_an_append_is_not_taken_for_success(tmp_path, monkeypatch):
    spool, entries, fsync = Spool(config_with(data_dir=tmp_path)), [entry(), entry()], os.fsync
    await spool.append(keys.INBOX, entries[:1])

    def delete_once(_):
        monkeypatch.setattr(os, "fsync", fsync)
        shutil.rmtree(tmp_path / "spool")

    monkeypatch.setattr(os, "fsync", delete_once)
    await spool.append(keys.INBOX, entries[1:])
    on_disk = [item for path in tmp_path.rglob("*.spool") for item in intact(path.read_bytes())]
    assert sorted(item.pack for item in on_disk) == sorted(item.pack for item in entries)
    await spool.close()


async def test_a_deleted_lock_lets_nobody_in_and_a_folder_that_was_taken_is_left(tmp_path):
    config = config_with(data_dir=tmp_path)
    first = Spool(config)
    await first.append(keys.INBOX, [kept := entry()])
    (first.folder / "lock").unlink()
    second = Spool(config)
    await second.adopt()
    assert (second.folder != first.folder, second.waiting()) == (True, [])
    await second.close()
    shutil.rmtree(tmp_path / "spool")
    third = Spool(config)
    await first.adopt()
    await third.adopt()
    assert (third.folder != first.folder, third.waiting()) == (True, [])
    assert await take_all(first) == [kept]
    await first.close()
    await third.close()


async def test_a_peek_reads_no_more_than_it_was_asked_for(tmp_path, monkeypatch):
    spool, read, pread = Spool(config_with(data_dir=tmp_path)), [], os.pread
    await spool.append(keys.INBOX, [entry(1000), entry(1000), large := entry(1_000_000)])
    monkeypatch.setattr(os, "pread", lambda fd, size, at: read.append(size) or pread(fd, size, at))
    assert len(await spool.peek(keys.INBOX, 10_000)) == 2
    assert sum(read) < 11_000
    await spool.advance(keys.INBOX, 2)
    assert await take_all(spool) == [large]
    await spool.close()


async def test_a_purge_mark_outlives_a_restart_and_covers_only_what_came_before_it(tmp_path):
    config, lane = config_with(data_dir=tmp_path), keys.outbox("out")
    spool = Spool(config)

    def mark(value):
        async def read(lanes):
            return dict.fromkeys(lanes, value)

        return read

    await spool.append(lane, [entry(), entry()])
    await spool.stamp(mark(5))
    await spool.append(lane, [entry()])
    await spool.close()
    spool = Spool(config)
    await spool.adopt()
    await spool.stamp(mark(6))
    assert len(await spool.peek(lane, 1000)) == 3
    assert [await spool.purged(lane, value) for value in (0, 5, 6)] == [0, 0, 2]
    await spool.close()
