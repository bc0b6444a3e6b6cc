"""Detections in real processes, on real servers."""

import asyncio
import json
import shlex
from datetime import UTC, datetime

import pytest

from bench.company import INSIDER, SPRAYER, company_events
from bench.detections import recipes
from relay.detections import live
from relay.detections.hits import Matcher
from relay.detections.window import Window
from relay.store import Stat, read_counters
from relay.store.core import keys
from tests.harness.commands import lines, run, status
from tests.harness.events import event, events, ids
from tests.harness.relay import run_command, to_http
from tests.harness.releases import release_environment
from tests.harness.stage import stored
from tests.harness.topologies import Cluster, is_primary
from tests.harness.waiting import until

NAMES = keys.Keys("relay")
BURST = {"name": "burst", "by": ["author_name"], "at_least": 3, "within": "1h", "to": ["chat"]}


def counted(relay, matched):
    """The status, once the first detection has matched this many events and nothing waits."""

    def done():
        now = status(relay)
        [first, *_], waiting = now["detections"], [one["backlog"] for one in now["destinations"].values()]
        return first["matched"] == matched and not (first["behind_seconds"] or any(waiting)) and now

    return until(done, lambda: status(relay), 60)


@pytest.mark.long
def test_a_companys_day_gives_two_findings_through_a_kill_and_a_failover(
    make_relay, make_receiver, make_redis
):
    cluster, chat, siem = Cluster(make_redis, replicas=True), make_receiver(), make_receiver()
    config = {
        "redis": cluster.settings | {"min_replicas": 1},
        "queue": {"shards": 3, "lease": "2s"},
        "destinations": {"chat": to_http(chat), "siem": to_http(siem)},
        "routes": [{"match": {"event_type": "merge_request_*"}, "to": ["siem"]}],
        "detections": [one | {"to": ["chat"]} for one in recipes()],
    }
    worker = make_relay(role="worker", **config)
    turn = NAMES.of(0, keys.DETECTOR)
    until(lambda: cluster.owner(turn).client.get(turn), "the first worker to take the turn")
    relay = make_relay(**config)
    day = company_events(datetime(2026, 3, 2, tzinfo=UTC), 24, 6000)
    clones = [n for n, one in enumerate(day) if one["ip_address"] == "192.0.2.66"]
    tries = [n for n, one in enumerate(day) if one["ip_address"] == SPRAYER]

    def send(part):
        relay.send(*[part[start : start + 20] for start in range(0, len(part), 20)])

    send(day[: clones[30]])
    counted(relay, 30)
    worker.kill()
    send(day[clones[30] : tries[20]])
    victim = cluster.owner(turn)
    victim.kill()
    cluster.servers.sort(key=lambda server: server is victim)
    send(day[tries[20] :])
    until(lambda: cluster.owner(turn) is not victim and is_primary(cluster.owner(turn)), "the failover", 60)
    victim.start()
    until(lambda: len(set(ids(chat.events))) == 2, "both findings", 60)
    now = counted(relay, 150)

    found = {one["id"]: one for one in chat.events}
    assert sorted(str(one.get("author_id") or one["ip_address"]) for one in found.values()) == [
        SPRAYER,
        str(INSIDER.id),
    ]
    assert [one["findings"] for one in now["detections"]] == [1, 1, 0, 0, 0, 0]
    assert now["balance"]["remainder"] == 0 and not any(one["losses"] for one in now["detections"])
    assert {one["event_type"] for one in siem.events} == {"merge_request_create"}


@pytest.mark.long
def test_counts_outlast_reloads_and_a_restore_and_only_new_real_events_count(make_relay, receiver, tmp_path):
    config = {
        "destinations": {"chat": to_http(receiver), "all": {"type": "file", "path": "all.ndjson"}},
        "routes": [{"to": ["all"]}],
    }
    relay, name = make_relay(**config), 'Zoë "x]" $(y) author_id=1\n'
    relay.configure(detections=[BURST | {"at_least": 9}])
    relay.wait_for_log("reloaded")
    burst = events(3, author_name=name)
    relay.send(burst[:2], burst[:2], events(9, relay_test=True), event(author_name="other"))
    run(relay, "replay", "--to", "all", "--since", "1h")
    counted(relay, 3)
    run(relay, "backup", tmp_path / "saved")
    relay.close()

    relay = make_relay(**config, detections=[BURST | {"at_least": 9}])
    relay.send(event(author_name="first here"))
    counted(relay, 1)
    run(relay, "restore", tmp_path / "saved", "--yes")
    relay.configure(detections=[BURST | {"severity": "low"}])
    relay.wait_for_log("reloaded")
    relay.send(burst[2])
    [latest] = counted(relay, 5)["detections"][0]["latest"]
    [finding] = receiver.events
    assert (finding["id"], finding["author_name"], latest["severity"]) == (latest["id"], name, "low")
    assert sorted(finding["relay_detection"]["event_ids"]) == [one["id"] for one in burst]
    assert (
        lines(relay, "trace", finding["id"])[0]["events"][0]["destinations"]["chat"]["state"] == "delivered"
    )
    [command] = [line for line in run(relay, "status").stdout.splitlines() if "relay search" in line]
    assert ids(lines(relay, *shlex.split(command)[1:])) == ids(burst)
    (tmp_path / "burst").write_text(json.dumps(burst))
    assert ids(lines(relay, "detect", "--from", tmp_path / "burst")) == [finding["id"]]


