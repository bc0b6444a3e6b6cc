import json
import os

import pytest
from aiohttp import web

from relay.spool import disk_budget
from relay.store.core import keys
from tests.faults.ledger import close_the_books, dead_letters, spool_files, state_of, wait_until_current
from tests.faults.sink import MISBEHAVIOURS, Authority
from tests.harness.commands import run
from tests.harness.events import event, events, ids
from tests.harness.relay import to_http
from tests.harness.waiting import until


def test_a_misbehaving_destination_loses_nothing_and_holds_up_no_other(
    make_relay, make_sender, make_sink, tmp_path
):
    authority = Authority(tmp_path)
    sinks = {name: make_sink(authority) for name in (*MISBEHAVIOURS, "healthy")}
    for name in MISBEHAVIOURS:
        sinks[name].misbehave(name)
    destinations = {name: to_http(sink, tls={"ca": authority.path}) for name, sink in sinks.items()}
    for name in ("hang", "endless"):  # At any other, a timeout would hide the outcome of its own fault.
        destinations[name]["timeout"] = "2s"
    relay = make_relay(destinations=destinations)
    sender = make_sender(relay, rate=50)

    def outcomes():
        return {line["destination"]: line["outcome"] for line in relay.logged("delivery_failed")}

    until(lambda: outcomes().keys() >= set(MISBEHAVIOURS), outcomes)
    wait_until_current(sender, sinks["healthy"])
    misconfigured = {name for name, outcome in outcomes().items() if outcome == "misconfigured"}
    assert misconfigured == {"401", "403", "404", "redirect", "bad-certificate"}
    for sink in sinks.values():
        sink.misbehave(None)
    close_the_books(sender, sinks, relay)


def test_one_poison_event_in_a_thousand_is_the_only_dead_letter(make_relay, make_receiver):
    def refuse_poison(request):
        echo = f"bad event for {request.headers['Authorization']} " + "and so on " * 1000
        return web.Response(status=400, text=echo) if b"poison" in request.body else 200

    receiver = make_receiver(refuse_poison)
    relay = make_relay(destinations={"out": to_http(receiver, headers={"Authorization": "Bearer hunter2-x"})})
    good, poison = events(999), event(note="poison")
    relay.send([*good[:617], poison, *good[617:]])
    (letter,) = until(lambda: dead_letters(relay, "out"))
    assert ids(receiver.wait_for(999)) == ids(good)
    assert len(receiver.requests[0].events) == 1000
    assert (json.loads(letter.event.line), letter.reason) == (poison, "HTTP 400")
    assert letter.reply.startswith("bad event for [secret] and so on")
    assert len(letter.reply) == 500
    assert "hunter2" not in relay.stderr


def test_a_destination_that_rejects_everything_is_slowed_down(make_relay, make_receiver):
    receiver = make_receiver(400)
    slow = {"initial_delay": "10m", "max_delay": "10m"}
    relay = make_relay(destinations={"out": to_http(receiver, retry=slow)})
    relay.send(events(1000))
    assert "rejects every event" in relay.wait_for_log("delivery_failed")["advice"]
    receiver.answer = 200
    relay.configure(destinations={"out": to_http(receiver)})
    assert len(receiver.wait_for(1000)) == 1000
    assert not dead_letters(relay, "out")


@pytest.mark.long
@pytest.mark.parametrize("paused", [True, False])
def test_a_backlog_of_ten_times_the_share_waits_in_the_spool_while_others_stay_current(
    make_relay, make_sender, make_sink, make_redis, paused
):
    """New events keep to the share exactly. The record of their failures is stored on top of it."""
    server, sinks = make_redis(maxmemory="6mb"), {"down": make_sink(), "up": make_sink()}
    relay = make_relay(
        redis={"url": server.url}, destinations={name: to_http(s) for name, s in sinks.items()}
    )
    usable = (6 - 2) * 1024 * 1024 * 0.7
    share = usable * 0.45 / 2
    sinks["down"].misbehave("503")
    if paused:
        run(relay, "pause", "down")
    sender = make_sender(relay, rate=60, batches=0.8, noise=400)

    def backlog_is_ten_shares():
        state = state_of(relay)
        assert state.get("bytes", keys.outbox("down")) <= (share if paused else share * 1.02)
        assert state.get("queued") + state.get("bytes", keys.HISTORY) <= usable
        return disk_budget.used_under(relay.data_dir / "spool/0/outbox.down") > 10 * share

    until(backlog_is_ten_shares, timeout=90)
    wait_until_current(sender, sinks["up"])
    assert not sinks["down"].taken
    sinks["down"].misbehave(None)
    run(relay, "resume", "down")
    close_the_books(sender, sinks, relay)
    assert set(sender.statuses) == {202}
    assert "errorstat_OOM" not in server.client.info("errorstats")


