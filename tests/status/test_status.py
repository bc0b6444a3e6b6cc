import json
import shlex

from relay.events.times import now_ms
from relay.store.core import keys, packs, processes
from relay.store.core.packs import Body
from relay.store.core.processes import Health, SpoolLane
from tests.harness.commands import in_background, run, status
from tests.harness.events import events, ids
from tests.harness.waiting import until


def problems(stage):
    return "\n".join(f"{p['level']}: {p['text']} {p['advice']}" for p in status(stage)["problems"])


def test_without_a_live_worker_nothing_is_called_healthy(stage):
    stage.report(seen_ms=now_ms() - 60_000)
    found = status(stage)
    assert (found["state"], found["destinations"]["siem"]["state"]) == ("failing", "unserved")
    assert "failing: No worker is alive" in problems(stage)


def test_a_destination_has_the_worst_state_among_live_workers_unless_it_is_paused(stage):
    stage.report("a")
    stage.report("b", destinations={"siem": Health("retrying", "HTTP 503", None, now_ms())})
    stage.report("c", destinations={"siem": Health("misconfigured", "HTTP 401")}, stopped=True)
    siem = status(stage)["destinations"]["siem"]
    assert (siem["state"], siem["last_error"]) == ("retrying", "HTTP 503")
    assert "Paused siem" in run(stage, "pause", "siem").stdout
    assert "paused already" in run(stage, "pause", "siem").stdout
    assert status(stage)["destinations"]["siem"]["state"] == "paused"
    assert "did you mean 'siem'" in run(stage, "resume", "seim", exits=2).stderr


def test_the_backlog_includes_spools_and_a_dead_process_that_holds_one_is_a_failure(stage):
    stage.route(events(3), to=["siem"])
    stage.report("alive", spool={keys.outbox("siem"): SpoolLane(10, 500, now_ms())})
    left = {
        keys.outbox("siem"): SpoolLane(100, 900, now_ms() - 7_200_000),
        keys.INBOX: SpoolLane(2, 9, now_ms()),
    }
    stage.report("crashed", spool=left, seen_ms=now_ms() - 60_000)
    siem = status(stage)["destinations"]["siem"]
    assert (siem["backlog"], siem["spooled"], siem["oldest_seconds"] // 3600) == (113, 110, 2)
    assert "failing: crashed is gone, and its spool holds 2 requests and 100 events" in problems(stage)


def test_the_oldest_event_is_found_where_it_has_rejoined_the_back_of_the_outbox(stage):
    for _ in range(5):
        stage.route(events(1), to=["siem"])
    stage.route(events(1), to=["siem"], received_ms=now_ms() - 3_600_000)
    assert status(stage)["destinations"]["siem"]["oldest_seconds"] // 3600 == 1


def test_a_late_inbox_refused_tokens_and_a_refused_configuration_are_named(stage):
    stage.report(config_error="relay.yaml:3: unknown key")
    late = packs.pack_bodies([Body("gitlab", "", now_ms() - 300_000, b"{}")])
    stage.do(lambda store: store.admit(0, keys.INBOX, [late]))
    stage.do(lambda store: processes.count_refused(store, "unauthorized", 7, now_ms()))
    found = problems(stage)
    assert "The inbox is backing up: 1 request" in found
    assert "refused as unauthorized: 7 in all" in found
    assert "relay.yaml:3: unknown key" in found


def test_skipped_events_come_with_the_command_that_mends_them(stage):
    stage.report(roles=["ingress", "worker"])
    missed = events(2)
    stage.route(missed[:1], skipped=["siem"], received_ms=now_ms() - 2000)
    stage.route(events(1), to=["siem"], received_ms=now_ms() - 1000)
    stage.settle("siem")
    stage.route(missed[1:], skipped=["siem"])
    command = shlex.split(problems(stage).split("`")[1])[1:]
    run(stage, *command, "--dry-run")
    assert status(stage)["state"] == "failing"
    run(stage, *command)
    assert ids(stage.waiting("siem")) == ids(missed)
    assert status(stage)["state"] == "ok"


def test_a_reply_can_neither_steer_the_terminal_nor_use_markup(stage):
    stage.report(destinations={"siem": Health("retrying", "\x1b]0;title\x07[bold]x[/nope]\u202e")})
    assert "\\u001b]0;title\\u0007[bold]x[/nope]\\u202e" in run(stage, "status", color=True).stdout


def test_a_watch_outlasts_an_outage_that_makes_a_single_status_fail(stage, redis_server):
    redis_server.kill()
    assert "Redis: " in run(stage, "status", exits=1).stderr
    with in_background(stage, "status", "--watch", "--json") as watch:
        until(lambda: '"error"' in watch.printed(), watch.printed)
        redis_server.start()
        until(lambda: '"destinations"' in watch.printed(), watch.printed)
    assert watch.returncode == 0
    assert json.loads(watch.printed().splitlines()[-1])["destinations"]["siem"]["backlog"] == 0
