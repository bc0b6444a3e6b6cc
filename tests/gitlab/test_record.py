"""Whichever copy of a saved event comes first, and whatever crashes in between, one is routed."""

import asyncio
from datetime import datetime, timedelta, timezone

import pytest
from msgspec.structs import replace

from relay.gitlab.dedup import SavedEventFilter
from relay.routing.fan_out import DecodedEntry
from relay.routing.rules import Rules
from relay.store.core import keys
from relay.store.gitlab import seen_events
from relay.store.gitlab.origins import Origin
from tests.harness.commands import lines, status
from tests.harness.events import event, ids


def test_a_streamed_event_is_not_added_even_without_marks_and_history(make_stepwise, gitlab):
    steps = make_stepwise(queue={"dedup_window": "0", "history": "0"})
    steps.begin_record(ago=7200)
    came = gitlab.save(3, ago=5, to={"a": 1})
    gitlab.save(2, ago=5)
    steps.accept([*came[:2], came[2] | {"id": str(came[2]["id"])}])
    steps.route()
    assert "3 had come. Would add 2." in steps.backfill("--dry-run").stdout
    first = steps.backfill()
    assert "3 had come. Added 2." in first.stdout and "record" not in first.stderr
    assert steps.route()[2:4] == (2, 2)
    assert "5 had come. Added 0." in steps.backfill().stdout


def test_a_copy_that_is_a_test_does_not_stand_in_for_the_saved_event(make_stepwise, gitlab):
    steps = make_stepwise()
    steps.begin_record(ago=7200)
    (saved,) = gitlab.save(ago=5)
    steps.accept([saved | {"relay_test": True}])
    steps.route()
    assert "Added 1." in steps.backfill().stdout
    steps.route()
    assert sorted("relay_test" in one for one in steps.routed()) == [False, True]


def test_the_same_id_at_another_time_is_another_event(make_stepwise, gitlab):
    steps, (saved,) = make_stepwise(), gitlab.save(ago=5)
    steps.accept([saved | {"created_at": "2026-01-01T00:00:00.000Z"}])
    steps.route()
    assert "Added 1." in steps.backfill().stdout


@pytest.mark.parametrize("shard", [0, 1])
def test_a_streamed_copy_that_comes_after_the_fetched_one_is_a_repeat_and_was_not_missed(
    make_stepwise, gitlab, shard
):
    steps = make_stepwise(queue={"shards": 2})
    steps.begin_record(ago=7200)
    saved = gitlab.save(3, ago=5, to=True)
    steps.backfill()
    assert steps.route().missed == 3
    for _ in range(2):
        steps.accept(saved[:2], shard=shard)
        assert steps.route().missed == 1
    assert ids(steps.routed()) == ids(saved)


def test_copies_that_wait_in_the_inbox_together_are_routed_once_and_the_streamed_one_wins(
    make_stepwise, gitlab
):
    steps = make_stepwise()
    steps.begin_record(ago=7200)
    streamed, _ = gitlab.save(2, ago=5, to=True)
    steps.accept([streamed])
    assert "still wait to be routed" in steps.backfill().stderr
    steps.backfill()
    assert steps.route().missed == 1
    assert ids(steps.routed()) == ids(gitlab.rows) and streamed in steps.routed()
    assert [lines(steps.relay, "trace", one["id"])[0]["events"][0]["backfilled"] for one in gitlab.rows] == [
        False,
        True,
    ]


@pytest.mark.parametrize("claimed", [[0], [1], [2], [1, 0, 2], [2, 1, 0]], ids=str)
def test_a_router_that_dies_after_its_claims_loses_and_repeats_nothing(make_stepwise, gitlab, claimed):
    """The inbox holds a streamed copy and two fetched ones, all with the same fingerprint."""
    steps, saved = make_stepwise(), gitlab.save(3, ago=5)
    steps.begin_record(ago=7200)
    steps.accept(saved)
    steps.backfill()
    steps.backfill()

    async def claim_and_die(store):
        entries, rules = await store.page(0, keys.INBOX, "-", "+", 10), Rules(store.config.routes)
        screen = SavedEventFilter(store, {"gitlab": store.config.sources["gitlab"].api})
        await screen(0, [DecodedEntry(entries[n], rules, drop_repeats=True) for n in claimed])

    steps.do(claim_and_die)
    assert steps.route().missed == 0
    assert ids(steps.routed()) == ids(saved)


def test_an_entry_that_a_failover_has_taken_away_claims_nothing(make_stepwise):
    steps, name = make_stepwise(), seen_events.name_of("1", 5)
    steps.accept([event()])

    async def claim(store):
        (entry,) = await store.page(0, keys.INBOX, "-", "+", 1)
        await seen_events.claim(
            store, 0, replace(entry, id="1-1"), "gitlab", Origin.STREAMED, [seen_events.Copy(name)]
        )
        return await seen_events.look_up(store, "gitlab", [name])

    assert steps.do(claim).origins == [b""]


