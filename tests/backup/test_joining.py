"""How the parts of a backup are joined with what a stopped relay has."""

import asyncio
import contextlib
import os
import shutil

import pytest
import redis

from relay.backup import BackupError, create, restore_plan, session, staging
from relay.backup.file import Backup
from relay.backup.spool_files import Pinned
from relay.config.load import Needs
from relay.events.times import now_ms
from relay.process.load_config import load_config
from relay.spool import Spool
from relay.store import seals
from relay.store.core import keys, packs, processes
from relay.store.core.counters import read_counters
from relay.store.gitlab import seen_events
from relay.store.gitlab.origins import Origin
from relay.store.queues import maintenance
from tests.backup.files import backup_of, packed, value
from tests.harness.commands import run
from tests.harness.events import event, events
from tests.harness.relay import to_http
from tests.seal.chains import chain_of, deliver, extend
from tests.seal.vaults import Vault


@pytest.fixture
async def opened(make_relay):
    relay = make_relay(start=False, destinations={"siem": {"type": "stdout"}}, queue={"max_memory": "1MiB"})
    async with session.opened(load_config(relay.path, Needs.NOTHING).config, writes=True) as opened:
        yield opened


async def restore(opened, path, *records, **head):
    if records:
        path.write_bytes(backup_of(*records, **head))
    with contextlib.closing(Backup(path)) as backup:
        plan = await restore_plan.make_plan(opened, backup)
        await staging.restore(opened.store, plan)
    return plan


async def take(opened, path):
    return await create.take(opened, path, lambda _: contextlib.nullcontext(), replace=False)


def entry(lane, entry_id, items):
    return ["entry", *packed(items), b"", 0, lane, entry_id]


async def test_entries_keep_their_ids_and_order_even_where_the_times_overlap(opened, tmp_path):
    store, lane, now = opened.store, keys.outbox("siem"), now_ms()
    await store.admit(0, lane, [packs.Entry(*packed(events(2)))])
    (own,) = await store.page(0, lane, "-", "+", 10)
    older, newer = entry(lane, f"{now - 5000}-0", events(1)), entry(lane, f"{now + 5000}-0", events(3))
    await store.link.call("XADD", "relay:restoring:0", "1-1", "left", "over")
    await restore(opened, tmp_path / "b", older, newer)
    found = await store.page(0, lane, "-", "+", 10)
    assert [one.count for one in found] == [1, 2, 3]
    assert [one.id for one in found[:2]] == [older[-1], own.id]
    state = await read_counters(store)
    assert (state.get("events", lane), state.get("bytes", lane)) == (6, sum(one.cost for one in found))
    assert not await store.link.ask("", "KEYS", "*restoring*")


async def test_the_oldest_history_gives_way_and_is_not_taken_for_whole(opened, tmp_path):
    start = now_ms() - 5000
    noisy = [entry("history", f"{start + n}-0", [event(note=os.urandom(100_000).hex())]) for n in range(12)]
    plan = await restore(opened, tmp_path / "b", *noisy)
    kept = await opened.store.page(0, "history", "-", "+", 20)
    assert 0.5 < plan.history_share < 1 and 6 <= len(kept) < 12
    assert [one.id for one in kept] == [one[-1] for one in noisy[-len(kept) :]]
    assert await maintenance.history_whole_since_ms(opened.store) > noisy[-len(kept) - 1][2]


async def test_counters_add_up_but_a_purge_in_the_backup_purges_nothing_here(opened, tmp_path):
    own = {"delivered:siem": 5, "last_ms:gitlab": 20, "skipped_from_ms:siem": 20}
    for field, number in own.items():
        await opened.store.link.call("HSET", opened.store.keys.of(0, "state"), field, number)
    saved = {"delivered:siem": 2, "last_ms:gitlab": 10, "skipped_from_ms:siem": 10, "purges:siem": 1}
    await restore(opened, tmp_path / "b", value(0, "state", "hash", **saved))
    state = await read_counters(opened.store)
    assert [state.get(field) for field in saved] == [7, 20, 10, 0]


