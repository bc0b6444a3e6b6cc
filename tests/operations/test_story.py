"""The night in docs/operations.md, and every command on a cluster."""

import json

import pytest

from tests.harness.commands import (
    fates,
    in_background,
    lines,
    reject_suspects,
    rejects_poison,
    run,
    status,
    wait_for,
)
from tests.harness.events import event, events, ids
from tests.harness.relay import to_http
from tests.harness.waiting import until


@pytest.mark.long
def test_an_expired_credential_a_rejected_event_and_a_new_destination_each_take_one_command(
    make_relay, make_receiver
):
    siem, lake = make_receiver(), make_receiver()
    relay = make_relay(
        destinations={"siem": to_http(siem, headers={"Authorization": "Bearer old-credential"})}
    )
    before, during, poison = events(3), events(5), event(note="poison")
    relay.send(*before)
    wait_for(relay, "siem", state="healthy", delivered=3)

    siem.answer = lambda r: rejects_poison(r) if "new" in r.headers["Authorization"] else 401
    relay.send(*during)
    wait_for(relay, "siem", state="misconfigured", backlog=5)
    screen = run(relay, "status").stdout
    assert "siem is misconfigured: HTTP 401" in screen and "credential" in screen
    assert fates(relay, during[0]["id"]) == {"siem": "waiting"}

    destinations = {"siem": to_http(siem, headers={"Authorization": "Bearer new-credential"})}
    relay.configure(destinations=destinations)
    wait_for(relay, "siem", state="healthy", backlog=0, delivered=8)

    relay.send(poison)
    wait_for(relay, "siem", dead=1)
    assert "HTTP 400: a field is too long" in run(relay, "trace", poison["id"]).stdout
    siem.answer = 200
    assert run(relay, "dead", "redrive", "--destination", "siem").stdout == "Redrove 1 event.\n"
    wait_for(relay, "siem", dead=0, delivered=9)
    assert fates(relay, poison["id"]) == {"siem": "delivered"}

    relay.configure(destinations=destinations | {"lake": to_http(lake)})
    assert run(relay, "replay", "--to", "lake", "--since", "1h").stdout == "Queued 9 events for lake.\n"
    wait_for(relay, "lake", state="healthy", delivered=9)
    assert ids(lake.events) == ids(siem.events) == ids([*before, *during, poison])
    assert fates(relay, before[0]["id"]) == {"siem": "delivered", "lake": "delivered"}
    assert status(relay)["state"] == "ok"

    assert relay.stop() == 0
    for command in (["status"], ["search"], ["dead", "list"], ["pause", "siem"]):
        assert "It runs only inside the relay" in run(relay, *command, exits=1).stderr


@pytest.mark.long
def test_every_command_works_across_the_shards_and_workers_of_a_cluster(make_relay, make_receiver, cluster):
    siem, gone = make_receiver(rejects_poison), make_receiver(503)
    destinations = {"siem": to_http(siem), "gone": to_http(gone)}
    shared = {"redis": {"url": cluster.url}, "queue": {"shards": 4}, "destinations": destinations}
    relays = [make_relay(role=role, start=False, **shared).start(wait=False) for role in ("run", "worker")]
    relay = relays[0]
    good, bad = events(12), events(8, note="poison")
    with in_background(relay, "tail", "--json") as tail:
        until(lambda: all(one.logged("ready") for one in relays) and "Waiting" in tail.printed(), timeout=90)
        run(relay, "pause", "siem")
        relay.send(*good, *bad)
        until(lambda: tail.printed().count("\n") == 21, tail.printed)
    assert ids(map(json.loads, tail.printed().splitlines()[1:])) == ids(good + bad)
    assert tail.returncode == 0

    wait_for(relay, "siem", state="paused", backlog=20)
    assert not siem.requests
    run(relay, "resume", "siem")
    wait_for(relay, "siem", delivered=12)
    reject_suspects(relay, "siem", dead=8)
    until(lambda: [process["alive"] for process in status(relay)["processes"]] == [True, True])
    assert sum(len(server.client.keys("*:dead:siem")) for server in cluster.servers) == 4

    assert ids(lines(relay, "search")) == ids(good + bad)
    assert ids(lines(relay, "search", "--limit", 8)) == ids(bad)
    assert [fates(relay, item["id"]) for item in bad[:4]] == [{"siem": "dead", "gone": "waiting"}] * 4
    assert ids(lines(relay, "dead", "list", "--limit", 20)) == ids(bad)
    run(relay, "dead", "export", "-o", relay.folder / "dead.ndjson")
    run(relay, "dead", "purge", "--yes", *(f"--match=id={item['id']}" for item in bad[:4]))
    siem.answer = 200
    run(relay, "dead", "redrive")
    wait_for(relay, "siem", delivered=16, dead=0)
    run(relay, "replay", "--to", "siem", "--since", "1h", "--match", "note!=poison")
    run(relay, "replay", "--to", "siem", "--from", relay.folder / "dead.ndjson")
    wait_for(relay, "siem", delivered=36, backlog=0)
    assert ids(siem.events) == ids([*good, *good, *bad, *bad[4:]])

    for one in relays:
        one.configure(destinations={"siem": to_http(siem)})
    wait_for(relay, "gone", state="removed", backlog=20)
    assert relays[1].metric("relay_backlog_events", destination="gone") == 20
    assert "a backlog of 20 events" in run(relay, "dead", "purge", "-d", "gone", "--backlog", "--yes").stdout
    assert fates(relay, bad[0]["id"]) == {"siem": "purged", "gone": "purged"}
    assert list(status(relay)["destinations"]) == ["siem"]
