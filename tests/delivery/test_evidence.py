"""What is known against an event outlives a restart, and all workers draw on it."""

import asyncio

import pytest

from relay.store.core import packs
from relay.store.core.packs import Entry
from relay.store.queues import retry_state
from tests.faults.ledger import dead_letters
from tests.harness.commands import lines, rejects_poison, status, wait_for
from tests.harness.events import event, events, ids
from tests.harness.relay import to_http
from tests.harness.waiting import until

STORED = bytes.fromhex(
    "0128b52ffd24210901009198a57265747279a0a84854545020353030a26e6fcf000001a3185c50000201c0c54f90d9"
)


def test_stored_doubts_open_and_unreadable_ones_are_passed_over():
    doubt = retry_state.RetryState("retry", "", "HTTP 500", "no", 1_800_000_000_000, 2, 1, None)
    assert retry_state.open_states(Entry(1, 0, 1, b"", STORED)) == [doubt]
    for other in (STORED[:-1], packs.pack_value("text"), packs.pack_value([doubt, doubt])):
        assert retry_state.open_states(Entry(1, 0, 1, b"", other)) == []


@pytest.mark.long
def test_a_restart_on_a_quiet_day_does_not_lose_the_evidence(make_relay, make_receiver):
    receiver = make_receiver(lambda request: 500 if b"poison" in request.body else 200)
    relay = make_relay(destinations={"out": to_http(receiver, retry={"max_delay": "10m"})})
    good, bad = events(40), events(5, note="poison")
    relay.send([item for n in range(5) for item in (*good[8 * n : 8 * n + 8], bad[n])])
    wait_for(relay, "out", delivered=40, suspects=5)
    relay.kill()
    relay.configure(destinations={"out": to_http(receiver)})
    relay.start()
    wait_for(relay, "out", suspects=5, backlog=5, state="healthy")
    assert ids(lines(relay, "suspects", "list")) == ids(bad)
    assert ids(receiver.events) == ids(good)


@pytest.mark.long
def test_workers_and_restarts_together_give_up_three_events_at_most_to_a_broken_destination(
    make_relay, make_receiver, redis_server
):
    receiver = make_receiver(400)
    shared = {"redis": {"url": redis_server.url}, "destinations": {"out": to_http(receiver)}}
    first, second = make_relay(**shared), make_relay(role="worker", **shared)
    for n in (1, 2, 3):
        first.send(event())
        wait_for(first, "out", dead=n)
    for relay in (first, second):
        relay.stop()
        relay.start()
    asked = len(receiver.requests)
    first.send(kept := event())
    until(lambda: len(receiver.requests) > asked + 30)
    wait_for(first, "out", dead=3, backlog=1, state="misconfigured")
    receiver.answer = rejects_poison
    assert receiver.wait_for(1) == [kept]
    wait_for(first, "out", backlog=0, state="healthy")
    first.send(event(note="poison"))
    wait_for(first, "out", dead=4)


def test_a_worker_with_a_wrong_credential_blames_no_event_while_another_delivers(
    make_relay, make_receiver, redis_server
):
    receiver = make_receiver(lambda request: 200 if request.headers["X-Key"] == "right-key" else 403)
    right, _ = (
        make_relay(
            redis={"url": redis_server.url}, destinations={"out": to_http(receiver, headers={"X-Key": key})}
        )
        for key in ("right-key", "wrong-key")
    )
    for n in range(1, 13):
        right.send(event())
        receiver.wait_for(n)
    assert len(receiver.requests) > 12
    assert not dead_letters(right, "out")


def test_an_event_that_is_kept_apart_shows_a_pause_and_goes_after_it(make_relay, make_receiver):
    receiver = make_receiver(500)
    relay = make_relay(destinations={"out": to_http(receiver)})
    relay.send(item := event())
    until(lambda: len(receiver.requests) > 3)
    relay.admin("POST", "/api/destinations/out/pause")
    until(
        lambda: "paused" in lines(relay, "trace", item["id"])[0]["events"][0]["destinations"]["out"]["detail"]
    )
    receiver.answer = 200
    relay.admin("POST", "/api/destinations/out/resume")
    assert receiver.wait_for(1) == [item]
    until(lambda: status(relay)["state"] == "ok")


@pytest.mark.long
def test_a_reload_lets_a_long_send_finish_and_does_not_wait_for_it(make_relay, make_receiver):
    async def slowly(_):
        while not new.requests:
            await asyncio.sleep(0.05)
        return 200

    old, new = make_receiver(slowly), make_receiver()
    relay = make_relay(
        shutdown={"timeout": "500ms"}, queue={"lease": "2s"}, destinations={"out": to_http(old)}
    )
    relay.send(first := event())
    until(lambda: old.requests)
    relay.configure(destinations={"out": to_http(new)})
    relay.wait_for_log("reloaded")
    relay.send(second := event())
    wait_for(relay, "out", delivered=2, backlog=0)
    assert (old.events, new.events) == ([first], [second])
