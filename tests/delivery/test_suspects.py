"""An operator lists the suspects and makes dead letters of them, while workers hold them."""

import msgspec
import pytest

from relay.delivery import retry_state
from relay.store.core import packs
from relay.store.core.packs import Entry
from relay.store.queues import retry_state as doubts
from tests.delivery.test_evidence import STORED
from tests.harness.commands import fates, lines, run, status, wait_for
from tests.harness.events import event, events, ids
from tests.harness.relay import to_http
from tests.harness.waiting import until


def fails_on_poison(request):
    return 429 if b"poison" in request.body else 200


def listed(relay, expected, *options):
    def found():
        return lines(relay, "suspects", "list", *options)

    until(lambda: ids(found()) == ids(expected), found)


def test_evidence_of_release_0_2_opens_and_that_release_can_read_ours():
    (doubt,) = doubts.open_states(Entry(1, 0, 1, b"", STORED))
    (attempt,) = retry_state.from_stored([None], doubt, 0, doubt.failed_ms)
    assert (attempt.is_suspect, attempt.failures, attempt.points) == (True, 2, 0)

    released = msgspec.defstruct("Doubt", doubts.RetryState.__struct_fields__[:8], array_like=True)
    ours = packs.decompress(packs.pack_value([msgspec.structs.replace(doubt, points=7, part=2)]))
    assert msgspec.msgpack.decode(ours, type=list[released])[0].tries == 2


@pytest.mark.long
def test_the_command_and_the_api_take_the_chosen_suspects_and_no_other_event(make_relay, make_receiver):
    receiver = make_receiver(fails_on_poison)
    relay = make_relay(destinations={"out": to_http(receiver)})
    bad = events(3, note="poison")
    relay.send([item for one in bad for item in (one, *events(5))])
    listed(relay, bad)
    listed(relay, bad[:1], "-d", "out", "--match", f"id={bad[0]['id']}")
    listed(relay, [], "--reason", "HTTP 500")
    assert "HTTP 429" in run(relay, "suspects", "list").stdout
    assert "--yes" in run(relay, "suspects", "reject", exits=1).stderr
    run(relay, "suspects", "list", "-d", "other", exits=2)
    for slip in (("--until", ""), ("--reason", ""), ("--unless", "entity_pth=acme/*")):
        run(relay, "suspects", "reject", "--yes", *slip, exits=2)
    assert relay.admin("POST", "/api/suspects/reject", {"yes": True, "since": ""}).status == 400

    chosen = f"id={bad[0]['id']}"
    assert lines(relay, "suspects", "reject", "--yes", "--match", chosen) == [{"rejected": 1, "warnings": []}]
    assert fates(relay, bad[0]["id"]) == {"out": "dead"}
    assert ids(relay.admin("GET", "/api/suspects").json()["suspects"]) == ids(bad[1:])
    assert relay.admin("POST", "/api/suspects/reject", {}).status == 400
    assert relay.admin("POST", "/api/suspects/reject", {"yes": True}).json()["rejected"] == 2
    wait_for(relay, "out", delivered=15, dead=3, backlog=0, suspects=0)
    recorded = sorted((one["action"], one["events"]) for one in lines(relay, "actions"))
    assert recorded == [("reject", 1), ("reject", 2)]

    receiver.answer = 200
    run(relay, "dead", "redrive")
    wait_for(relay, "out", delivered=18, dead=0)


@pytest.mark.long
def test_an_event_that_fails_while_nothing_passes_is_taken_only_with_all(make_relay, make_receiver):
    relay = make_relay(destinations={"out": to_http(make_receiver(500))})
    relay.send(item := event())
    listed(relay, [item], "--all")
    assert lines(relay, "suspects", "reject", "--yes")[0]["rejected"] == 0
    assert lines(relay, "suspects", "reject", "--yes", "--all")[0]["rejected"] == 1
    wait_for(relay, "out", dead=1, backlog=0, state="healthy")


@pytest.mark.long
def test_suspects_rejected_while_paused_leave_the_status(make_relay, make_receiver):
    relay = make_relay(destinations={"out": to_http(make_receiver(fails_on_poison))})
    relay.send(bad := events(10, note="poison"))
    listed(relay, bad, "--all")

    def all_are_suspects():
        relay.send(event())
        return status(relay)["destinations"]["out"]["suspects"] == 10

    until(all_are_suspects, "10 suspects")
    wait_for(relay, "out", backlog=10)
    run(relay, "pause", "out")
    until(lambda: status(relay)["destinations"]["out"]["suspects"] < 10, "the worker to see the pause")
    relay.send(events(10))
    wait_for(relay, "out", state="paused", backlog=20)
    assert lines(relay, "suspects", "reject", "--yes", "--all")[0]["rejected"] == 10
    wait_for(relay, "out", dead=10, backlog=10, suspects=0)
    run(relay, "resume", "out")
    wait_for(relay, "out", dead=10, backlog=0)


@pytest.mark.long
def test_rejecting_beside_two_workers_makes_no_copy_and_keeps_the_balance(
    make_relay, make_receiver, redis_server
):
    shared = {
        "redis": {"url": redis_server.url},
        "destinations": {"out": to_http(make_receiver(fails_on_poison))},
    }
    relay, _ = make_relay(**shared), make_relay(role="worker", **shared)
    bad = events(20, note="poison")
    for one in bad:
        relay.send([one, *events(3)])
    wait_for(relay, "out", delivered=60)
    listed(relay, bad, "--all")
    for one in bad:
        assert (
            lines(relay, "suspects", "reject", "-y", "--all", f"--match=id={one['id']}")[0]["rejected"] == 1
        )
    wait_for(relay, "out", delivered=60, dead=20, backlog=0, suspects=0)
    assert ids(lines(relay, "dead", "list")) == ids(bad)
    books = status(relay)["balance"]["destinations"]["out"]
    assert (books["queued"], books["copies"], books["remainder"]) == (80, 0, 0)
