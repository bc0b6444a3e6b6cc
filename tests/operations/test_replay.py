import asyncio
import gzip
import json
import os

from relay.events.times import now_ms
from relay.operations.replay import Replay
from relay.operations.throttle import SHARE, Progress
from relay.search.filters import Filter
from relay.store.core import keys
from relay.store.core.counters import read_counters
from tests.harness.commands import run, wait_for
from tests.harness.events import event, events, ids, read_ndjson


def ndjson(items):
    return "".join(f"{json.dumps(item)}\n" for item in items).encode()


def replay_until_it_waits(stage):
    """Returns the progress and the counters at that moment, and the outbox's share."""

    async def replay(store):
        progress = Progress()
        task = asyncio.create_task(Replay(store, "siem", Filter(), progress).from_history())
        while not (progress.waiting or task.done()):
            await asyncio.sleep(0.02)
        task.cancel()
        return progress, await read_counters(store), store.budget.share(keys.outbox("siem"))

    return stage.do(replay)


def test_replay_follows_todays_routes_unless_told_otherwise(make_stage):
    stage = make_stage(routes=[{"match": {"entity_path": "labs/*"}, "to": ["siem"]}])
    labs, rest = events(2, entity_path="labs/x"), events(3)
    stage.route(events(1, entity_path="labs/old"), received_ms=now_ms() - 7_200_000)
    stage.route(labs + rest)
    dry = run(stage, "replay", "--to", "siem", "--since", "1h", "--dry-run")
    assert "Would queue 2 events for siem.\nLeft out 3 events" in dry.stdout
    assert (dry.stderr, stage.waiting("siem")) == ("", [])
    run(stage, "replay", "--to", "siem", "--since", "1h")
    assert stage.waiting("siem") == labs
    assert "no route leads" in run(stage, "replay", "--to", "archive", "--since", "1h", exits=2).stderr
    everything = run(stage, "replay", "--to", "archive", "--since", "3h", "--ignore-routes")
    assert len(stage.waiting("archive")) == 6
    assert "later than asked" in everything.stderr
    assert "--since is needed" in run(stage, "replay", "--to", "siem", exits=2).stderr


def test_a_served_destination_gets_only_a_little_ahead_of_live_events_and_a_paused_one_gets_all(stage):
    stage.route(events(3000))
    stage.report()
    progress, state, _ = replay_until_it_waits(stage)
    assert progress.waiting == "waiting for siem: it has a backlog"
    assert 0 < state.get("events", keys.outbox("siem")) <= 500
    run(stage, "pause", "siem")
    assert "Queued 3,000 events" in run(stage, "replay", "--to", "siem", "--since", "1h").stdout


def test_replay_leaves_half_of_an_outbox_for_live_events(make_stage):
    stage = make_stage(queue={"max_memory": "2MiB"})
    for _ in range(10):
        stage.route([event(note=os.urandom(500).hex()) for _ in range(100)])
    progress, state, share = replay_until_it_waits(stage)
    assert progress.waiting == "waiting for siem: its outbox has no room and no worker runs it"
    assert 0 < state.get("bytes", keys.outbox("siem")) <= share * SHARE


def test_a_folder_of_plain_and_gzip_files_is_replayed_by_the_time_of_creation(stage):
    folder = stage.folder / "bucket"
    (folder / "2026/03/04").mkdir(parents=True)
    packed, plain, early = events(3), events(2), event(created_at="2020-01-01T00:00:00Z")
    (folder / "2026/03/04/a.ndjson.gz").write_bytes(gzip.compress(ndjson([*packed, early])))
    (folder / "b.ndjson").write_bytes(ndjson(plain) + b"\n")
    run(stage, "replay", "--to", "siem", "--from", folder, "--since", "2026-01-01T00:00:00Z")
    assert stage.waiting("siem") == packed + plain


def test_what_a_file_holds_beside_events_is_named_and_fails_the_command(stage):
    folder, items = stage.folder / "files", events(2)
    folder.mkdir()
    (folder / "a").write_bytes(
        ndjson(items[:1]) + b'{"id": 5, "torn\nCEF:0|x\n{"class_uid": 1}\n' + ndjson(items[1:])
    )
    (folder / "b.gz").write_bytes(gzip.compress(ndjson(events(1)))[:30])
    result = run(stage, "replay", "--to", "siem", "--from", folder, exits=1)
    assert "a:2: left out 3 lines" in result.stderr and "b.gz cannot be read to its end" in result.stderr
    assert stage.waiting("siem") == items


def test_a_file_can_be_replayed_into_itself_and_nothing_is_dropped_as_a_repeat(make_relay):
    relay = make_relay(destinations={"archive": {"type": "file", "path": "audit.ndjson"}})
    items, path = events(3000), relay.folder / "audit.ndjson"
    relay.send(items)
    wait_for(relay, "archive", delivered=3000)
    run(relay, "replay", "--to", "archive", "--from", path)
    run(relay, "replay", "--to", "archive", "--since", "1h")
    wait_for(relay, "archive", delivered=9000, backlog=0, replayed=6000)
    assert ids(read_ndjson(path)) == ids(items * 3)
