"""A trace, a list and `relay send --to` say the same of an event, and only a receipt makes it delivered."""

import json
from typing import get_args
from unittest.mock import AsyncMock

import pytest

from relay.events.decode import decode
from relay.events.times import now_ms
from relay.operations.send_to import DirectSend
from relay.search.views import EventState
from relay.store.core import keys, packs, processes, summary_receipts
from relay.store.core.packs import DeadLetter
from relay.store.queues import maintenance, outbox, renames, steps
from relay.store.queues.caveats import Caveat, describe
from tests.harness.events import event
from tests.harness.stage import entries_of, route, stored
from tests.search.test_trace import listed, traced

OUTBOX = keys.outbox("siem")


def direct_send(store):
    return DirectSend(store, "siem", "gitlab", decode(json.dumps(event()).encode()))


async def settle(store, outcome):
    for entry in await entries_of(store, OUTBOX):
        await steps.commit_settled(store, 0, "siem", [entry], outcome(packs.open_events(entry)))


async def deliver(store):
    await settle(store, steps.Settled)


async def reject(store):
    await settle(store, lambda sent: steps.Settled(dead=[DeadLetter(sent[0], now_ms(), "HTTP 400", "")]))


async def lose(store):
    (entry,) = await entries_of(store, OUTBOX)
    await store.link.call("XDEL", store.keys.of(0, OUTBOX), entry.id)


WAYS = {
    "delivered": deliver,
    "dead": reject,
    "waiting": lambda store: settle(store, lambda sent: steps.Settled(remaining=sent)),
    "purged": lambda store: outbox.discard(store, "siem"),
    "moved": lambda store: renames.move_some(store, "siem", "archive"),
    "unknown": lose,
}


@pytest.mark.parametrize("state", get_args(EventState))
def test_a_trace_a_list_and_a_send_agree(stage, state):
    stage.report()

    async def check(store):
        job = direct_send(store)
        if state == "skipped":  # A send is never skipped: it waits for room.
            await route(store, job.events, skipped=["siem"])
        elif state == "summarized":  # Nor is it ever summarized. Here a replay has counted a skipped event.
            await route(store, job.events, skipped=["siem"])
            move = store.move(0)
            for key, data in summary_receipts.encode("siem", [job.events[0].ref]):
                move.add_receipt(key, bytes(summary_receipts.ID_BYTES) + data)
            await move.commit()
        else:
            await route(store, job.events)
            await job.queue(60)
            await WAYS[state](store)
            await job.follow(0)
            assert [arrival.state for arrival in job.arrivals] == [state]
        states, warnings = await listed(store)
        assert (states, warnings) == (await traced(store, states), [])
        assert [one["siem"] for one in states.values()] == [state]

    stage.do(check)


def test_a_lost_event_is_not_delivered_because_another_was(stage):
    stage.report()

    async def check(store):
        job = direct_send(store)
        await job.queue(60)
        await lose(store)
        await route(store, stored([event()]), to=["siem"])
        await deliver(store)
        await job.follow(0)
        return job.arrivals

    assert stage.do(check) == [("unknown", "there is no receipt for it, and it is not waiting")]


def test_without_a_history_receipts_last_for_a_send_and_then_go(make_stage, redis_server, monkeypatch):
    stage = make_stage(queue={"history": "0"})
    stage.report()

    async def trim_after(store, seconds):
        with monkeypatch.context() as patch:
            patch.setattr(processes, "server_ms", AsyncMock(return_value=now_ms() + seconds * 1000))
            await maintenance.Maintenance(store).once()

    async def check(store):
        job = direct_send(store)
        await job.queue(60)
        await describe(store, "siem", Caveat("it was cut", ""))
        await settle(store, lambda sent: steps.Settled(sent, with_caveat=sent))
        await trim_after(store, 10)
        await job.follow(0)
        assert job.arrivals == [("delivered", "with a caveat: it was cut")]
        await trim_after(store, 600)

    stage.do(check)
    assert not redis_server.client.keys("*:receipts:*")


def test_regular_sends_do_not_keep_receipts_for_ever(make_stage, redis_server, monkeypatch):
    stage = make_stage(queue={"history": "0"})
    stage.report()

    async def check(store):
        await direct_send(store).queue(60)
        await deliver(store)
        assert redis_server.client.keys("*:receipts:*")
        monkeypatch.setattr(processes, "server_ms", AsyncMock(return_value=now_ms() + 86_400_000))
        await maintenance.keep_receipts(store)
        await maintenance.Maintenance(store).once()

    stage.do(check)
    assert not redis_server.client.keys("*:receipts:*")


def test_a_send_finds_a_dead_letter_whose_receipt_is_gone(stage, redis_server):
    stage.report()

    async def check(store):
        job = direct_send(store)
        await job.queue(60)
        await reject(store)
        redis_server.client.delete(*redis_server.client.keys("*:receipts:*"))
        await job.follow(0)
        return job.arrivals

    assert stage.do(check) == [("dead", "HTTP 400")]
