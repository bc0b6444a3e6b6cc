import re
import shutil
import time

import pytest

from relay.events.times import now_ms, parse_ms
from tests.harness.commands import status
from tests.harness.events import event
from tests.harness.relay import run_command, to_http
from tests.harness.topologies import Sentinels, is_primary
from tests.harness.waiting import until
from tests.status.reading import follow_advice, problems, wait_for_books, wait_for_problem, wait_until_well


@pytest.mark.long
def test_a_flush_an_unsafe_setting_and_a_missing_ingress_are_each_named(make_relay, receiver, redis_server):
    shared = {"redis": {"url": redis_server.url}, "destinations": {"siem": to_http(receiver)}}
    ingress, worker = make_relay(role="ingress", **shared), make_relay(role="worker", **shared)
    sent_ms = now_ms()
    ingress.send(event())
    wait_for_books(worker, delivered=1)
    wait_until_well(worker)

    redis_server.client.config_set("appendfsync", "no")
    assert "warning: A setting of Redis is unsafe: appendfsync is no" in problems(worker)
    assert worker.metric("relay_redis_unsafe_settings") == 1
    redis_server.client.config_set("appendfsync", "always")

    ingress.stop()
    assert "failing: No ingress is alive" in problems(worker)
    assert (worker.metric("relay_ingresses"), worker.metric("relay_workers")) == (0, 1)

    redis_server.client.flushall()
    problem = wait_for_problem(worker, "failing: Redis came back empty")
    ingress.start()
    until(lambda: ingress.logged("redis_lost_data"))
    (gap,) = status(worker)["redis_gaps"]
    assert parse_ms(gap["since"]) <= sent_ms <= parse_ms(gap["until"])
    assert worker.metric("relay_redis_gaps") == 1
    follow_advice(worker, problem, "write-off", "--yes")
    ingress.send(event())
    wait_for_books(worker, delivered=1)
    wait_until_well(worker)


def test_an_older_embedded_server_is_noticed_after_the_relay_has_restarted(make_relay, receiver, tmp_path):
    relay = make_relay(destinations={"siem": to_http(receiver)})
    kept_ms = now_ms()
    relay.send(event())
    wait_for_books(relay, delivered=1)
    relay.stop()
    shutil.copytree(relay.data_dir / "redis", tmp_path / "backup", ignore=shutil.ignore_patterns("*.sock"))
    relay.start()
    lost_ms = now_ms()
    relay.send(event())
    wait_until_well(relay)
    relay.stop()
    shutil.rmtree(relay.data_dir / "redis")
    shutil.copytree(tmp_path / "backup", relay.data_dir / "redis")
    relay.start().send(event())
    wait_for_problem(relay, "failing: Redis came back older")
    (gap,) = status(relay)["redis_gaps"]
    assert kept_ms <= parse_ms(gap["since"]) <= lost_ms <= parse_ms(gap["until"])


@pytest.mark.parametrize("min_replicas", [0, 1])
@pytest.mark.long
def test_a_clean_failover_is_no_gap_and_no_remainder(make_relay, make_redis, make_sender, sink, min_replicas):
    """Without min_replicas only an idle relay is safe, since the old primary takes writes for a while."""
    sentinels = Sentinels(make_redis)
    settings = sentinels.settings | {"min_replicas": min_replicas}
    relay = make_relay(redis=settings, queue={"lease": "1s"}, destinations={"siem": to_http(sink)})
    sender, old = make_sender(relay, rate=50), sentinels.primary
    sender.wait_for_more(20)
    if min_replicas:
        sentinels.fail_over()
        sender.wait_for_more(20)
    sender.stop()
    until(lambda: sender.accepted <= sink.taken.copy().keys(), "all events", 60)
    if not min_replicas:
        sentinels.sentinel.client.execute_command("SENTINEL", "FAILOVER", "audit")
        until(lambda: sentinels.primary is not old and is_primary(sentinels.primary), "the failover", 60)
        time.sleep(2.5)  # A check of the new primary is due by then.
    until(lambda: relay.metric("relay_redis_up") == 1, "the new primary", 60)
    wait_for_books(relay, waiting=0, lost=0, carried=0)
    assert (status(relay)["redis_gaps"], relay.logged("redis_lost_data")) == ([], [])


@pytest.mark.long
def test_a_process_that_cannot_write_its_report_is_not_declared_dead(make_relay, receiver, redis_server):
    relay = make_relay(redis={"url": redis_server.url}, destinations={"siem": to_http(receiver)})
    wait_until_well(relay)
    redis_server.client.config_set("min-replicas-to-write", 1)
    relay.send(event(7))
    until(lambda: not any(one["alive"] for one in status(relay)["processes"]), "its silence", 60)

    found = status(relay)["problems"]
    assert [one["code"] for one in found[:3]] == ["redis_unwritable", "no_ingress", "no_worker"]
    for problem in found[1:3]:
        assert "has reported" in problem["text"]
        assert "If none runs" in problem["advice"]
    assert re.search(r"silent, seen .* unknown", run_command("status", "--config", relay.path).stdout)
    traced = run_command("trace", "7", "--config", relay.path)
    assert "it may be in the spool of an ingress that is silent" in traced.stderr

    redis_server.client.config_set("min-replicas-to-write", 0)
    wait_for_books(relay, delivered=1)
    wait_until_well(relay)


def test_a_missing_ingress_is_certain_while_a_worker_reports_to_a_full_redis(
    make_relay, receiver, redis_server
):
    shared = {"redis": {"url": redis_server.url}, "destinations": {"siem": to_http(receiver)}}
    worker = make_relay(role="worker", **shared)
    until(lambda: status(worker)["processes"], "its report")
    redis_server.client.config_set("maxmemory", 1)
    found = problems(worker)
    assert "failing: Redis takes no events" in found
    assert "failing: No ingress is alive" in found
