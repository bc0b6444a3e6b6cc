"""The rule of evidence with real processes and no setting changed. One relay serves all receivers."""

import asyncio
import random
import re
import time
from collections import Counter

import pytest

from tests.faults.ledger import dead_letters
from tests.faults.receivers import REPLY, WAYS, fail
from tests.harness.commands import lines, reject_suspects, status
from tests.harness.events import event
from tests.harness.waiting import until

_ID = re.compile(rb'^\{"id": ?(\d+)', re.MULTILINE)


class Counting:
    """Keeps the ids of the requests for which `way(body)` names no way to fail."""

    def __init__(self, make_receiver, way):
        self.way, self.taken, self.sizes = way, Counter(), []
        self.server = make_receiver(self._answer)

    async def _answer(self, request):
        self.server.requests.clear()
        self.server.accepted.clear()
        ids = list(map(int, _ID.findall(request.body)))
        self.sizes.append(len(ids))
        if way := self.way(request.body):
            return await fail(way, request)
        self.taken.update(ids)
        return 200


class Slow(Counting):
    """Takes 95 events a second, and works through a request also when its sender has given up."""

    free_at = 0.0

    async def _answer(self, request):
        await super()._answer(request)
        self.free_at = max(self.free_at, time.monotonic()) + self.sizes[-1] / 95
        await asyncio.sleep(self.free_at - time.monotonic())
        return 200


def send(relay, group, first, count, author=lambda _: "test.user", together=100):
    items = [event(n, entity_path=group, author_name=author(n)) for n in range(first, first + count)]
    relay.send(*(items[start : start + together] for start in range(0, count, together)))
    return set(range(first, first + count))


@pytest.mark.slow
@pytest.mark.timeout(700)
def test_no_event_stops_a_destination_and_no_destination_s_fault_is_blamed_on_events(
    make_relay, make_receiver
):
    chance = random.Random(1)
    groups = {
        "picky": {
            way: Counting(make_receiver, lambda body, way=way: b"<script>" in body and way) for way in WAYS
        },
        "flaky": {
            "half": Counting(make_receiver, lambda _: chance.random() < 0.5 and chance.choice(WAYS[:4]))
        },
        "broken": {way: Counting(make_receiver, lambda _, way=way: way) for way in WAYS},
        "slow": {"95": Slow(make_receiver, lambda _: None)},
    }
    named = {f"{group}-{way}": each for group, ways in groups.items() for way, each in ways.items()}
    relay = make_relay(
        destinations={name: {"type": "http", "url": each.server.url} for name, each in named.items()},
        routes=[
            {"match": {"entity_path": g}, "to": [f"{g}-{way}" for way in ways]} for g, ways in groups.items()
        ],
    )

    def wait_for(group, wanted, seconds):
        def lacking():
            return {way: n for way, each in groups[group].items() if (n := len(wanted - set(each.taken)))}

        until(lambda: not lacking(), lambda: f"{group}: {lacking()}", seconds)

    picky = send(relay, "picky", 0, 1000, lambda n: "<script>" if n % 50 == 49 else "test.user")
    slow = send(relay, "slow", 1000, 4000, together=4000)  # Four full batches, so the last must time out.
    broken = send(relay, "broken", 5000, 114)
    bad = {n for n in picky if n % 50 == 49}

    def with_all_suspects():
        """The count dips whenever they rejoin the outbox, so a second look might not find it again."""
        found = status(relay)
        return found["destinations"]["picky-403"]["suspects"] == len(bad) and found

    def detail():
        (traced,) = lines(relay, "trace", 49)[0]["events"]
        return traced["destinations"]["picky-403"]["detail"]

    shown = until(with_all_suspects, "the suspects")
    assert shown["destinations"]["picky-403"]["state"] == "healthy"
    assert f"picky-403 takes other events, but fails on 20 events: HTTP 403: {REPLY}" in str(
        shown["problems"]
    )
    # Status has a suspect from the worker's memory, and a trace only once the worker has stored the evidence.
    until(lambda: f"HTTP 403: {REPLY}" in detail(), detail)

    flaky = send(relay, "flaky", 10_000, 100_000)
    wait_for("picky", picky - bad, 150)
    shown = status(relay)["destinations"]
    assert [shown[f"broken-{way}"]["state"] for way in WAYS] == ["misconfigured"] * 2 + ["retrying"] * 3
    assert "rejects every event" in shown["broken-400"]["advice"]
    assert all(len(each.sizes) < 50 for each in groups["broken"].values())
    for each in groups["broken"].values():
        each.way = lambda _: None

    for group, wanted in (("broken", broken), ("flaky", flaky), ("slow", slow)):
        wait_for(group, wanted, 300)
    for way in WAYS:
        reject_suspects(relay, f"picky-{way}", dead=len(bad))
    until(lambda: not any(d["backlog"] for d in status(relay)["destinations"].values()), "the last commits")
    for name, each in named.items():
        dead = {int(letter.event.id()) for letter in dead_letters(relay, name)}
        assert dead == (bad if name.startswith("picky") else set()), name
        assert max(each.taken.values()) <= (3 if name.startswith("slow") else 1), name
    assert {d["state"] for d in status(relay)["destinations"].values()} == {"healthy"}
    assert named["slow-95"].sizes[-1] < 500
