import json

import pytest

from relay.events.times import now_ms, parse_ms
from relay.search.filters import Filter
from relay.search.history import Search
from relay.search.trace import trace
from relay.store.core import keys, packs, receipts
from relay.store.core.processes import SpoolLane
from relay.store.core.receipts import ReceiptStatus
from relay.store.queues import history, lookup, outbox, renames, steps
from tests.harness.commands import lines, run
from tests.harness.events import event, events
from tests.harness.stage import entries_of, route, stored

ONE, OTHER = "3f2a9c1b-77d0-4c55-9e1a-0b6d5a4c3e21", "3f2a0000-1111-4222-8333-444455556666"


def answer(stage, asked, exits=0):
    found = json.loads(run(stage, "trace", asked, "--json", exits=exits).stdout)
    return [one["id"] for one in found["events"]], found["completed_id"], found["candidates"]


def test_trace_takes_the_start_of_an_id_and_says_so(stage):
    stage.route([event(ONE), event(ONE), event("ab"), event("abc"), event("ab…")], to=["siem"])
    stage.kill([event(OTHER)], name="archive", history=False)
    for asked in ("3f2a9", "3f2a9c1b-77…", "3f2a9..."):
        assert answer(stage, asked) == ([ONE, ONE], ONE, [])
    assert answer(stage, "3f2a0") == ([OTHER], OTHER, [])
    assert run(stage, "trace", "3f2a9").stdout.startswith("Note: 3f2a9 was taken as the start of an id")
    assert answer(stage, "3f2a", exits=1) == ([], None, [OTHER, ONE])
    assert "3f2a is ambiguous" in run(stage, "trace", "3f2a…", exits=1).stderr
    for exact in ("ab", "ab…"):
        assert answer(stage, exact) == ([exact], None, [])
    for nothing in ("9c1b", "…", "3f*"):
        assert answer(stage, nothing, exits=1) == ([], None, [])


def test_a_number_is_never_answered_with_a_longer_one_unless_asked(stage):
    stage.route([event(123), *map(event, range(500, 510))], to=["siem"])
    assert answer(stage, 12, exits=1) == ([], None, ["123"])
    assert "unless ... follows it; other ids start with 12: 123" in run(stage, "trace", 12, exits=1).stderr
    assert answer(stage, "12...") == (["123"], "123", [])
    assert "500, 501, 502, 503, 504 and more" in run(stage, "trace", "5...", exits=1).stderr
    stage.kill([event(12)], name="archive", history=False)
    assert answer(stage, 12) == (["12"], None, [])


def test_an_exact_id_and_an_unknown_one_take_one_pass_over_the_history(stage, monkeypatch):
    stage.route([event(12), event(123)], to=["siem"])
    passes, newest = [], history.Scan.newest
    monkeypatch.setattr(history.Scan, "newest", lambda *given: passes.append(1) or newest(*given))
    for asked, exits in ((12, 0), (1, 1), (ONE, 1)):
        run(stage, "trace", asked, exits=exits)
    assert len(passes) == 3


def outcome(stage, event_id, name="siem"):
    traced = lines(stage, "trace", event_id)[0]["events"][0]
    return traced["destinations"][name] | {"at": traced["times"].get(name)}


def test_a_trace_has_the_time_of_each_outcome(stage):
    def happens_at(act, state):
        before = now_ms()
        act()
        after, found = now_ms(), outcome(stage, 70)
        assert found["state"] == state and before <= parse_ms(found["at"]) <= after
        assert run(stage, "trace", 70).stdout.count(found["at"]) == 1
        return found["at"]

    stage.route([event(70)], to=["siem"], received_ms=now_ms() - 1000)
    assert outcome(stage, 70)["at"] is None
    happens_at(lambda: stage.settle("siem", "HTTP 400"), "dead")
    happens_at(lambda: run(stage, "dead", "purge", "--yes"), "purged")
    happens_at(lambda: run(stage, "replay", "--to=siem", "--since=1h"), "waiting")
    first = happens_at(lambda: stage.settle("siem"), "delivered")
    run(stage, "replay", "--to=siem", "--since=1h")
    stage.settle("siem")
    assert outcome(stage, 70) == {"state": "delivered", "detail": "2 times", "replayed": False, "at": first}


