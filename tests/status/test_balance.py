import os
import shutil
import time

import pytest

from relay.store.core import keys, packs
from relay.store.core.counters import read_counters
from relay.store.core.receipts import ReceiptStatus
from relay.store.ledger import recount
from relay.store.queues import steps
from tests.faults.ledger import spool_files
from tests.harness.commands import fates, rejects_poison, run, status, wait_for
from tests.harness.events import event, events, ids
from tests.harness.relay import to_http
from tests.harness.stage import entries_of, route, stored
from tests.harness.waiting import until
from tests.status.reading import (
    NAMES,
    STATE,
    books,
    follow_advice,
    problems,
    wait_for_books,
    wait_for_problem,
    wait_until_well,
)

SMALL = {"max_memory": "256KiB", "lease": "1s"}
OUTBOX = keys.outbox("siem")


def heavy(count, **fields):
    return [event(noise=os.urandom(1500).hex(), **fields) for _ in range(count)]


def send_in_packs(relay, items):
    relay.send(*(items[n : n + 10] for n in range(0, len(items), 10)))


def test_every_operation_keeps_the_balance_and_a_changed_counter_breaks_it(
    make_relay, make_receiver, redis_server
):
    siem = make_receiver(rejects_poison)
    relay = make_relay(
        redis={"url": redis_server.url},
        destinations={"siem": to_http(siem)},
        routes=[{"unless": {"id": 0}, "to": ["siem"]}],
    )
    good, bad = events(5), events(3, note="poison")
    relay.send(good, good[0], [bad[0], bad[0]], bad[1:], event(0))
    wait_for_books(relay, queued=8, delivered=5, dead=3)
    source = {"received": 11, "repeated": 2, "unrouted": 1, "routed": 8, "remainder": 0}
    until(lambda: status(relay)["balance"]["sources"]["gitlab"]["unrouted"], "the last request")
    assert status(relay)["balance"]["sources"] == {"gitlab": source}
    run(relay, "dead", "purge", "--yes", f"--match=id={bad[0]['id']}")
    siem.answer = 200
    run(relay, "dead", "redrive")
    run(relay, "replay", "--to", "siem", "--since", "1h")
    wait_for_books(relay, queued=16, delivered=15, purged=1, copies=0, carried=0)
    wait_until_well(relay)
    assert "REMAINDER" in run(relay, "status").stdout

    redis_server.client.hincrby(STATE, "delivered:siem", -4)
    redis_server.client.hincrby(STATE, "routed:gitlab", 1)
    assert "failing: The balance of the source gitlab has a remainder: 1 event too many" in problems(relay)
    problem = wait_for_problem(relay, "The balance of siem has a remainder: 4 events unaccounted for")
    assert relay.metric("relay_balance_remainder") == 5
    assert "pass --yes" in run(relay, "write-off", "balance", exits=1).stderr
    follow_advice(relay, problem, "write-off", "--yes", "--reason", "a test")
    assert (status(relay)["state"], books(relay)["lost"]) == ("ok", 4)
    assert "4 at siem (a test)" in run(relay, "write-off").stdout


@pytest.mark.long
def test_what_is_deleted_from_any_stream_is_recounted_and_frees_its_room(make_stage, receiver, redis_server):
    stage, client = make_stage(queue=SMALL, destinations={"siem": to_http(receiver)}), redis_server.client
    stage.kill(heavy(40))
    relay = stage.relay.start()
    wait_for_books(relay, dead=40)
    wait_for_problem(relay, "its dead letters have used up their share")
    client.delete(NAMES.of(0, keys.dead("siem")), NAMES.of(0, keys.HISTORY), NAMES.of(0, keys.RECENT))
    relay.send(event())
    wait_for_books(relay, delivered=1, dead=0, lost=40)

    run(relay, "pause", "siem")
    for waiting in (3, 6, 9):
        relay.send(events(3))
        wait_for(relay, "siem", backlog=waiting)
    client.xdel(NAMES.of(0, OUTBOX), client.xrange(NAMES.of(0, OUTBOX))[1][0])
    wait_for_books(relay, waiting=6, lost=43)
    assert status(relay)["history"]["events"] == 10
    run(relay, "resume", "siem")
    problem = wait_for_problem(relay, "Something else has deleted 43 events")
    follow_advice(relay, problem, "write-off", "--yes")
    wait_until_well(relay)
    assert wait_for_books(relay, delivered=7)["queued"] == 50
    assert status(relay)["memory"]["queued"] == 0


def test_a_long_stream_is_recounted_in_stretches_while_it_changes(stage, redis_server):
    async def recount_it(store):
        for _ in range(25):
            move = store.move(0)
            move.add(OUTBOX, packs.pack_events(stored(events(2))) * 100)
            move.count("routed_to:siem", 200)
            await move.commit()
        entries = await entries_of(store, OUTBOX)
        redis_server.client.xdel(NAMES.of(0, OUTBOX), entries[1500].id)
        assert [doubt.lane for doubt in await recount.mismatches(store, 0, await read_counters(store))] == [
            OUTBOX
        ]
        stretches = 1
        while not await recount.count_on(store, 0, OUTBOX):
            both_sides = [entries[stretches], entries[-stretches]]
            delivered = [one for entry in both_sides for one in packs.open_events(entry)]
            await steps.commit_settled(store, 0, "siem", both_sides, steps.Settled(delivered))
            await route(store, stored(events(1)), to=["siem"])
            stretches += 1
        return stretches

    assert stage.do(recount_it) == 3
    assert status(stage)["balance"]["recounting"] == []
    wait_for_books(stage, queued=5002, delivered=8, lost=2, waiting=4992)


