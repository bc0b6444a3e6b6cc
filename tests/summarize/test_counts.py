"""Whole events plus all counts are the events routed, whatever happens between the steps."""

import contextlib
import json

import pytest

from relay.config.load import Needs
from relay.operations.resume import Resume
from relay.process.load_config import load_config
from relay.routing.fan_out import DecodedEntry, FanOut
from relay.routing.rules import Rules
from relay.status.read import read_status
from relay.store import Stat, Store, read_counters, summaries
from relay.store.core import keys, packs
from relay.store.core.receipts import Refs
from relay.store.queues import steps
from relay.summarize.closing import close_due
from relay.summarize.step import Summarizer
from relay.summarize.totals import summary
from tests.harness.commands import run
from tests.harness.events import event, events
from tests.harness.stage import Stage, entries_of

_refs = Refs()


@pytest.fixture
async def store(make_relay, redis_server):
    siem = {"type": "stdout", "summarize": {"every": "1h"}}
    settings = {"redis": {"url": redis_server.url}, "queue": {"max_memory": "2MB"}}
    relay = make_relay(start=False, destinations={"siem": siem}, **settings)
    store = Store(load_config(relay.path, Needs.NOTHING).config)
    yield store
    await store.close()


async def arrive(store, items):
    pack = packs.pack_bodies([packs.Body("gitlab", "", 1, json.dumps(items).encode())])
    await store.admit(0, keys.INBOX, [pack])
    return (await entries_of(store, keys.INBOX))[-1]


async def prepare(store, *entries, repeated=None):
    """A router's step, up to its script. Returns the ids that it sends whole, and the rest of the step."""
    rules = Rules(store.config.routes)
    opened = [DecodedEntry(entry, rules, drop_repeats=entry is repeated) for entry in entries]
    repeats = [set(one.positions) for one in opened]
    amend = await Summarizer(store, store.config)(0, opened, repeats)
    step = FanOut(opened, repeats, _refs.take(sum(len(one.judged) for one in opened)), keep_history=True)
    amend(step.routed)
    whole = [one.id() for one in step.by_destination.get("siem", [])]
    return whole, lambda: steps.commit_routed(store, 0, entries, step.routed)


async def route(store, items):
    whole, commit = await prepare(store, await arrive(store, items))
    assert await commit()
    return whole


async def close_all(store):
    closed, _ = await summaries.close(store, 0, "siem", everything=True)
    made = [summary(one.id.hex(), one.totals) for one in closed]
    return lambda: summaries.queue(store, 0, "siem", closed, made)


async def queued(store):
    """The number of whole events, and each `relay_summary`."""
    assert (await read_status(store)).balance.remainder == 0
    entries = await entries_of(store, keys.outbox("siem"))
    found = [one.fields().get("relay_summary") for entry in entries for one in packs.open_events(entry)]
    return found.count(None), list(filter(None, found))


async def test_a_step_that_is_done_again_sends_the_same_events_whole_even_if_the_group_has_a_new_first(store):
    entry = await arrive(store, [event("a"), event("b")])
    assert (await prepare(store, entry))[0] == ["a"]  # It may now be in a spool. The worker dies.
    await close_all(store)
    assert await route(store, [event("c"), event("d")]) == ["c"]
    whole, commit = await prepare(store, entry)
    assert whole == ["a"]
    assert [await commit(), await commit()] == [True, False]
    await (await close_all(store))()
    whole, (made,) = await queued(store)
    assert (whole, made["count"], made["first_id"]) == (2, 2, "c")
    assert await store.link.ask("", "KEYS", "*group*") == await store.link.ask("", "KEYS", "*claims*") == []
    assert (await read_counters(store)).get(Stat.GROUP_BYTES, "siem") == 0


async def test_the_second_copy_of_a_pack_neither_makes_nor_ends_the_claim_of_the_first(store):
    entry = await arrive(store, [event("a"), event("b")])
    await store.admit(0, keys.INBOX, [entry])
    copy, other = (await entries_of(store, keys.INBOX))[-1], await arrive(store, [event("c", author_id=8)])
    whole, commit = await prepare(store, copy, other, repeated=copy)
    assert whole == ["c"]
    assert (await prepare(store, entry))[0] == ["a"]  # It may now be in a spool. The worker dies.
    assert await commit()
    assert (await prepare(store, entry))[0] == ["a"]


