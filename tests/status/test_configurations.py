import re

import pytest

from relay.events.times import now_ms
from relay.notices import PostedProblem
from relay.process import last_good_config
from relay.store.core import processes
from relay.store.core.counters import read_counters
from relay.store.ledger import missed_periods
from relay.store.queues import caveats, steps
from tests.harness.commands import fates, lines, run, status, wait_for
from tests.harness.events import event, events, ids
from tests.harness.relay import ADMIN_TOKEN, TOKEN, to_http
from tests.harness.stage import entries_of
from tests.harness.waiting import until
from tests.status.reading import (
    STATE,
    follow_advice,
    problems,
    wait_for_books,
    wait_for_problem,
    wait_until_well,
)


@pytest.mark.long
def test_workers_with_different_routes_come_with_the_replay_that_fills_the_gap(
    make_relay, make_receiver, redis_server
):
    siem, lake, shared = make_receiver(), make_receiver(), {"redis": {"url": redis_server.url}}
    stale = make_relay(destinations={"siem": to_http(siem)}, **shared)
    stale.send(event())
    siem.wait_for(1)
    both = {"siem": to_http(siem), "lake": to_http(lake)}
    fresh, items = make_relay(role="worker", destinations=both, **shared), []
    while len(items) < 10 or len(items) < status(fresh)["balance"]["destinations"]["lake"]["routed"] + 1:
        items.append(event())
        stale.send(items[-1])
        siem.wait_for(len(items) + 1)
    wait_for_problem(fresh, "Workers have different routes to lake")
    wait_for_problem(stale, "--to lake --since")
    assert "routes to siem" not in problems(fresh)
    assert stale.metric("relay_routes_differ") == 1
    until(lambda: any(b"missed_from_ms" in field for field in redis_server.client.hkeys(STATE)))

    stale.configure(destinations=both)
    until(lambda: not status(fresh)["routes_differ"])
    assert fresh.metric("relay_routing_gap", destination="lake") == 1
    follow_advice(fresh, wait_for_problem(fresh, "lake may have missed events"), "replay")
    wait_for_books(fresh, "lake", delivered=len(items), waiting=0)
    assert ids(lake.events) == ids(items)
    wait_until_well(fresh)


def test_events_whose_source_was_renamed_come_with_the_replay_that_delivers_them(
    make_relay, receiver, redis_server
):
    shared = {"redis": {"url": redis_server.url}, "destinations": {"siem": to_http(receiver)}}
    items = events(100)
    make_relay(role="ingress", **shared).send(items)
    renamed = {
        "sources": {"prod": {"tokens": [TOKEN]}},
        "routes": [{"match": {"source": "prod"}, "to": ["siem"]}],
    }
    worker = make_relay(role="worker", **shared, **renamed)
    problem = wait_for_problem(worker, "failing: siem missed 100 events from gitlab")
    assert status(worker)["sources"]["gitlab"].items() >= {"unrouted": 100, "configured": False}.items()
    assert "OLD=NEW" in run(worker, "replay", "--to=siem", "--since=1h", "--renamed=gitlab", exits=2).stderr
    run(worker, "replay", "--to=siem", "--since=1h")
    assert "missed 100 events" in problems(worker)
    follow_advice(worker, problem, "replay")
    assert ids(receiver.wait_for(100)) == ids(items)
    wait_until_well(worker)


@pytest.mark.long
def test_the_commands_work_and_say_so_whatever_is_wrong_with_the_file(make_relay, receiver):
    secret = "a-destination-s-secret"
    relay = make_relay(
        data_dir="elsewhere", destinations={"siem": to_http(receiver, headers={"X-Key": secret})}
    )
    relay.send(item := event())
    wait_for(relay, "siem", delivered=1)
    good = relay.path.read_text()
    outline = relay.data_dir / "last-good" / "relay.yaml"
    until(outline.exists)
    assert outline.stat().st_mode & 0o077 == outline.parent.stat().st_mode & 0o077 == 0
    assert not any(word in outline.read_text() for word in (secret, TOKEN, ADMIN_TOKEN))

    typos = [("routes:", "rotues:"), ("data_dir:", "data_dri:"), ("sources:", "sources: ["), ("url:", "ulr:")]
    for n, typo in enumerate(typos, 1):
        relay.path.write_text(good.replace(*typo))
        relay.wait_for_log("reload_refused", n)
        wait_for_problem(relay, "refused")
        for command in (["pause", "siem"], ["resume", "siem"], ["dead", "list"], ["status"]):
            assert "the configuration file is refused" in run(relay, *command).stderr
        assert (ids(lines(relay, "search")), fates(relay, item["id"])) == (ids([item]), {"siem": "delivered"})
        assert "Would queue 1 event" in run(relay, "replay", "--to=siem", "--since=1h", "--dry-run").stdout

    relay.path.write_text(good.replace(*typos[0]))
    relay.stop()
    assert "rotues" in run(relay, "status", exits=2).stderr


def test_a_machine_without_the_outline_needs_only_the_redis_section(stage):
    stage.report(roles=["ingress", "worker"])
    stage.route(events(2), to=["siem"])
    stage.path.write_text(stage.path.read_text().replace("routes:", "routes: {["))
    assert "warning: The configuration file is refused" in problems(stage)
    assert "Paused siem" in run(stage, "pause", "siem").stdout
    assert len(lines(stage, "search")) == 2


