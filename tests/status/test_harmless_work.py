"""Harmless work leaves no problem behind, and its harmful twin does."""

import os
import shutil

import pytest

from relay.backup import restore_plan
from relay.events.times import now_ms, parse_ms
from tests.faults import clocks
from tests.harness.commands import run, status, wait_for
from tests.harness.events import event, events, ids
from tests.harness.relay import to_http
from tests.harness.releases import release_environment
from tests.harness.tools import require
from tests.harness.waiting import until
from tests.status.reading import (
    NAMES,
    STATE,
    follow_advice,
    problems,
    wait_for_books,
    wait_for_problem,
    wait_until_well,
)

pytestmark = pytest.mark.long

WIDE, NARROW = [{"to": ["siem"]}], [{"unless": {"author_name": "noise"}, "to": ["siem"]}]
MONTH_SECONDS = 30 * 86_400


@pytest.fixture
def shared(redis_server, receiver):
    return {"redis": {"url": redis_server.url}, "destinations": {"siem": to_http(receiver)}}


def send_while_they_differ(relay, redis_server, name="siem"):
    """Until the workers have noted the difference, and each has routed some of the events."""
    sent = []

    def has_lasted():
        sent.extend(pair := [event(), event(author_name="noise")])
        relay.send(pair)
        return len(sent) > 60 and redis_server.client.hexists(STATE, f"missed_from_ms:{name}::")

    until(has_lasted, timeout=60)
    return sent


def test_a_narrower_route_that_reaches_the_workers_one_by_one(make_relay, shared, redis_server):
    first, second = make_relay(routes=WIDE, **shared), make_relay(role="worker", routes=WIDE, **shared)
    first.configure(routes=NARROW)
    send_while_they_differ(first, redis_server)
    second.configure(routes=NARROW)
    wait_until_well(first)


def test_a_wider_route_has_missed_events_even_while_its_worker_restarts(
    make_relay, shared, redis_server, receiver
):
    first, second = make_relay(routes=NARROW, **shared), make_relay(role="worker", routes=NARROW, **shared)
    second.configure(routes=WIDE)
    second.wait_for_log("reloaded")
    sent = send_while_they_differ(first, redis_server)
    second.stop()
    first.send(*(more := events(3)))
    second.start()
    first.configure(routes=WIDE)
    until(lambda: first.logged("events_missed") and not status(first)["routes_differ"])
    follow_advice(first, wait_for_problem(first, "siem may have missed events"), "replay")
    assert ids(receiver.wait_for(len(sent + more))) == ids(sent + more)
    wait_until_well(first)


def test_a_new_name_that_reaches_the_workers_one_by_one(make_relay, shared, redis_server, receiver):
    first, second = make_relay(**shared), make_relay(role="worker", **shared)
    first.configure(destinations={"lake": to_http(receiver)})
    sent = send_while_they_differ(first, redis_server, "lake")
    assert ids(receiver.wait_for(len(sent))) == ids(sent)
    second.configure(destinations={"lake": to_http(receiver)})
    until(lambda: first.logged("events_missed") and not status(first)["routes_differ"])
    run(first, "move-backlog", "siem", "lake")
    wait_until_well(first)


@pytest.mark.parametrize("backup", ["stopped", "running", "stopped long ago"])
def test_a_move_has_lost_nothing_if_the_relay_was_stopped_for_it(
    make_relay, make_receiver, tmp_path, monkeypatch, backup
):
    siem, file = make_receiver(start=False), tmp_path / "saved"
    old, new = (make_relay(start=False, destinations={"siem": to_http(siem)}) for _ in range(2))
    old.start().send(sent := events(50))
    if backup == "running":
        run(old, "backup", file)
        old.send(event())
    old.stop()
    if backup != "running":
        run(old, "backup", file)
    if backup == "stopped long ago":
        monkeypatch.setattr(restore_plan, "now_ms", lambda: now_ms() + 7_200_000)
    said = run(new, "restore", file, "--yes").stdout
    siem.start()
    new.start()
    assert ids(siem.wait_for(50)) == ids(sent)
    if backup == "stopped":
        assert "If it has run since" in said
        wait_until_well(new)
    else:
        assert "failing: Redis came back older" in problems(new)


def test_a_restore_in_the_place_of_a_lost_data_dir_is_no_move(make_relay, make_receiver, tmp_path):
    relay = make_relay(destinations={"siem": to_http(make_receiver(start=False))})
    relay.stop()
    run(relay, "backup", tmp_path / "saved")
    relay.start().send(event())
    relay.stop()
    shutil.rmtree(relay.data_dir)
    run(relay.start(), "restore", tmp_path / "saved", "--yes")
    assert "failing: Redis came back older" in problems(relay)