async def test_a_step_does_not_count_an_entry_that_another_worker_has_routed(store):
    first, second = await arrive(store, events(3)), await arrive(store, events(4))
    _, slow = await prepare(store, first, second)
    assert await (await prepare(store, first))[1]()
    assert not await slow()
    assert await (await prepare(store, second))[1]()
    await (await close_all(store))()
    whole, (made,) = await queued(store)
    assert (whole, made["count"]) == (1, 6)


async def test_a_closed_group_is_final_and_is_queued_once(store):
    await route(store, events(3))
    _, late = await prepare(store, await arrive(store, events(5)))
    one, another = await close_all(store), await close_all(store)
    await late()
    assert [await one(), await another()] == [True, False]
    await (await close_all(store))()
    whole, made = await queued(store)
    assert (whole, [one["count"] for one in made]) == (1, [2, 5])


async def test_a_full_share_closes_groups_early_and_meanwhile_events_go_whole(store):
    await route(store, [event(author_id=n // 2) for n in range(600)])
    assert len(await route(store, events(3))) == 3
    while await close_due(store, 0, "siem"):
        pass
    state = await read_counters(store)
    assert 0 < state.get(Stat.GROUP_BYTES, "siem") < store.budget.groups
    whole, made = await queued(store)
    assert whole + sum(one["count"] for one in made) + state.get(Stat.IN_GROUPS, "siem") == 603
    assert len(await route(store, events(3, author_id=1000))) == 1


async def test_a_group_with_many_addresses_is_closed_early_with_all_of_them(store):
    addresses = [f"10.0.0.{n}" for n in range(summaries.MOST_ADDRESSES + 1)]
    for some in (addresses[:50], addresses[50:]):
        await route(store, [event(ip_address=address) for address in some])
    await close_due(store, 0, "siem")
    _, (made,) = await queued(store)
    assert made["addresses"] == sorted(addresses[1:])


async def test_groups_that_something_else_deleted_count_as_lost(store):
    await route(store, events(4))
    await store.link.call("DEL", store.keys.of(0, keys.groups("siem")))
    await close_due(store, 0, "siem")
    status = await read_status(store)
    assert (status.lost, status.balance.destinations["siem"].lost, status.balance.remainder) == (3, 3, 0)


def test_a_replay_that_is_interrupted_after_each_pack_counts_each_event_once(
    make_relay, redis_server, tmp_path, monkeypatch
):
    siem = {"type": "stdout", "summarize": {"every": "1h"}}
    stage = Stage(make_relay(start=False, redis={"url": redis_server.url}, destinations={"siem": siem}))
    (path := tmp_path / "kept").write_text(json.dumps([event(author_id=n % 3) for n in range(10)]))
    note_queued = Resume.note_queued

    async def note_and_die(resume, queued):
        await note_queued(resume, queued)
        raise RuntimeError

    monkeypatch.setattr(Resume, "note_queued", note_and_die)
    for _ in ("the first events", "their summaries"):
        with contextlib.suppress(RuntimeError, AssertionError):
            run(stage, "replay", "--to", "siem", "--from", path)
    assert "Resumed after 6 events" in run(stage, "replay", "--to", "siem", "--from", path).stdout
    counts = [one.get("relay_summary", {}).get("count") for one in stage.waiting("siem")]
    assert counts == [None, None, None, 3, 2, 2]


@pytest.mark.parametrize(("hours", "closes"), [(1, False), (3, True)])
async def test_a_group_does_not_wait_for_a_server_whose_clock_has_stepped_back(store, hours, closes):
    await route(store, events(3))
    due = store.keys.of(0, keys.groups_due("siem"))
    (group,) = await store.link.call("ZRANGE", due, 0, -1)
    await store.link.call("ZINCRBY", due, hours * 3_600_000, group)
    await close_due(store, 0, "siem")
    assert [one["count"] for one in (await queued(store))[1]] == ([2] if closes else [])