def test_two_shards_that_claim_at_once_never_both_drop(make_stepwise):
    steps, copies = make_stepwise(queue={"shards": 2}), [seen_events.Copy(seen_events.name_of("1", 5))]
    for shard in (0, 1):
        steps.accept([event()], shard=shard)

    async def claim(store):
        async def of(shard, origin):
            (entry,) = await store.page(shard, keys.INBOX, "-", "+", 1)
            return (await seen_events.claim(store, shard, entry, "gitlab", origin, copies)).repeats

        return [await asyncio.gather(of(0, Origin.MISSED), of(1, Origin.STREAMED)) for _ in range(2)]

    first, again = steps.do(claim)
    assert first == again and [] in first


def test_different_events_that_share_an_id_and_a_time_are_all_routed(make_stepwise):
    steps = make_stepwise()
    for author in (1, 2):
        steps.accept([event(1665000000, author_id=author)])
        steps.route()
    assert len(steps.routed()) == 2


def test_what_a_worker_without_api_has_routed_is_found_in_the_history(make_stepwise, gitlab):
    steps = make_stepwise()
    steps.begin_record(ago=7200)
    steps.accept(gitlab.save(2, ago=5))
    steps.route(screened=False)
    gitlab.save(ago=5)
    result = steps.backfill()
    assert "2 had come. Added 1." in result.stdout and "looked up in the history" in result.stderr
    assert steps.route()[2:4] == (1, 0)


def test_the_record_is_bounded_and_says_where_it_ends(make_stepwise, gitlab, redis_server):
    steps = make_stepwise(queue={"max_memory": "2MiB", "history": "0"})
    steps.begin_record(ago=7200)
    steps.accept(gitlab.save(50, ago=60, stream=False) + gitlab.save(1000, ago=5, stream=False))
    steps.route()
    (key,) = redis_server.client.keys("*received:gitlab")
    assert redis_server.client.zcard(key) == 1000
    assert redis_server.client.memory_usage(key, samples=0) < 1000 * seen_events.MEMBER_BYTES
    result = steps.backfill("--dry-run")
    assert "1,000 had come. Would add 50." in result.stdout
    assert "may be delivered again" in result.stderr


@pytest.mark.parametrize("shard", [0, 1])
def test_a_streamed_copy_is_not_dropped_if_the_routes_want_it_where_the_fetched_one_did_not_go(
    make_stepwise, gitlab, shard
):
    """In a fetched copy, `details.to` is text and has no fields."""
    steps = make_stepwise(queue={"shards": 2})
    wanted = {"name": "admins", "match": {"details.to.admin": True}, "to": ["out"]}
    unwanted = {"name": "text", "match": {"details.to": "*guest*"}, "to": ["out"]}
    steps.relay.configure(routes=[wanted, unwanted])
    steps.begin_record(ago=7200)
    saved = gitlab.save(ago=5, to={"admin": True}) + gitlab.save(ago=5, to={"guest": True})
    steps.backfill()
    steps.route()
    for _ in range(2):
        steps.accept(saved, shard=shard)
        assert steps.route().missed == 0
    found = status(steps.relay)
    assert found["destinations"]["out"]["backlog"] == 2
    assert [found["sources"]["gitlab"][key] for key in ("routed", "unrouted", "repeated")] == [2, 1, 3]


def test_a_saved_event_that_gitlab_never_streams_was_not_missed(make_stepwise, gitlab):
    steps = make_stepwise()
    steps.begin_record(ago=7200)
    for path in (None, "acme/app"):
        gitlab.save(ago=5, path=path, kind=None)
    gitlab.save(ago=5, path=None)
    assert "Added 3." in steps.backfill().stdout
    assert steps.route()[2:4] == (3, 2)


def test_odd_times_neither_evict_an_event_nor_hide_it(make_stepwise, gitlab):
    steps, saved = make_stepwise(queue={"max_memory": "2MiB", "history": "0"}), gitlab.save(3, ago=5)
    steps.begin_record(ago=7200)
    elsewhere = datetime.fromisoformat(saved[0]["created_at"]).astimezone(timezone(timedelta(hours=2)))
    finer = saved[1]["created_at"].replace("Z", "999Z")
    steps.accept([saved[0] | {"created_at": elsewhere.isoformat()}, saved[1] | {"created_at": finer}])
    steps.accept([event(1, created_at="2200-01-01T00:00:00Z"), event(2, created_at=None)])
    steps.accept([event(n, created_at="2001-01-01T00:00:00Z") for n in range(3, 1100)])
    steps.route()
    result = steps.backfill()
    assert "2 had come. Added 1." in result.stdout and "record" not in result.stderr
