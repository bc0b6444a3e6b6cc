"""Status says how many events each route has matched."""

import asyncio
import json

import pytest

from relay.config.schema import Operators, Route
from relay.events.times import now_ms, rfc3339
from relay.routing.router import Router
from relay.spool import Spool
from relay.store import StoreError
from relay.store.core import keys, packs
from relay.store.core.counters import read_counters
from relay.store.ledger import match_counts
from relay.store.queues import consumer_pool, steps
from tests.harness.commands import run, status
from tests.harness.events import event, events
from tests.harness.relay import to_http
from tests.harness.waiting import until

ALL = {"to": ["archive"]}
ACME = {"match": {"entity_path": "acme/*"}, "to": ["siem"]}
LABS = {"match": {"entity_path": "labs/*"}, "to": ["siem"]}


def route(stage, items, *, shard=0, received_ms=None, done=lambda: True):
    """Let a new router take these events, as after a restart. It stops at an empty inbox, once `done`."""

    async def work(store):
        body = packs.Body("gitlab", "", received_ms or now_ms(), json.dumps(items).encode())
        await store.admit(shard, keys.INBOX, [packs.pack_bodies([body])])
        spool = Spool(store.config, ingress=False, worker=True)
        router = Router(store, spool)
        router.shift.start()
        async with asyncio.timeout(20):
            while (await read_counters(store)).get("events", keys.INBOX) or not done():
                await asyncio.sleep(0.01)
        await router.shift.close(0)
        await spool.close()

    stage.do(work)


def mixed():
    return events(3) + events(2, entity_path="labs/x") + events(1, entity_path="other/x")


def counts(relay):
    return [(one["name"], one["matched"]) for one in status(relay)["routes"]]


def test_an_event_counts_for_each_of_its_routes_in_any_shard_but_not_as_a_repeat_or_a_replay(make_stage):
    routes = [{"name": "labs"} | LABS, {"name": "acme"} | ACME, {"name": "too"} | ACME | ALL]
    stage, items, first_ms = make_stage(routes=routes, queue={"shards": 2}), mixed(), now_ms() - 5000
    assert counts(stage) == [("labs", 0), ("acme", 0), ("too", 0)]
    assert status(stage)["routes_since"] is None
    route(stage, [*items, items[0]], received_ms=first_ms)
    route(stage, items)
    route(stage, events(1), shard=1)
    run(stage, "replay", "--to", "siem", "--since", "1h")
    found = status(stage)
    assert found["routes"] == [
        {"name": "labs", "to": ["siem"], "matched": 2, "configured": True},
        {"name": "acme", "to": ["siem"], "matched": 4, "configured": True},
        {"name": "too", "to": ["archive"], "matched": 4, "configured": True},
    ]
    assert (found["routes_since"], found["routes_uncounted"]) == (rfc3339(first_ms), 0)
    assert ["acme", "siem", "4"] in [line.split() for line in run(stage, "status").stdout.splitlines()]


def test_a_step_whose_reply_is_lost_counts_once(stage, monkeypatch):
    commit, answers = steps.commit_routed, []

    async def lose_the_first_reply(*arguments):
        answers.append(await commit(*arguments))
        if len(answers) == 1:
            raise StoreError("Redis: no answer in time")
        return answers[-1]

    monkeypatch.setattr(steps, "commit_routed", lose_the_first_reply)
    monkeypatch.setattr(consumer_pool, "_RETRY_SECONDS", 0)
    route(stage, events(3), done=lambda: len(answers) > 1)
    assert answers == [True, False]
    assert counts(stage) == [("everything", 3)]


def test_an_unnamed_route_takes_its_count_along_and_never_gets_anothers(make_stage):
    stage = make_stage(routes=[ACME, LABS, ALL, ALL])
    route(stage, mixed())
    assert counts(stage) == [("route-1", 3), ("route-2", 2), ("route-3", 6), ("route-4", 6)]
    stage.relay.configure(routes=[LABS, ALL, ACME | ALL])
    assert counts(stage) == [("route-1", 2), ("route-2", 6), ("route-3", 0)]


def test_a_named_route_keeps_its_count_through_edits_and_leaves_it_under_its_old_name(make_stage):
    stage = make_stage(routes=[{"name": "kept"} | ACME, {"name": "old"} | LABS])
    route(stage, mixed())
    stage.relay.configure(routes=[{"name": "new"} | LABS, {"name": "kept"} | ALL])
    route(stage, events(1, entity_path="labs/x"))
    assert counts(stage) == [("new", 1), ("kept", 4), ("old", 2)]
    assert status(stage)["routes"][2] == {"name": "old", "to": [], "matched": 2, "configured": False}


def test_any_name_is_counted_apart_and_stays_text(make_stage):
    names = ["a:b", "a%3Ab", "#1", "x_ms", "events:outbox:x", "é 山 😀", 'q"\\\n\0z', "\x1b[2J[bold]"]
    stage = make_stage(routes=[{"name": name} | ALL for name in names], queue={"shards": 2})
    for shard in range(2):
        route(stage, events(1), shard=shard)
    assert counts(stage) == [(name, 2) for name in names]
    assert "\\u001b[2J[bold]" in run(stage, "status", color=True).stdout
    stage.relay.configure(routes=[ALL])
    assert counts(stage)[1:] == [(name, 2) for name in sorted(names)]
    assert list(status(stage)["destinations"]) == ["archive", "siem"]


def test_a_name_with_an_emoji_as_json_spells_it_stops_neither_routing_nor_status(make_stage):
    stage = make_stage(routes=[{"name": "NAME"} | ALL])
    stage.path.write_text(stage.path.read_text().replace("NAME", r'"\ud83d\ude00 \ud800"'))
    route(stage, events(1))
    assert counts(stage) == [("😀 \ufffd", 1)]


def test_the_stored_name_of_an_unnamed_route_never_changes():
    unless = {"ip_address": (Operators(exists=True), None)}
    one = Route(name="route-7", match={"b": ("x*",), "a": ("y",)}, unless=unless, to=("siem", "archive"))
    assert match_counts.counter_of(one) == "#2c445cdbbd92d70b"


def test_events_that_were_routed_without_counting_are_owned_up_to(stage):
    stage.route(events(5), to=["siem"])
    route(stage, events(2))
    assert (counts(stage), status(stage)["routes_uncounted"]) == ([("everything", 2)], 5)
    assert "5 events that an earlier release routed" in run(stage, "status").stdout


@pytest.mark.long
def test_counts_outlast_a_kill_and_the_first_release_works_beside_them(
    make_relay, receiver, redis_server, first_release
):
    shared = {
        "redis": {"url": redis_server.url},
        "destinations": {"siem": to_http(receiver)},
        "routes": [{"name": "a: 山", "to": ["siem"]}, ACME],
    }
    new = make_relay(**shared)
    new.send(events(3))
    receiver.wait_for(3)
    new.kill()
    old = make_relay(env=first_release, queue={"lease": "1s"}, **shared)
    old.send(events(2))
    until(lambda: status(new)["sources"]["gitlab"]["routed"] == 5)
    assert json.loads(old.command("status", "--json").stdout)["sources"]["gitlab"]["routed"] == 5
    old.stop()
    new.start().send(event(entity_path="labs/x"))
    until(lambda: counts(new) == [("a: 山", 4), ("route-2", 3)], lambda: counts(new))
    assert status(new)["routes_uncounted"] == 2