async def test_a_later_release_s_counter_is_restored_only_where_the_relay_has_none(opened, tmp_path):
    await opened.store.link.call("HSET", opened.store.keys.state(0), "later", 5, "later_text", "words")
    saved = {"later": 7, "later_ms": 9, "keep_receipts_ms": 9}
    await restore(opened, tmp_path / "b", value(0, "state", "hash", **saved))
    state = await read_counters(opened.store)
    assert [state.get(field) for field in saved] == [5, 9, 0]
    await take(opened, tmp_path / "again")


async def test_refusals_add_up_and_keep_their_latest_time(opened, tmp_path):
    await processes.count_refused(opened.store, "token", 2, 20)
    await restore(opened, tmp_path / "b", value(-1, "refused", "hash", token=3, **{"last_ms:token": 10}))
    assert await processes.refused(opened.store) == {"token": (5, 20)}


@pytest.mark.parametrize(("own", "head"), [(3, b"saved"), (9, b"own")])
async def test_the_later_head_of_a_seal_stands(opened, tmp_path, own, head):
    key = opened.store.keys.meta("seal:ab")
    await opened.store.link.call("HSET", key, "number", own, "head", "own")
    await restore(opened, tmp_path / "b", value(-1, "seal:ab", "hash", number=5, head="saved"))
    assert await opened.store.link.call("HGET", key, "head") == head


@pytest.mark.parametrize(("archive_lost", "digests_since"), [(True, 2), (True, 4), (False, 2)])
async def test_a_new_chain_that_has_caught_up_does_not_hide_a_lost_archive(
    opened, tmp_path, archive_lost, digests_since
):
    vault, store = Vault(tmp_path), opened.store
    old = chain_of(vault, store)
    for _ in range(2):
        await deliver(vault, store)
        await extend(old)
    await take(opened, tmp_path / "b")
    await store.link.call("FLUSHALL")
    if archive_lost:
        shutil.rmtree(vault.path)
    new = chain_of(vault, store)
    for _ in range(digests_since):
        await deliver(vault, store)
        await extend(new)
    await restore(opened, tmp_path / "b")
    for chain in (new, chain_of(vault, store)):
        await extend(chain)
        assert (chain.loss and chain.loss.head) == (old.head if archive_lost else None)


async def test_a_destination_that_is_not_sealed_here_shows_no_seal(opened, tmp_path):
    await seals.SharedSeal(opened.store, "somewhere").enrol("siem")
    await take(opened, tmp_path / "b")
    await seals.withdraw(opened.store, "siem")
    await restore(opened, tmp_path / "b")
    assert await seals.states(opened.store, ["siem"]) == {}


def test_a_restore_names_the_time_that_polling_will_not_read(make_relay, tmp_path):
    relay = make_relay(start=False, destinations={"siem": {"type": "stdout"}})

    def said(number, first_ms, read_ms):
        mark = value(0, "polling:gitlab", "hash", watermark=f'{{"first_ms":{first_ms},"read_ms":{read_ms}}}')
        (tmp_path / "b").write_bytes(backup_of(mark, id=f"{number:016}"))
        return run(relay, "restore", tmp_path / "b", "--yes").stdout

    assert "backfill" not in said(1, 60_000, 90_000)  # The relay has not polled, so it goes on from there.
    assert "`relay backfill --source gitlab --since 1970-01-01T00:00:30.000Z`" in said(2, 1000, 30_000)
    assert "backfill" not in said(3, 1000, 70_000)


async def test_a_fetched_event_that_was_being_routed_is_not_its_own_repeat(opened, tmp_path):
    store, copies = opened.store, [seen_events.Copy(seen_events.name_of("7", 32))]

    async def claim():
        last = (await store.page(0, keys.INBOX, "-", "+", 1, backwards=True))[0]
        return await seen_events.claim(store, 0, last, "gitlab", Origin.FETCHED, copies)

    await store.admit(0, keys.INBOX, [packs.Entry(*packed(events(1)))])
    await claim()
    await take(opened, tmp_path / "b")
    await store.link.call("DEL", *await store.link.ask("", "KEYS", "*"))
    await store.admit(0, keys.INBOX, [packs.Entry(*packed(events(50)))])  # So the backup's gets a new id.
    await restore(opened, tmp_path / "b")
    assert (await claim()).repeats == []