def test_the_counts_of_a_changed_or_removed_detection_are_deleted(make_stage, redis_server):
    stage, key = make_stage(detections=[BURST | {"to": ["siem"]}]), NAMES.of(0, keys.DETECTIONS)
    count_in_process(stage, events(3))
    assert redis_server.client.hlen(key) == 3
    stage.relay.configure(detections=[BURST | {"to": ["siem"], "by": ["author_id"]}])
    count_in_process(stage, events(2))
    assert (redis_server.client.hlen(key), len(stage.waiting("siem"))) == (3, 1)
    stage.relay.configure(detections=[])
    count_in_process(stage)
    assert redis_server.client.hlen(key) == 1


def count_in_process(stage, *steps, count=True):
    """Each list of events is a router's step. Then a worker counts them all."""

    async def work(store):
        detector = live.Detector(store, "worker-1")
        detector.configure(store.config)
        await detector.close()
        for items in steps:
            move = store.move(0)
            (await detector.watch(0, stored(items)))(move)
            await move.commit()
        while count and await detector._count_some():
            await asyncio.sleep(0)
        return await read_counters(store)

    return stage.do(work)


def losses(stage):
    now = status(stage)
    assert "detection_incomplete" in [problem["code"] for problem in now["problems"]]
    return {kind: loss["count"] for kind, loss in now["detections"][0]["losses"].items()}


def test_each_bound_holds_and_status_says_what_it_has_cost(make_stage, redis_server):
    stage = make_stage(queue={"max_memory": "256KiB"}, detections=[BURST | {"to": ["siem"], "at_least": 1}])
    names = iter(range(10**6))

    def flood():
        return [event(author_name=f"name-{next(names)}") for _ in range(100)]

    state = count_in_process(stage, *[flood() for _ in range(10)], count=False)
    assert state.get(Stat.BYTES, keys.HITS) < 10_000
    assert losses(stage) == {"uncounted": 1000 - state.get(Stat.EVENTS, keys.HITS)}
    for _ in range(25):
        state = count_in_process(stage, flood())
    assert losses(stage).keys() == {"uncounted", "forgotten", "unsent"}
    assert state.get(Stat.BYTES, keys.outbox("siem")) < 80_000
    assert redis_server.client.hlen(NAMES.of(0, keys.DETECTIONS)) < 40


def test_a_noisy_detection_hides_no_others_finding_in_status(make_stage):
    noisy = BURST | {"name": "noisy", "by": ["id"], "at_least": 1}
    stage = make_stage(detections=[one | {"to": ["siem"]} for one in (BURST, noisy)])
    count_in_process(stage, events(3), events(6, created_at="2026-03-05T00:00:00Z", author_name=""))
    assert "Z  burst  author_name=" in run(stage, "status").stdout


@pytest.mark.parametrize("broken", [(Matcher, "hits"), (Window, "count")])
def test_a_failing_detection_stops_no_step_and_leaves_nothing_waiting(make_stage, monkeypatch, broken):
    stage = make_stage(detections=[BURST | {"to": ["siem"]}])
    monkeypatch.setattr(*broken, lambda *_: 1 / 0)
    assert count_in_process(stage, events(4)).get(Stat.EVENTS, keys.HITS) == 0
    assert losses(stage) == {"uncounted": 4}


def test_a_worker_that_has_lost_the_turn_cannot_write_over_the_next_ones_counts(make_stage):
    stage = make_stage(detections=[BURST | {"to": ["siem"]}])

    async def work(store):
        old, new = live.Detector(store, "old"), live.Detector(store, "new")
        for detector in (old, new):
            detector.configure(store.config)
            await detector.close()
        for detector in (old, new, old):
            move = store.move(0)
            (await detector.watch(0, stored(events(1))))(move)
            await move.commit()
            await detector._count_some()
        assert (await read_counters(store)).get(Stat.EVENTS, keys.HITS) == 1
        await old._count_some()

    stage.do(work)
    assert [one["relay_detection"]["count"] for one in stage.waiting("siem")] == [3]


@pytest.mark.long
def test_0_2_0_delivers_a_finding_and_minds_none_of_the_new_keys(make_stage, make_relay, receiver, tmp_path):
    destinations = {"chat": to_http(receiver)}
    stage = make_stage(destinations=destinations, detections=[BURST])
    count_in_process(stage, events(3))
    count_in_process(stage, events(2, author_name="waits"), count=False)
    release = release_environment("1af586a", tmp_path)
    old = make_relay(env=release, redis=stage.relay.config["redis"], destinations=destinations)
    old.send(event())
    receiver.wait_for(2)
    seen = json.loads(run_command("status", "--json", "-c", old.path, env=release).stdout)
    assert (seen["balance"]["remainder"], seen["balance"]["recounting"], seen["problems"]) == (0, [], [])
    count_in_process(stage, events(1, author_name="waits"))
    assert receiver.wait_for(3)[-1]["author_name"] == "waits"