@pytest.mark.parametrize("loss", ["empty", "older"])
def test_an_ingress_that_was_away_reports_no_loss_that_is_written_off_but_the_next(
    make_relay, shared, redis_server, loss
):
    client, stamps = redis_server.client, NAMES.of(0, "stamps")
    staying, leaving = make_relay(**shared), make_relay(role="ingress", **shared)

    def lose_a_write_of(*relays):
        before = client.hgetall(stamps)
        for relay in relays:
            relay.send(event())
        until(lambda: client.hget(stamps, "confirmed") == client.hget(stamps, "latest") != before[b"latest"])
        leaving.stop()
        if loss == "empty":
            client.flushall()
        else:
            client.pipeline().delete(stamps).hset(stamps, mapping=before).execute()

    staying.send(event())
    wait_for_books(staying, delivered=1)
    lose_a_write_of(staying, leaving)
    follow_advice(staying, wait_for_problem(staying, f"Redis came back {loss}"), "write-off", "--yes")
    leaving.start().send(event())
    until(lambda: client.hget(stamps, "confirmed") == client.hget(stamps, "latest"))
    wait_until_well(staying)

    staying.stop()
    lose_a_write_of(leaving)
    wait_for_problem(leaving.start(), f"Redis came back {loss}")


def test_a_clock_that_was_ahead_leaves_no_time_in_the_future(make_relay, shared, redis_server, tmp_path):
    require(clocks.LIBRARY, "libfaketime")
    client, stamps, clock = redis_server.client, NAMES.of(0, "stamps"), clocks.Clock(tmp_path)
    clock.step(MONTH_SECONDS)
    began_ms, relay = now_ms(), make_relay(**shared)
    ahead = make_relay(role="ingress", env=clock.environment, **shared)
    ahead.send(event())
    assert ahead.post(event(), token="not-the-token").status == 401
    until(lambda: status(relay)["refused"])
    ahead.stop()
    wait_for_books(relay, delivered=1)
    others = ["harm_accepted_ms", "harmed_ms", "filled_ms:siem::", "history_trimmed_ms", "caveat_ms:siem"]
    client.hset(STATE, mapping={name: now_ms() + MONTH_SECONDS * 1000 + n for n, name in enumerate(others)})

    def times():
        now = status(relay)
        shown = now["sources"]["gitlab"]["last_event_at"], now["refused"]["unauthorized"]["last_at"]
        return [*map(parse_ms, shown), *map(int, [*client.hmget(STATE, others), *client.hvals(stamps)])]

    until(lambda: max(times()) <= now_ms(), times)
    assert min(times()[:2]) >= began_ms
    assert not status(relay)["harm_accepted"]


def test_a_backlog_follows_its_destination_through_two_renames(make_relay, make_receiver):
    siem = make_receiver(start=False)
    relay = make_relay(destinations={"a": to_http(siem)}, queue={"max_memory": "256KiB", "lease": "1s"})
    batches = [[event(note=os.urandom(200).hex()) for _ in range(50)] for _ in range(30)]
    relay.send(*batches)
    wait_for_books(relay, "a", waiting=1500)
    for old, new in ("ab", "bc"):
        relay.configure(destinations={new: to_http(siem)})
        wait_for(relay, old, state="removed")
        assert "The workers move the other" in run(relay, "move-backlog", old, new).stdout
    assert status(relay)["destinations"]["a"]["moving_to"] == "c"
    siem.start()
    wait_for_books(relay, "c", delivered=1500)
    assert ids(siem.events) == ids(item for batch in batches for item in batch)
    wait_until_well(relay)


def test_a_rename_does_not_hide_what_the_old_name_has_missed(stage, redis_server):
    stage.route(events(1), to=["old"])
    redis_server.client.hset(STATE, mapping={"missed_from_ms:old::": 1, "missed_until_ms:old::": now_ms()})
    run(stage, "move-backlog", "old", "siem")
    assert "siem may have missed events" in problems(stage)


def test_the_last_release_shares_a_redis_and_its_backup_restores(make_relay, shared, receiver, tmp_path):
    (tmp_path / "release").mkdir()
    released = release_environment("1af586a", tmp_path / "release")
    old, new = make_relay(env=released, **shared), make_relay(**shared)
    for relay in (old, new, old, new):
        relay.send(event())
    wait_for_books(new, delivered=4)
    wait_until_well(new)
    assert old.stop() == new.stop() == 0

    receiver.stop()
    old = make_relay(env=released, destinations=shared["destinations"])
    old.send(event())
    old.stop()
    assert old.command("backup", tmp_path / "saved").returncode == 0
    new = make_relay(start=False, destinations=shared["destinations"])
    assert "cannot cover" in run(new, "restore", tmp_path / "saved", "--yes").stdout
    receiver.start()
    wait_for_books(new.start(), delivered=1)