def test_a_step_that_finds_only_some_of_its_entries_counts_the_others_as_copies(stage):
    first, second = stage.route(events(2), to=["siem"]), stage.route(events(3), to=["siem"])

    async def settle_twice(store):
        entries = await entries_of(store, OUTBOX)
        await steps.commit_settled(store, 0, "siem", entries[:1], steps.Settled(first))
        await steps.commit_settled(store, 0, "siem", entries, steps.Settled(first + second))

    stage.do(settle_twice)
    wait_for_books(stage, routed=5, copies=2, delivered=7)


@pytest.fixture
def spooling(make_relay, make_receiver, redis_server):
    """A stopped relay with 300 events for a destination that is down, most of them in its spool."""
    siem = make_receiver(503)
    relay = make_relay(redis={"url": redis_server.url}, queue=SMALL, destinations={"siem": to_http(siem)})
    relay.items, relay.siem = heavy(300), siem
    send_in_packs(relay, relay.items)
    until(lambda: status(relay)["sources"]["gitlab"]["routed"] == 300)
    relay.stop()
    assert wait_for(relay, "siem", backlog=300)["spooled"] > 100
    return relay


@pytest.mark.long
def test_a_spool_that_is_drained_twice_makes_copies_and_no_remainder(spooling):
    spooled = status(spooling)["destinations"]["siem"]["spooled"]
    shutil.copytree(
        spooling.data_dir / "spool" / "0" / "outbox.siem", spooling.data_dir / "spool/7/outbox.siem"
    )
    for n, path in enumerate((spooling.data_dir / "spool/7/outbox.siem").iterdir()):
        path.rename(path.with_name(f"{n}{path.name}"))
    spooling.siem.answer = 200
    spooling.start()
    wait_for_books(spooling, routed=300, copies=spooled, delivered=300 + spooled, waiting=0)
    wait_until_well(spooling)


@pytest.mark.long
def test_a_kill_between_spooling_and_committing_makes_copies_and_no_remainder(
    make_relay, make_receiver, redis_server
):
    receiver = make_receiver(503)
    destinations = {name: to_http(receiver) for name in ("siem", "lake")}
    shared = {"redis": {"url": redis_server.url}, "queue": SMALL, "destinations": destinations}
    relay, routed = make_relay(**shared), 0
    obstacle = relay.data_dir / "spool" / "0" / "outbox.lake"
    obstacle.touch()  # No spool for lake, so the step waits after it has spooled for siem.
    while not relay.logged("destination_full"):
        relay.send(heavy(10))
        routed += 10
        until(lambda n=routed: books(relay)["routed"] == n or relay.logged("destination_full"))
    until(lambda: books(relay)["copies"] == 10, lambda: books(relay))
    relay.kill()
    obstacle.unlink()
    receiver.answer = 200
    relay.start()
    wait_for_books(relay, routed=routed, copies=10, delivered=routed + 10, waiting=0)
    wait_for_books(relay, "lake", queued=routed, delivered=routed)


def test_a_gone_process_s_spool_is_written_off_on_record(spooling, make_relay):
    spooled = status(spooling)["destinations"]["siem"]["spooled"]
    shutil.rmtree(spooling.data_dir)
    spooling.siem.answer = 200
    other = make_relay(**{key: spooling.config[key] for key in ("redis", "queue", "destinations")})
    problem = wait_for_problem(other, "is gone, and its spool holds")
    alive = until(lambda: [one["name"] for one in status(other)["processes"] if one["alive"]])[0]
    assert "is alive" in run(other, "write-off", f"spool:{alive}", "--yes", exits=1).stderr
    assert f"{spooled} events for siem" in follow_advice(
        other, problem, "write-off", "--yes", "--reason=fire"
    )
    wait_for_books(other, queued=300, lost=spooled, delivered=300 - spooled)
    wait_until_well(other)
    assert [one["reason"] for one in other.admin("GET", "/api/status").json()["write_offs"]] == ["fire"]


@pytest.mark.long
def test_spool_files_that_vanish_while_nobody_looks_are_a_remainder(spooling):
    spooled = status(spooling)["destinations"]["siem"]["spooled"]
    for path in spool_files(spooling):
        path.unlink()
    spooling.siem.answer = 200
    spooling.start()
    problem = wait_for_problem(spooling, f"failing: No spool reports {spooled} events")
    assert books(spooling)["remainder"] == spooled
    follow_advice(spooling, problem, "write-off", "--yes")
    wait_for_books(spooling, lost=spooled, delivered=300 - spooled)
    wait_until_well(spooling)


