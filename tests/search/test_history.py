import json
from functools import partial

import pytest

from relay.events.times import now_ms, rfc3339
from relay.search.filters import Filter
from relay.store.core import keys, packs
from relay.store.core.processes import SpoolLane
from relay.store.queues import history, maintenance
from tests.harness.commands import fates, lines, run
from tests.harness.events import event, events, ids
from tests.harness.stage import entries_of, route, stored


@pytest.fixture
def merge_now(monkeypatch):
    monkeypatch.setattr(maintenance, "now_ms", lambda: now_ms() + 2 * maintenance.MERGE_AT_LATEST_MS)


def found(recorded):
    return ids(one.event.fields() for one in recorded)


def test_search_goes_by_the_time_of_receipt_even_where_a_spool_was_late(stage):
    new, middle, old = events(40), events(2), events(40)
    for items, hours in ((new, 0), (middle, 2), (old, 4)):
        stage.route(items, received_ms=now_ms() - hours * 3_600_000)
    assert ids(lines(stage, "search", "--since", "3h", "--until", "1h")) == ids(middle)
    assert ids(lines(stage, "search", "--limit", 42)) == ids(new + middle)
    table = run(stage, "search", "--since", "1d")
    assert len(table.stdout.splitlines()) == 51
    assert "later than asked" in table.stderr and "newest 50" in table.stderr


def test_a_merge_in_the_middle_of_a_scan_neither_hides_nor_doubles_events(stage, merge_now, monkeypatch):
    items, real_page = events(12), None
    for item in items:
        stage.route([item])

    async def scan(store):
        nonlocal real_page

        async def page_then_merge(*arguments, **options):
            monkeypatch.setattr(store, "page", real_page)
            page = await real_page(*arguments, **options)
            assert await maintenance.merge_recent(store, 0)
            return page

        real_page = store.page
        monkeypatch.setattr(store, "page", page_then_merge)
        return [one async for _, some in history.Scan(store, Filter()).forwards() for one in some]

    assert found(stage.do(scan)) == ids(items)


def test_tail_shows_each_new_event_once_whenever_it_is_merged(stage, merge_now):
    stage.route(events(2))
    seen_first, merged_first = events(2), events(2)

    async def follow(store):
        follower = history.Follower(store, Filter())
        await follower.begin()
        await route(store, stored(seen_first))
        shown = [one async for some in follower.news() for one in some]
        await route(store, stored(merged_first))
        assert await maintenance.merge_recent(store, 0)
        return shown + [one async for some in follower.news() for one in some]

    assert found(stage.do(follow)) == ids(seen_first + merged_first)


def test_a_scan_says_when_trimming_has_overtaken_it(stage):
    for _ in range(8):
        stage.route(events(40))

    async def outrun(store, trim):
        scan = history.Scan(store, Filter())
        async for _ in scan.forwards():
            move = store.move(0)
            move.trim_history(3600, trim)
            await move.commit()
        return scan.outrun

    assert [stage.do(lambda store, trim=trim: outrun(store, trim)) for trim in (0, 10**9)] == [False, True]


def test_a_damaged_pack_is_reported_and_the_rest_is_searched(stage):
    items = events(2)
    stage.route(items)

    async def damage(store):
        move = store.move(0)
        move.add(keys.HISTORY, [packs.Entry(5, now_ms(), 10, b"\x01nonsense")])
        await move.commit()

    stage.do(damage)
    result = run(stage, "search", "--json")
    assert ids(map(json.loads, result.stdout.splitlines())) == ids(items)
    assert "5 events in damaged packs" in result.stderr