def test_a_host_whose_clock_is_ahead_takes_no_live_process_for_gone(stage, monkeypatch):
    stage.report(seen_ms=now_ms())
    monkeypatch.setattr(processes, "now_ms", lambda: now_ms() + 600_000)
    assert [process["alive"] for process in status(stage)["processes"]] == [True]


def test_a_note_is_shown_once_all_workers_have_it_and_is_no_problem(stage):
    note = PostedProblem("route_unmatched", "note", "A route has matched nothing.", "")
    stage.report("a", roles=["ingress", "worker"], notices=[note])
    stage.report("b")
    assert status(stage)["notes"] == []
    stage.report("b", notices=[note])
    assert run(stage, "status").stdout.startswith("All is well.\n  note     A route has matched nothing.")


def test_a_typo_in_the_redis_section_a_process_s_notice_and_a_replica_all_show(
    make_relay, make_redis, receiver
):
    server = make_redis(requirepass="redis-test-password")
    relay = make_relay(
        start=False,
        redis={"url": server.url, "password": "${file:redis.password}"},
        destinations={"siem": to_http(receiver)},
    )
    (relay.folder / "redis.password").write_text("redis-test-password")
    relay.start().configure(limits={"idle_timeout": "90s"})
    until(lambda: relay.metric("relay_notices_warning", reason="restart_needed") == 1)
    relay.path.write_text(relay.path.read_text().replace("password:", "pasword:"))
    wait_for_problem(relay, "pasword")
    assert "redis-test-password" not in (relay.data_dir / "last-good" / "relay.yaml").read_text()

    server.client.execute_command("REPLICAOF", "127.0.0.1", make_redis(start=False).port)
    wait_for_problem(relay, "failing: Redis takes no events")
    assert (relay.metric("relay_redis_up"), relay.metric("relay_notices_warning")) == (0, 1)


def test_a_caveat_and_suspects_are_problems(stage):
    stage.report(
        roles=["ingress", "worker"],
        destinations={"siem": processes.Health(suspects=1), "archive": processes.Health()},
    )
    taken, caveat = (
        stage.route(events(2), to=["siem"]),
        caveats.Caveat("in the failure store", "mend the mapping"),
    )
    stage.route(events(1), to=["siem"])

    async def settle(store):
        await caveats.describe(store, "siem", caveat)
        settled = steps.Settled(taken, with_caveat=taken[:1], caveat=caveat)
        await steps.commit_settled(store, 0, "siem", (await entries_of(store, "outbox:siem"))[:1], settled)

    stage.do(settle)
    assert "warning: siem took 1 event with a caveat: in the failure store Mend the mapping." in problems(
        stage
    )
    assert "fails on 1 event" in problems(stage)


@pytest.mark.parametrize(
    "login",
    [
        {"url": "redis://:PASSWORD@ADDRESS"},
        {"url": "redis://ADDRESS?password=PASSWORD"},
        {"url": "${UNSET_URL:-redis://:PASSWORD@ADDRESS}"},
        {"url": "redis://ADDRESS", "password": "PASSWORD"},
        {"url": "redis://ADDRESS", "password": "${UNSET_PASSWORD:-PASSWORD}"},
    ],
)
def test_a_password_in_the_file_is_not_copied_to_data_dir(make_stage, redis_server, login):
    password = "a-password-in-the-file"
    redis_server.client.config_set("requirepass", password)
    address = f"127.0.0.1:{redis_server.port}"
    typed = {k: re.sub(r"\bPASSWORD", password, v).replace("ADDRESS", address) for k, v in login.items()}
    stage = make_stage(redis=typed)
    last_good_config.keep(stage.path, stage.relay.data_dir)
    assert password not in (stage.relay.data_dir / "last-good" / "relay.yaml").read_text()
    stage.path.write_text(stage.path.read_text().replace("routes:", "rotues:"))
    assert "Would queue" in run(stage, "replay", "--to=siem", "--since=1h", "--dry-run").stdout


def test_a_worker_of_the_first_release_differs_only_where_a_destination_is_lacking(stage):
    routing = processes.Routing({"siem": "a digest"}, now_ms(), now_ms())
    stage.report("old")
    stage.report("new", routing=routing)
    assert status(stage)["routes_differ"] == {}
    stage.report("new", routing=routing, destinations={"siem": processes.Health()})
    assert status(stage)["routes_differ"] == {"archive": [["new"], ["old"]]}


def test_a_period_that_a_worker_notes_again_after_its_replay_stays_closed(stage):
    """The worker had read the counters just before the replay ended."""
    miss = missed_periods.MissedPeriod("siem", 1000, 2000)

    async def note(store, period):
        move = store.move(0)
        missed_periods.note(move, period)
        await move.commit()
        return missed_periods.noted(await read_counters(store))

    assert stage.do(lambda store: note(store, miss)) == [miss]
    stage.do(lambda store: missed_periods.forget(store, miss))
    assert stage.do(lambda store: note(store, miss)) == []
    longer = miss._replace(until_ms=3000)
    assert stage.do(lambda store: note(store, longer)) == [longer._replace(from_ms=2001)]