async def test_a_purged_backlog_that_is_still_in_the_spool_is_not_saved(opened, tmp_path):
    async def marks(lanes):
        return dict.fromkeys(lanes, 0)

    spool, lane = Spool(opened.store.config), keys.outbox("siem")
    await spool.append(lane, [packs.Entry(*packed(events(4)))])
    await spool.stamp(marks)
    await opened.store.link.call("HSET", opened.store.keys.of(0, "state"), "purges:siem", 1)
    await spool.append(lane, [packs.Entry(*packed(events(1)))])
    await spool.close()
    contents = (await take(opened, tmp_path / "b")).contents
    assert (contents.backlog, contents.states[0]["purged:siem"]) == ({"siem": 1}, 4)


async def test_a_pack_that_leaves_the_spool_around_the_moment_is_saved_once(opened, tmp_path, monkeypatch):
    """The first leaves in a pause that ends too early, and the second once the snapshot has begun."""
    spool, lane = Spool(opened.store.config), keys.outbox("siem")
    await spool.append(lane, [packs.Entry(*packed(events(4)))])
    await spool.close()
    (first,) = spool.folder.glob("*/*.spool")
    second = shutil.copy(first, first.with_name("1-a.0.spool"))
    pin, server = Pinned.pin, redis.Redis(unix_socket_path=opened.socket_path)

    def drain_then_pin(pinned):
        if first.exists():
            server.client_unpause()
            server.xadd(opened.store.keys.of(0, lane), {"n": 4, "t": 1, "b": 1, "c": 1, "p": "x", "v": ""})
            first.unlink()
        pin(pinned)

    def drain_the_second(_):
        second.unlink()
        return contextlib.nullcontext()

    monkeypatch.setattr(Pinned, "pin", drain_then_pin)
    with server:
        contents = (await create.take(opened, tmp_path / "b", drain_the_second, replace=False)).contents
    assert (contents.stored[lane], contents.spooled[lane]) == (4, 4)


async def test_a_key_of_another_type_restores_nothing(opened, tmp_path):
    await opened.store.link.call("SADD", opened.store.keys.meta("paused"), "siem")
    records = ["spooled", *packed(events(1)), "inbox"], value(-1, "paused", "hash", siem=1)
    with pytest.raises(BackupError, match="nothing was restored"):
        await restore(opened, tmp_path / "b", entry("dead:siem", "1-1", events(1)), *records)
    assert len(await opened.store.link.ask("", "KEYS", "*")) == 1
    assert not list(opened.store.config.data_dir.glob("spool/*"))


async def test_a_second_command_is_told_to_wait(opened, monkeypatch):
    monkeypatch.setattr(session, "_LOCK_SECONDS", 0)
    with pytest.raises(BackupError, match="another backup or restore"):
        async with session.opened(opened.store.config, writes=True):
            pass


async def test_the_lock_names_no_earlier_server_while_a_command_checks_the_log(make_relay, monkeypatch):
    """A relay that starts then would kill whatever has that process id by now."""
    relay, named = make_relay(start=False, destinations={"siem": {"type": "stdout"}}), []
    (lock := relay.data_dir / "redis/server.lock").parent.mkdir(parents=True)
    lock.write_text("99999999")
    monkeypatch.setattr(session.Repair, "prepare", lambda _: named.append(lock.read_text()))
    async with session.opened(load_config(relay.path, Needs.NOTHING).config, writes=True):
        assert named == [""] and relay.embedded_pid


def test_a_relay_starts_although_a_command_has_its_own_server_there(make_relay, receiver):
    relay = make_relay(start=False, destinations={"siem": to_http(receiver)})

    async def work():
        async with session.opened(load_config(relay.path, Needs.NOTHING).config, writes=True) as opened:
            relay.start().send(event())
            await read_counters(opened.store)

    with pytest.raises(BackupError, match="the relay was started meanwhile"):
        asyncio.run(work())
    assert len(receiver.wait_for(1)) == 1