@pytest.mark.long
def test_a_renamed_destination_gets_the_backlog_from_redis_and_from_spools(
    spooling, make_receiver, make_stage
):
    dead = event()
    lake = make_receiver()
    assert "still configured" in run(spooling, "move-backlog", "siem", "siem", exits=1).stderr

    stage = make_stage()
    letter = packs.DeadLetter(stage.route([dead])[0], 1, "HTTP 400", "")

    async def bury(store):
        move = store.move(0)
        move.add(keys.dead("siem"), [packs.pack_dead_letter(letter)])
        move.note("siem", [letter.event.ref], ReceiptStatus.DEAD)
        move.count("routed_to:siem", 1)
        await move.commit()

    stage.do(bury)
    spooling.configure(destinations={"lake": to_http(lake)})
    assert "The workers move the other" in run(spooling, "move-backlog", "siem", "lake").stdout
    spooling.start()
    wait_for_books(spooling, "lake", moved=301, delivered=300, dead=1)
    wait_for_books(spooling, "siem", queued=0, waiting=0)
    run(spooling, "dead", "redrive")
    assert ids(lake.wait_for(301)) == ids([*spooling.items, dead])
    until(lambda: fates(spooling, dead["id"]) == {"siem": "moved", "lake": "delivered"})
    wait_until_well(spooling)


@pytest.mark.long
def test_load_spooling_and_killed_workers_never_show_a_remainder(make_relay, make_sender, sink, redis_server):
    shared = {
        "redis": {"url": redis_server.url},
        "queue": SMALL | {"max_memory": "512KiB", "shards": 2},
        "destinations": {"siem": to_http(sink)},
    }
    ingress, worker = make_relay(role="ingress", **shared), make_relay(role="worker", **shared)
    run(ingress, "pause", "siem")
    sender = make_sender(ingress, rate=40, batches=0.2, noise=200)

    def watch(seconds):
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline:
            balance = status(ingress)["balance"]
            assert (balance["remainder"], balance["recounting"]) == (0, []), balance
            time.sleep(0.2)

    until(lambda: status(ingress)["destinations"]["siem"]["spooled"], "a spool")
    watch(4)
    for _ in range(2):
        worker.kill()
        worker.start()
        watch(1)
        run(ingress, "resume", "siem")
    sender.stop()
    until(lambda: sender.accepted <= sink.taken.copy().keys(), "all events", 60)
    assert wait_for_books(ingress, waiting=0, lost=0, carried=0)["routed"] >= len(sender.accepted)
    wait_until_well(ingress)


@pytest.mark.long
def test_the_first_release_s_data_and_processes_leave_no_remainder_and_share_the_marks(
    make_relay, make_receiver, redis_server, first_release
):
    siem = make_receiver(503)
    queue = SMALL | {"lease": "10s"}  # A lease that runs out between two live workers makes copies.
    shared = {"redis": {"url": redis_server.url}, "queue": queue, "destinations": {"siem": to_http(siem)}}
    old, before = make_relay(env=first_release, **shared), heavy(150)
    send_in_packs(old, before)
    until(lambda: status(old)["sources"]["gitlab"]["routed"] == 150)
    assert wait_for(old, "siem", backlog=150)["spooled"]
    wait_for_books(old, queued=150, waiting=150, routed=0)

    new, during = make_relay(**shared), heavy(100)
    for n in range(0, 100, 5):
        (old, new)[n % 2].send(during[n : n + 5])
        assert status(new)["balance"]["remainder"] == 0
    siem.answer = 200
    wait_for_books(new, delivered=250, waiting=0)

    old.stop()
    variants = [one := event(), one | {"ip_address": "192.0.2.99"}, one | {"entity_type": "Group"}]
    new.send(before[0], variants, *variants)
    wait_for_books(new, delivered=253)
    until(lambda: status(new)["sources"]["gitlab"]["repeated"] == 4)
    wait_until_well(new)

    new.stop()
    old.start().send(one)
    until(lambda: status(new)["sources"]["gitlab"]["repeated"] == 5)
    assert old.command("status").returncode == 0
    assert status(new)["balance"]["remainder"] == 0


def test_a_heavy_event_and_the_empty_pack_ahead_of_it_survive_a_rename(make_relay, make_receiver):
    relay, lake = make_relay(destinations={"siem": to_http(make_receiver())}), make_receiver()
    run(relay, "pause", "siem")
    relay.send(item := event(noise=os.urandom(2 * packs.HEAVY_BYTES).hex()))
    wait_for_books(relay, waiting=1)
    relay.configure(destinations={"lake": to_http(lake, batch={"max_bytes": "16MiB", "max_wait": "10ms"})})
    wait_for(relay, "siem", state="removed")
    assert run(relay, "move-backlog", "siem", "lake").stdout == "Moved 1 event from siem to lake.\n"
    assert lake.wait_for(1) == [item]
    wait_for_books(relay, "lake", delivered=1)
    wait_until_well(relay)
    assert status(relay)["memory"]["queued"] == 0
