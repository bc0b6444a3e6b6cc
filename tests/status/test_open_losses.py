"""A loss stays a problem until it is mended or written off."""

import pytest

from relay.events.times import now_ms
from relay.store.core import keys, processes
from relay.store.core.counters import read_counters
from relay.store.ledger import missed_periods, recount
from tests.harness.commands import status
from tests.harness.events import events
from tests.status.reading import NAMES, STATE, follow_advice, problems

BOTH = ["ingress", "worker"]


def skip(stage, received_ms):
    stage.route(events(2), skipped=["siem"], received_ms=received_ms)


def miss(stage, received_ms):
    async def note(store):
        move = store.move(0)
        missed_periods.note(move, missed_periods.MissedPeriod("siem", received_ms, received_ms))
        await move.commit()

    stage.route(events(2), received_ms=received_ms)
    stage.do(note)


async def trim_one(store):
    move = store.move(0)
    move.trim_history(3600, 1)
    await move.commit()


async def recount_all(store):
    for doubt in await recount.mismatches(store, 0, await read_counters(store)):
        await recount.count_on(store, 0, doubt.lane)


@pytest.mark.parametrize("lose", [skip, miss])
@pytest.mark.parametrize("how", ["trimmed", "deleted"])
def test_a_replay_does_not_close_a_gap_that_the_history_has_partly_lost(stage, redis_server, lose, how):
    stage.report(roles=BOTH)
    lose(stage, now_ms() - 2000)
    lose(stage, now_ms() - 1000)
    assert "write-off" not in problems(stage)
    if how == "trimmed":
        stage.do(trim_one)
    else:
        stream = NAMES.of(0, keys.RECENT)
        redis_server.client.xdel(stream, redis_server.client.xrange(stream)[0][0])
        stage.do(recount_all)
    assert "Queued 2 events" in follow_advice(stage, problems(stage), "replay")
    assert "history no longer has all" in problems(stage)
    follow_advice(stage, problems(stage), "write-off", "--yes")
    assert status(stage)["state"] == "ok"


def test_a_replay_closes_a_gap_although_older_history_is_gone(stage):
    stage.report(roles=BOTH)
    stage.route(events(1), received_ms=now_ms() - 9000)
    skip(stage, now_ms() - 2000)
    stage.do(trim_one)
    follow_advice(stage, problems(stage), "replay")
    assert status(stage)["state"] == "ok"


def test_without_a_history_the_advice_is_no_replay_from_it(make_stage):
    stage = make_stage(queue={"history": "0s"})
    stage.report(roles=BOTH)
    stage.route(events(2), skipped=["siem"], history=False)
    assert "--only-skipped" not in problems(stage)
    follow_advice(stage, problems(stage), "write-off", "--yes")
    assert status(stage)["state"] == "ok"


def test_what_a_destination_skipped_outlasts_its_name(stage):
    skip(stage, now_ms())
    stage.relay.configure(destinations={"lake": {"type": "stdout"}})
    stage.report(roles=BOTH)
    assert "Queued 2" in follow_advice(stage, problems(stage).replace("NEW_NAME", "lake"), "replay")
    follow_advice(stage, problems(stage), "write-off", "--yes")
    assert status(stage)["state"] == "ok"


def test_an_ingress_that_falls_silent_may_be_spooling_and_is_not_forgotten(stage):
    long_ago = now_ms() - 3_600_000
    stage.report(roles=BOTH)
    stage.report("cut-off", roles=["ingress"], seen_ms=long_ago)
    stage.report("stopped", roles=["ingress"], seen_ms=long_ago, stopped=True)
    stage.report("killed-worker", seen_ms=long_ago)
    stage.do(processes.forget_the_dead)
    (problem,) = problems(stage).splitlines()
    assert problem.startswith("warning: The ingress cut-off has been silent")
    follow_advice(stage, problem, "write-off", "--yes")
    assert [one["name"] for one in status(stage)["processes"]] == ["worker-1"]


def test_dead_letters_are_found_again_when_the_counters_are_deleted(stage, redis_server):
    stage.kill(events(2))
    redis_server.client.delete(STATE)
    stage.do(recount_all)
    assert "siem has 2 dead letters" in problems(stage)