def small(make_relay, sinks, when_full):
    return make_relay(
        queue={"max_memory": "1MB"},
        spool={"max_size": "1MB"},
        destinations={"down": to_http(sinks["down"], when_full=when_full), "up": to_http(sinks["up"])},
    )


@pytest.mark.long
def test_when_full_block_ends_in_503_and_loses_nothing_that_was_accepted(make_relay, make_sender, make_sink):
    sinks = {"down": make_sink(), "up": make_sink()}
    sinks["down"].misbehave("503")
    relay = small(make_relay, sinks, "block")
    sender = make_sender(relay, noise=500)
    sender.wait_for_more(10, status=503)
    assert relay.logged("destination_full")
    sinks["down"].misbehave(None)
    close_the_books(sender, sinks, relay)


@pytest.mark.long
def test_removing_the_destination_that_blocks_frees_the_others(make_relay, make_sender, make_sink):
    sinks = {"down": make_sink(), "up": make_sink()}
    sinks["down"].misbehave("503")
    relay = small(make_relay, sinks, "block")
    sender = make_sender(relay, noise=500)
    sender.wait_for_more(10, status=503)
    sender.stop()
    relay.configure(destinations={"up": to_http(sinks["up"])})
    wait_until_current(sender, sinks["up"])


@pytest.mark.long
def test_dead_letters_stop_at_their_share_and_the_backlog_waits(make_relay, make_receiver):
    receiver = make_receiver(lambda request: 400 if b"poison" in request.body else 200)
    relay = make_relay(queue={"max_memory": "400KB"}, destinations={"out": to_http(receiver, concurrency=1)})
    relay.send(event(note="poison", noise=os.urandom(150_000).hex()))
    assert "dead letters have used up" in relay.wait_for_log("delivery_failed")["cause"]
    relay.send(event())
    until(lambda: state_of(relay).get("events", keys.outbox("out")) == 1)
    assert (len(dead_letters(relay, "out")), receiver.accepted) == (1, [])
    relay.configure(queue={"max_memory": "10MB"})
    assert len(receiver.wait_for(1)) == 1


@pytest.mark.long
def test_when_full_skip_spares_the_others_and_keeps_count(make_relay, make_sender, make_sink):
    sinks = {"down": make_sink(), "up": make_sink()}
    sinks["down"].misbehave("503")
    relay = small(make_relay, sinks, "skip")
    sender = make_sender(relay, rate=100, noise=500)
    until(lambda: state_of(relay).get("skipped", "down") > 100)
    sender.stop()
    wait_until_current(sender, sinks["up"])
    sinks["down"].misbehave(None)
    until(lambda: len(sinks["down"].taken) + state_of(relay).get("skipped", "down") == len(sender.accepted))
    state = state_of(relay)
    assert 0 < state.get("skipped_from_ms", "down") < state.get("skipped_until_ms", "down")
    assert set(sender.statuses) == {202}
    until(lambda: not spool_files(relay))


@pytest.mark.long
def test_a_removed_destination_keeps_its_backlog_until_it_is_back(make_relay, make_receiver):
    gone, other = make_receiver(503), make_receiver()
    both = {"gone": to_http(gone), "other": to_http(other)}
    relay = make_relay(destinations=both)
    relay.send(kept := events(5))
    other.wait_for(5)
    relay.configure(destinations={"other": to_http(other)})
    relay.wait_for_log("reloaded")
    relay.send(event())
    other.wait_for(6)
    assert state_of(relay).get("events", keys.outbox("gone")) == 5
    gone.answer = 200
    relay.configure(destinations=both)
    assert ids(gone.wait_for(5)) == ids(kept)