def test_event_text_is_inert_in_tables_and_json_and_keeps_its_meaning(stage):
    hostile = "\x1b[2J\x9b\u202e\x7f"
    body = json.dumps(event(hostile, author_name=hostile), ensure_ascii=False, separators=(",\t", ":"))
    stage.kill([body.encode()], reason=hostile)
    for command in (["search"], ["dead", "list"], ["trace", hostile]):
        for style in ([], ["--json"]):
            text = run(stage, *command, *style, color=True).stdout
            assert "\\u001b[2J" in text
            assert not any(active in text for active in ("\x1b[2J", *hostile[-3:]))
    assert lines(stage, "search")[0]["event"]["author_name"] == hostile


def test_trace_tells_each_fate_apart(make_stage):
    names = ("took", "refused", "slow", "full", "other")
    stage = make_stage(destinations={name: {"type": "stdout"} for name in names})
    stage.route([event(70), event(700)], to=names[:3], skipped=["full"])
    stage.settle("took")
    stage.settle("refused", "HTTP 400")
    assert fates(stage, 70) == {"took": "delivered", "refused": "dead", "slow": "waiting", "full": "skipped"}
    run(stage, "dead", "redrive")
    run(stage, "replay", "--to", "other", "--since", "1h")
    assert [fates(stage, 70)[name] for name in ("refused", "other")] == ["waiting", "waiting"]
    stage.settle("other")
    assert lines(stage, "trace", 70)[0]["events"][0]["destinations"]["other"] == {
        "state": "delivered",
        "detail": "",
        "replayed": True,
    }


def test_an_event_that_has_vanished_without_a_receipt_is_never_called_delivered(stage, redis_server):
    stage.route([event(70)], to=["siem"])
    redis_server.client.delete(*redis_server.client.keys("*:outbox:siem"))
    assert fates(stage, 70) == {"siem": "unknown"}
    stage.report(spool={keys.outbox("siem"): SpoolLane(1, 100, now_ms())})
    assert fates(stage, 70) == {"siem": "waiting"}


def test_trace_shows_every_event_with_the_id_also_those_that_the_history_has_let_go(stage):
    start = now_ms() - 10_000
    stage.kill([event(70)], history=False, received_ms=start)
    stage.route([event("70")], to=["siem"], received_ms=now_ms() + 1)
    stage.route([event(71)], to=["archive"], history=False)
    first, second = lines(stage, "trace", 70)[0]["events"]
    assert (first["received_at"], first["routes"]) == (rfc3339(start), None)
    assert [one["destinations"]["siem"]["state"] for one in (first, second)] == ["dead", "waiting"]
    assert fates(stage, 71) == {"archive": "waiting"}
    stage.settle("archive", "HTTP 400")
    assert fates(stage, 71) == {"archive": "dead"}
    assert "no stored event has the id 72; the history starts at" in run(stage, "trace", 72, exits=1).stderr


def test_an_event_without_an_id_is_traced_by_the_ref_that_search_shows(stage):
    stage.route([b"not json", b"nor this"], to=["siem"])
    option = run(stage, "search", "nor this").stdout.splitlines()[1].split()[1:3]
    (traced,) = lines(stage, "trace", *option)[0]["events"]
    assert (traced["event"]["unparsed"], traced["destinations"]["siem"]["state"]) == ("nor this", "waiting")


def test_without_a_history_search_and_tail_say_so(make_stage):
    stage = make_stage(queue={"history": "0"})
    for command in ("search", "tail"):
        assert "queue.history is 0" in run(stage, command, exits=1).stderr


def test_a_large_event_does_not_wait_among_the_small_packs_that_are_looked_at_every_two_seconds(stage):
    stage.route([event(1)])
    stage.route([event(2, note="x" * (2 * packs.PACK_BYTES))])
    recent, history = (stage.do(partial(entries_of, lane=lane)) for lane in (keys.RECENT, keys.HISTORY))
    assert [[one.id() for one in packs.open_events(entry)] for entry in (*recent, *history)] == [["1"], ["2"]]
    assert (len(recent), len(history)) == (1, 1)
    assert sorted(one["id"] for one in lines(stage, "search")) == ["1", "2"]
