import os
import signal
import subprocess

import pytest

from relay.store.core import keys
from tests.faults.ledger import close_the_books, spool_files, state_of, wait_until_current
from tests.harness.events import event
from tests.harness.relay import to_http
from tests.harness.tools import program, require
from tests.harness.topologies import Sentinels, is_primary
from tests.harness.waiting import free_port, until


def kill(server):
    server.kill()
    return server.start


def freeze(server):
    server.freeze()
    return server.thaw


def run_out_of_memory(server):
    server.client.set("another tenant", os.urandom(4_000_000))
    server.client.config_set("maxmemory", "4mb")
    return lambda: server.client.delete("another tenant") and server.client.config_set("maxmemory", 0)


def turn_read_only(server):
    server.client.replicaof("127.0.0.1", free_port())
    return lambda: server.client.replicaof("NO", "ONE")


def keep_loading(server):
    for n in range(300):
        server.client.set(f"ballast {n}", os.urandom(1024))
    server.client.bgrewriteaof()
    until(lambda: server.client.info("persistence")["aof_rewrites"] == 1)
    until(lambda: not server.client.info("persistence")["aof_rewrite_in_progress"])
    server.kill()
    with (server.folder / "server.conf").open("a") as file:
        file.write("key-load-delay 200000\nloading-process-events-interval-bytes 1024\n")
    server.start()
    assert server.client.info("persistence")["loading"] == 1
    return lambda: server.client.config_set("key-load-delay", 0)


@pytest.fixture
def start(make_relay, sink):
    def start(redis, **more):
        return make_relay(redis=redis, queue={"lease": "2s"}, destinations={"out": to_http(sink)}, **more)

    return start


@pytest.mark.parametrize("fault", [kill, freeze, run_out_of_memory, turn_read_only, keep_loading])
def test_nothing_is_refused_or_lost_while_redis_cannot_take_writes(
    fault, start, make_sender, sink, redis_server
):
    relay = start({"url": redis_server.url})
    sender = make_sender(relay)
    sender.wait_for_more()
    mend = fault(redis_server)
    until(lambda: spool_files(relay))
    sender.wait_for_more(100)
    assert relay.request("GET", "/readyz").status == 200
    # Only the first write found out the slow way: the rest went straight to the spool.
    assert relay.metric("relay_spooled_packs_total") > 10
    mend()
    sender.wait_for_more()
    close_the_books(sender, {"out": sink}, relay)
    assert set(sender.statuses) == {202}


def test_the_ingress_starts_and_accepts_with_redis_absent(start, make_sender, sink, make_redis):
    server = make_redis(start=False)
    relay = start({"url": server.url})
    sender = make_sender(relay)
    sender.wait_for_more()
    private = [path.stat().st_mode & 0o077 for path in (relay.data_dir, *relay.data_dir.rglob("*"))]
    assert len(private) > 4
    assert not any(private)
    server.start()
    close_the_books(sender, {"out": sink}, relay)
    assert (set(sender.statuses), sink.repeats) == ({202}, 0)


def test_the_embedded_server_is_restarted_when_it_dies(make_relay, make_sender, sink):
    relay = make_relay(queue={"lease": "2s"}, destinations={"out": to_http(sink)})
    sender = make_sender(relay)
    sender.wait_for_more()
    os.kill(relay.embedded_pid, signal.SIGKILL)
    relay.wait_for_log("embedded_server_died")
    sender.wait_for_more()
    close_the_books(sender, {"out": sink}, relay)
    assert set(sender.statuses) == {202}


def test_a_script_flush_and_lost_groups_mend_themselves(start, make_sender, sink, redis_server):
    relay = start({"url": redis_server.url})
    sender = make_sender(relay)
    sender.wait_for_more()
    wait_until_current(sender, sink)
    redis_server.client.script_flush()
    for lane in (keys.INBOX, keys.outbox("out")):
        assert redis_server.client.xgroup_destroy(keys.Keys("relay").of(0, lane), keys.GROUP)
    sender.wait_for_more()
    close_the_books(sender, {"out": sink}, relay)
    assert set(sender.statuses) == {202}


def test_a_full_server_still_drains(start, make_sender, sink, redis_server):
    relay = start({"url": redis_server.url})
    sink.misbehave("503")
    sender = make_sender(relay)
    sender.wait_for_more(100)
    sender.stop()
    run_out_of_memory(redis_server)
    sink.misbehave(None)
    close_the_books(sender, {"out": sink}, relay)
    until(lambda: state_of(relay).get("events", "history") == 0, "the history to give way")


def test_a_sentinel_failover_with_min_replicas_refuses_and_loses_nothing(
    start, make_sender, sink, make_redis
):
    sentinels = Sentinels(make_redis)
    relay = start(sentinels.settings | {"min_replicas": 1})
    sender = make_sender(relay)
    sender.wait_for_more()
    sentinels.fail_over()
    sender.wait_for_more()
    close_the_books(sender, {"out": sink}, relay)
    assert set(sender.statuses) == {202}


