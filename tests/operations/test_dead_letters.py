import asyncio
import json
import stat

from relay.events.times import now_ms
from relay.operations.dead_letters import DeadLetters
from relay.operations.throttle import Progress
from relay.search.filters import Filter
from relay.store.core import keys, packs
from relay.store.core.counters import read_counters
from relay.store.queues import steps
from tests.harness.commands import fates, in_background, lines, run, status
from tests.harness.events import event, events, ids
from tests.harness.waiting import until


def test_filters_choose_what_is_listed_and_redriven(stage):
    big, odd, elsewhere = events(2), [event(), event(entity_path="labs/x")], events(1)
    stage.kill(big, reason="HTTP 413")
    stage.kill(odd)
    stage.kill(elsewhere, "archive")
    assert ids(lines(stage, "dead", "list")) == ids(big + odd + elsewhere)
    assert ids(lines(stage, "dead", "list", "--reason", "http 413")) == ids(big)
    assert ids(lines(stage, "dead", "list", "-d", "siem", "--limit", 2)) == ids(odd)
    run(stage, "dead", "redrive", "-d", "siem", "--reason", "400", "--match", "entity_path=acme/*")
    assert stage.waiting("siem") == odd[:1]
    assert ids(lines(stage, "dead", "list")) == ids(big + odd[1:] + elsewhere)
    assert "unknown destination" in run(stage, "dead", "list", "-d", "nope", exits=2).stderr


def test_an_interrupted_redrive_leaves_each_event_in_one_place_and_can_be_run_again(stage):
    items = events(1500)
    stage.kill(items)
    stage.report()
    with in_background(stage, "dead", "redrive") as redrive:
        until(lambda: "waiting for siem" in redrive.printed(), redrive.printed)
    queued = stage.waiting("siem")
    assert (redrive.returncode, 0 < len(queued) < 1500) == (1, True)
    assert f"Stopped after {len(queued)} events" in redrive.printed()
    assert ids(queued + lines(stage, "dead", "list")) == ids(items)
    run(stage, "pause", "siem")
    run(stage, "dead", "redrive")
    assert ids(stage.waiting("siem")) == ids(items)


def test_two_operators_who_redrive_at_once_queue_each_event_once(stage):
    items = events(300, entity_path="a") + events(300, entity_path="b")
    stage.kill(items[::2] + items[1::2])
    progresses = [Progress(), Progress()]

    async def both(store):
        filters = (Filter(), Filter(match=["entity_path=b"]))
        choices = [await DeadLetters.choose(store, None, wanted, None) for wanted in filters]
        await asyncio.gather(*(one.redrive(store, its) for one, its in zip(choices, progresses, strict=True)))

    stage.do(both)
    assert (ids(stage.waiting("siem")), sum(one.events for one in progresses)) == (ids(items), 600)


def test_full_dead_letters_can_be_redriven_although_the_workers_then_take_nothing(make_stage):
    stage = make_stage(queue={"max_memory": "256KiB"})
    stage.kill(events(600))
    stage.route(events(400), to=["siem"])
    stage.report()

    async def redrive_until_the_workers_can_go_on(store):
        assert await steps.dead_letters_full(store, 0, "siem")
        chosen = await DeadLetters.choose(store, "siem", Filter(), None)
        task = asyncio.create_task(chosen.redrive(store, Progress()))
        async with asyncio.timeout(30):
            while await steps.dead_letters_full(store, 0, "siem"):
                await asyncio.sleep(0.02)
        task.cancel()
        return await read_counters(store)

    state = stage.do(redrive_until_the_workers_can_go_on)
    assert state.get("events", keys.outbox("siem")) + state.get("events", keys.dead("siem")) == 1000


def test_purge_asks_first(stage):
    stage.kill([event(70), event(71)])
    assert "Delete 2 dead letters of all" in run(stage, "dead", "purge", stdin="n\n", exits=1).stderr
    assert "pass --yes" in run(stage, "dead", "purge", stdin="", exits=1).stderr
    assert len(lines(stage, "dead", "list")) == 2
    assert "Purged 1 dead letter." in run(stage, "dead", "purge", "--match", "id=70", stdin="y\n").stdout
    assert [fates(stage, n)["siem"] for n in (70, 71)] == ["purged", "dead"]


def test_a_purge_spares_what_died_after_the_operator_was_asked(stage):
    stage.kill(events(2))
    chosen, later = stage.do(lambda store: DeadLetters.choose(store, None, Filter(), None)), events(1)
    stage.kill(later)
    stage.do(lambda store: chosen.purge(store, Progress()))
    assert ids(lines(stage, "dead", "list")) == ids(later)


def test_only_a_removed_destination_can_lose_its_backlog_and_it_cannot_be_redriven(stage):
    stage.kill(events(1), "gone")
    stage.route(events(3), to=["siem", "gone"])
    purge = ("dead", "purge", "--backlog", "--yes")
    assert "still configured" in run(stage, *purge, "-d", "siem", exits=1).stderr
    assert "discarded whole" in run(stage, *purge, "-d", "gone", "--since", "1h", exits=2).stderr
    assert "gone is not configured" in run(stage, "dead", "redrive", exits=1).stderr
    assert run(stage, *purge, "-d", "gone").stdout == "Purged 1 dead letter and a backlog of 3 events.\n"
    assert {name: one["backlog"] for name, one in status(stage)["destinations"].items()} == {
        "archive": 0,
        "siem": 3,
    }
    state = stage.do(read_counters)
    assert (state.get("purged", "gone"), state.get("purged_ms", "gone") > 0) == (3, True)


def test_an_export_is_private_overwrites_nothing_and_can_be_replayed(stage):
    items, path = events(2), stage.folder / "dead.ndjson"
    stage.kill(items)
    run(stage, "dead", "export", "-o", path)
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    assert "File exists" in run(stage, "dead", "export", "-o", path, exits=1).stderr
    assert path.read_text() == run(stage, "dead", "export").stdout
    assert [json.loads(line)["reason"] for line in path.read_text().splitlines()] == ["HTTP 400"] * 2
    run(stage, "replay", "--to", "archive", "--from", path)
    assert stage.waiting("archive") == items


def test_an_unreadable_dead_letter_is_shown_and_holds_up_no_other(stage):
    async def damage(store):
        move = store.move(0)
        move.add(keys.dead("siem"), [packs.Entry(1, now_ms(), 9, b"\x01nonsense")])
        await move.commit()

    stage.do(damage)
    stage.kill(events(1))
    assert "1 dead letter could not be read" in run(stage, "dead", "redrive").stderr
    assert [letter["reason"] for letter in lines(stage, "dead", "list")] == [
        "this dead letter cannot be read"
    ]
    assert "Purged 1" in run(stage, "dead", "purge", "--yes").stdout