def test_a_receipt_of_the_first_release_has_no_time_and_takes_no_other(stage, redis_server):
    timed, old = stage.route([event(70), event(71)])

    async def note(store, ref):
        move = store.move(0)
        move.note("siem", [ref], ReceiptStatus.DELIVERED)
        await move.commit()

    stage.do(lambda store: note(store, timed.ref))
    ((name, data),) = receipts.encode("siem", [old.ref], ReceiptStatus.DELIVERED)
    redis_server.client.append(keys.Keys("relay").of(0, name), data)
    stage.route([event()], to=["siem"])
    assert outcome(stage, 70)["at"] and outcome(stage, 71)["at"] is None
    assert "delivered  time not recorded" in run(stage, "trace", 71).stdout
    stage.do(lambda store: note(store, old.ref))
    assert outcome(stage, 71)["at"] is None


async def listed(store, limit=1000, **given):
    search = Search(store, Filter(**given))
    views, _ = await search.newest_with_states(limit)
    return {view.ref: view.destinations for view in views}, await search.warnings()


async def traced(store, refs):
    found = [(await trace(store, ref=ref)).events[0] for ref in refs]
    return {one.ref: {name: its.state for name, its in one.destinations.items()} for one in found}


@pytest.mark.parametrize("spooled", [False, True])
def test_a_list_gives_the_states_that_a_trace_gives(stage, redis_server, spooled):
    names = ("took", "refused", "again", "slow", "gone", "dropped", "old", "old-dead")
    routed = stage.route(events(2), to=names, skipped=["full", "filled"])
    stage.route([event()])
    stage.settle("took")
    for name in ("refused", "again", "old-dead"):
        stage.settle(name, "HTTP 400")
    redis_server.client.delete(*redis_server.client.keys("*:outbox:gone"))
    if spooled:
        stage.report(spool={keys.outbox("gone"): SpoolLane(1, 100, now_ms())})

    async def compare(store):
        for name in ("again", "filled", "other"):
            await outbox.add_replayed(store, 0, name, routed[:1], 1)
        await outbox.add_replayed(store, 1, "refused", routed[:1], 1)
        await store.link.call("SADD", store.keys.meta("shards"), 0, 1)
        await outbox.discard(store, "dropped")
        for name in ("old", "old-dead"):
            await renames.move_some(store, name, f"new-{name}")
        states, warnings = await listed(store)
        assert (states, warnings) == (await traced(store, states), [])
        return states[f"{routed[0].ref:016x}"]

    assert stage.do(compare) == {
        "took": "delivered",
        **dict.fromkeys(("refused", "new-old-dead"), "dead"),
        **dict.fromkeys(("again", "slow", "filled", "other", "new-old"), "waiting"),
        **dict.fromkeys(("old", "old-dead"), "moved"),
        "gone": "waiting" if spooled else "unknown",
        "dropped": "purged",
        "full": "skipped",
    }


@pytest.mark.parametrize("fate", ["delivered", "remaining"])
def test_an_event_that_moves_while_a_list_is_made_is_not_called_unknown(stage, monkeypatch, fate):
    routed = stage.route([event()], to=["siem"])

    async def race(store):
        (entry,), real_page = await entries_of(store, keys.outbox("siem")), store.page

        async def settle_then_page(shard, lane, *more, **options):
            if lane == keys.outbox("siem"):
                await steps.commit_settled(store, 0, "siem", [entry], steps.Settled(**{fate: routed}))
            return await real_page(shard, lane, *more, **options)

        monkeypatch.setattr(store, "page", settle_then_page)
        return list((await listed(store))[0].values())

    assert stage.do(race) == [{"siem": "delivered" if fate == "delivered" else "waiting"}]


def test_a_thousand_states_take_a_few_calls_and_a_long_backlog_is_read_only_so_far(stage, monkeypatch):
    async def check(store):
        await route(store, stored(events(1000, note="wanted"), now_ms() - 1000), to=["siem"])
        calls, real_call = [], store.link.call
        monkeypatch.setattr(store.link, "call", lambda *words: calls.append(words) or real_call(*words))
        states, warnings = await listed(store)
        assert (list(states.values()), warnings) == ([{"siem": "waiting"}] * 1000, [])
        assert len(calls) < 20

        for _ in range(20):
            await route(store, stored(events(1)), to=["siem"])
        opened, open_events = [], packs.open_events
        monkeypatch.setattr(lookup, "MOST_BYTES", 5 * 4096)
        monkeypatch.setattr(packs, "open_events", lambda entry: opened.append(1) or open_events(entry))
        presumed, (warning,) = await listed(store, text="wanted")
        assert (presumed, len(opened)) == (states, 5)
        assert "'waiting' is presumed for 1,000 events" in warning

        await store.link.call("HSET", store.keys.of(0, "state"), "harmed_ms", now_ms())
        unsure, (warning,) = await listed(store, text="wanted")
        assert list(unsure.values()) == [{}] * 1000 and "no state is given" in warning

    stage.do(check)