@pytest.mark.long
def test_what_only_a_doomed_primary_has_is_in_the_spool_too(make_relay, make_sender, sink, make_redis):
    sentinels = Sentinels(make_redis)
    primary, replica = sentinels.servers
    shared = {"redis": sentinels.settings | {"min_replicas": 1}, "destinations": {"out": to_http(sink)}}
    ingress = make_relay(role="ingress", **shared)
    sender = make_sender(ingress)
    sender.wait_for_more()
    primary.client.execute_command("ACL", "SETUSER", "default", "-psync", "-sync")
    primary.client.client_kill_filter(_type="replica")
    sender.wait_for_more()
    assert "0 of 1 replicas confirmed" in ingress.stderr or "no answer" in ingress.stderr
    sentinels.fail_over()
    assert sentinels.primary is replica
    close_the_books(sender, {"out": sink}, make_relay(role="worker", **shared), ingress)
    assert set(sender.statuses) == {202}


@pytest.mark.slow
def test_a_replaced_primary_that_needs_a_replica_to_write_does_not_send_its_backlog_again(
    start, make_sender, sink, make_redis
):
    sentinels = Sentinels(make_redis, min_replicas_to_write=1)
    primary, replica = sentinels.servers
    sink.misbehave("503")
    relay = start(sentinels.settings | {"min_replicas": 1})
    sender = make_sender(relay, batches=0.5)
    until(lambda: state_of(relay).get("events", keys.outbox("out")) > 10_000, "a backlog", 60)
    sender.stop()
    primary.freeze()
    until(lambda: is_primary(replica), "the failover", 90)
    sink.misbehave(None)
    primary.thaw()
    sentinels.wait_until_whole()
    close_the_books(sender, {"out": sink}, relay)
    assert sink.repeats < len(sender.accepted) / 2  # What was under way may come twice.


def on_a_small_disk(relay):
    """A command prefix that gives the relay a private 512 KB file system as its data_dir."""
    relay.data_dir.mkdir()
    prefix = [
        program("unshare"),
        "-rm",
        "sh",
        "-c",
        'mount -t tmpfs -o size=512k small "$0" && exec "$@"',
        relay.data_dir,
    ]
    require(subprocess.run([*prefix, "true"], capture_output=True).returncode == 0, "private mounts")
    return prefix


@pytest.mark.parametrize("cause", ["No space left on device", "spool.max_size"])
def test_with_redis_down_and_the_spool_full_it_says_503_and_then_recovers(
    cause, start, make_sender, sink, make_redis
):
    server = make_redis(start=False)
    if cause == "spool.max_size":
        relay = start({"url": server.url}, spool={"max_size": "1MB"})
    else:
        relay = start({"url": server.url}, start=False)
        relay.start(prefix=on_a_small_disk(relay))
    sender = make_sender(relay, noise=1000)
    sender.wait_for_more(20, status=503)
    refusal = relay.post(event(padding=os.urandom(300_000).hex()))
    assert (refusal.status, refusal.headers["Retry-After"]) == (503, "5")
    assert "Redis" in refusal.json()["error"]
    assert cause in refusal.json()["error"]
    until(lambda: relay.request("GET", "/readyz").status == 503)
    server.start()
    sender.wait_for_more(100)
    close_the_books(sender, {"out": sink}, relay)
    assert relay.request("GET", "/readyz").status == 200
    assert not relay.logged("spool_record_damaged")


def test_a_damaged_spool_record_costs_only_itself(start, receiver, make_relay, make_redis):
    server = make_redis(start=False)
    relay = make_relay(redis={"url": server.url}, destinations={"out": to_http(receiver)})
    relay.send(event("first"))
    (segment,) = spool_files(relay)
    second_starts = segment.stat().st_size
    relay.send(event("second"), event("third"))
    relay.kill()
    data = bytearray(segment.read_bytes())
    data[second_starts + 60] ^= 0xFF
    segment.write_bytes(data + data[:50])
    server.start()
    relay.start()
    assert sorted(item["id"] for item in receiver.wait_for(2)) == ["first", "third"]
    relay.wait_for_log("spool_record_damaged", 2)
    kept = sorted((path.read_bytes() for path in relay.data_dir.glob("spool/damaged/*")), key=len)
    assert kept[0] == data[:50]
    assert data[second_starts:].startswith(kept[1])


def test_an_unreadable_pack_is_set_aside_and_the_rest_go_on(make_relay, receiver, redis_server):
    names = keys.Keys("relay")
    for lane in (keys.INBOX, keys.outbox("out")):
        redis_server.client.xadd(
            names.of(0, lane), {"n": 1, "t": 1, "b": 1, "c": 1, "p": b"\x01junk", "v": ""}
        )
        redis_server.client.xadd(names.of(0, lane), {"written": "by someone else"})
    relay = make_relay(redis={"url": redis_server.url}, destinations={"out": to_http(receiver)})
    relay.send(event("whole"))
    assert [item["id"] for item in receiver.wait_for(1)] == ["whole"]
    relay.wait_for_log("pack_set_aside", 4)
    assert redis_server.client.xlen(names.of(0, keys.DAMAGED)) == 4


def test_events_that_something_else_deletes_are_counted_as_lost(make_relay, receiver, redis_server):
    shared = {"redis": {"url": redis_server.url}, "destinations": {"out": to_http(receiver)}}
    make_relay(role="ingress", **shared).send(event(), event())
    redis_server.client.delete(keys.Keys("relay").of(0, keys.INBOX))
    worker = make_relay(role="worker", **shared)
    assert worker.wait_for_log("entries_vanished")["events"] == 2
    assert "Something else has deleted 2 events" in worker.command("status").stdout
