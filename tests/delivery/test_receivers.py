"""Receivers that are hard on a policy, with real processes. `test_policy.py` has them in simulated time."""

import asyncio
import time
from collections import Counter

import pytest

from tests.harness.commands import lines, run, status, wait_for
from tests.harness.events import event, events, ids
from tests.harness.relay import to_http
from tests.harness.waiting import until

pytestmark = pytest.mark.long


def test_a_shaky_return_after_a_quiet_outage_kills_nothing(make_relay, make_receiver):
    receiver = make_receiver(503)
    relay = make_relay(destinations={"out": to_http(receiver)})
    for item in (sent := events(3)):
        relay.send(item)
        until(lambda item=item: any(item in request.events for request in list(receiver.requests)))
    until(lambda: len(receiver.requests) > 50)
    replies = iter([200, 503])
    receiver.answer = lambda _: next(replies, 200)
    wait_for(relay, "out", delivered=3, dead=0, state="healthy")
    assert ids(receiver.events) == ids(sent)


def test_a_receiver_that_hung_and_is_now_slow_gets_the_time_that_it_needs(make_relay, make_receiver):
    stored = Counter()

    async def hang(_):
        await asyncio.sleep(60)

    async def slowly(request):
        stored.update(ids(request.events))
        await asyncio.sleep(0.6)
        return 200

    receiver = make_receiver()
    relay = make_relay(destinations={"out": to_http(receiver, timeout="3s")})
    relay.send(event())
    receiver.wait_for(1)
    receiver.answer = hang
    relay.send(sent := events(8))
    until(lambda: len(receiver.requests) > 11)
    receiver.answer = slowly
    wait_for(relay, "out", delivered=9, dead=0, state="healthy")
    assert sorted(stored) == ids(sent)
    assert max(stored.values()) <= 2


def test_batches_grow_under_a_limit_on_requests(make_relay, make_receiver):
    free_at = 0.0

    def five_a_second(_):
        nonlocal free_at
        if time.monotonic() < free_at:
            return 503
        free_at = time.monotonic() + 0.2
        return 200

    receiver = make_receiver(five_a_second)
    retry = {"initial_delay": "100ms", "max_delay": "6s"}
    relay = make_relay(destinations={"out": to_http(receiver, retry=retry)})
    for item in (sent := events(300)):
        relay.send(item)
        time.sleep(0.02)  # The pace of the traffic.
    assert ids(receiver.wait_for(300, timeout=90)) == ids(sent)
    assert len(receiver.accepted) < 150
    wait_for(relay, "out", dead=0, backlog=0, state="healthy")


def test_nothing_is_failing_once_the_only_event_is_purged(make_relay, make_receiver):
    relay = make_relay(destinations={"out": to_http(make_receiver(400))})
    relay.send(event())
    wait_for(relay, "out", dead=1)
    run(relay, "dead", "purge", "--yes")
    until(lambda: status(relay)["state"] == "ok", lambda: status(relay)["problems"])


def test_an_event_that_always_gets_429_waits_at_a_healthy_destination_until_it_is_rejected(
    make_relay, make_receiver
):
    receiver = make_receiver(lambda request: 429 if b"poison" in request.body else 200)
    relay = make_relay(destinations={"out": to_http(receiver)})
    relay.send([*events(5), bad := event(note="poison")])
    wait_for(relay, "out", delivered=5, suspects=1, state="healthy")
    asked = len(receiver.requests)
    until(lambda: len(receiver.requests) > asked + 3)
    # One report can miss a suspect whose entry is being stored again, so all of this is read from one status.
    shown = until(lambda: (now := status(relay))["destinations"]["out"]["suspects"] and now, "the suspect")
    out = shown["destinations"]["out"]
    assert (out["suspects"], out["dead"], out["state"]) == (1, 0, "healthy")
    assert "relay suspects list" in str(shown["problems"])
    until(lambda: ids(lines(relay, "suspects", "list")) == ids([bad]))
    run(relay, "suspects", "reject", "--yes")
    wait_for(relay, "out", dead=1, backlog=0, suspects=0, state="healthy")
