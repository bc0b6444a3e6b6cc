"""A small request cannot become more than a worker holds, nor kill workers for ever."""

import gzip
import json
import random
import time
from collections import Counter

import pytest
import redis

from relay.store.core import keys, packs
from relay.store.core.keys import Keys
from relay.store.queues import poison_entries
from tests.faults.test_large_bodies import MIB, peak_memory
from tests.harness.events import event
from tests.harness.relay import to_http
from tests.harness.waiting import until

INBOX = Keys("relay").of(0, keys.INBOX)


def array(item, count):
    return b"[" + b",".join([item] * count) + b"]"


def wide(values):
    return b'{"a":' + array(b'{"":0}', values) + b"}"


@pytest.fixture
def shared(make_receiver, make_redis):
    def count(request):
        receiver.requests.clear()
        receiver.accepted.clear()
        lines["all"] += request.body.count(b"\n")
        return 200

    lines, receiver, server = Counter(), make_receiver(count), make_redis(appendonly="no")
    config = {"redis": {"url": server.url}, "destinations": {"siem": to_http(receiver)}}
    with redis.Redis.from_url(server.url) as client:
        yield config, lines, client


def leave_behind(client, deliveries, inbox=INBOX):
    """Make the inbox's only entry one that a dead worker had taken."""
    client.xgroup_create(inbox, keys.GROUP, "0")
    (((_, ((entry_id, _),)),)) = client.xreadgroup(keys.GROUP, "dead", {inbox: ">"})
    client.xclaim(inbox, keys.GROUP, "dead", 0, [entry_id], time=1, retrycount=deliveries, justid=True)


def status_of(relay):
    return json.loads(relay.command("status", "--json").stdout)


GROWING = {
    "a long header for each item": (lambda: [array(b"{}", 199_000)], "t" * 8000, 1),
    "tiny items in every shard": (lambda: [array(b"1", 199_000)] * 5, "t" * 100, 5 * 199_000),
    "many wide events": (lambda: [array(wide(450_000), 6)], "", 6),
    "nesting without commas": (lambda: [b'{"a":' + array(b"[" * 90 + b"]" * 90, 130_000) + b"}"], "", 1),
    "control characters": (lambda: [b"x" + b"\x01" * 24 * MIB], "", 1),
    "many strings": (lambda: [b'{"a":' + array(b'"",1', 5_000_000) + b"}"], "", 1),
}


@pytest.mark.parametrize(
    "kind",
    [pytest.param(kind, marks=[pytest.mark.slow] if n else []) for n, kind in enumerate(GROWING)],
)
def test_a_small_request_keeps_its_worker_under_512_mib(make_relay, shared, kind):
    (config, lines, _), (bodies, header, expected) = shared, GROWING[kind]
    config |= {"queue": {"shards": 8}, "routes": [{"name": "r", "unless": {"a": "x"}, "to": ["siem"]}]}
    ingress = make_relay(role="ingress", **config)
    ingress.send(*map(gzip.compress, bodies()), headers={"X-Gitlab-Audit-Event-Type": header})
    worker = make_relay(role="worker", **config)
    until(lambda: peak_memory(worker) > 512 * MIB or lines["all"] == expected, lambda: lines, 170)
    print(peak_memory(worker) // MIB, "MiB")
    assert peak_memory(worker) < 512 * MIB


@pytest.mark.slow
def test_the_fullest_pack_of_tiny_items_keeps_its_worker_under_512_mib(make_relay, shared):
    config, lines, client = shared
    counts = (199_000, 199_000, 126_000, 199_000)
    entry = packs.pack_bodies([packs.Body("gitlab", "t" * 100, 1, array(b"1", n)) for n in counts])
    client.xadd(INBOX, {"n": 4, "t": 1, "b": entry.size, "c": entry.cost, "p": entry.pack, "v": b""})
    worker = make_relay(role="worker", **config)
    until(lambda: peak_memory(worker) > 512 * MIB or lines["all"] == sum(counts), lambda: lines, 170)
    print(peak_memory(worker) // MIB, "MiB")
    assert peak_memory(worker) < 512 * MIB


@pytest.mark.long
def test_a_request_that_kills_its_worker_is_parked_and_comes_back_whole(make_relay, shared):
    config, lines, client = shared
    config["queue"] = {"lease": "300ms"}
    ingress = make_relay(role="ingress", **config)
    killer = b"[" + json.dumps(event(2)).encode() + b"," + array(b"1", 199_000)[1:]
    ingress.send(event(1), killer, event(3))
    worker = make_relay(role="worker", start=False, **config)
    usual = peak_memory(ingress)
    for _ in range(7):  # The test plays the kernel of a small machine.
        worker.start(wait=False)
        deadline = time.monotonic() + 60
        while peak_memory(worker) < usual + 45 * MIB:
            assert time.monotonic() < deadline
            time.sleep(0.002)
        worker.kill()
    worker.start()
    ingress.send(event(4))
    until(lambda: client.xlen(INBOX) == 1 and not client.xlen(Keys("relay").of(0, keys.outbox("siem"))))
    status, ((entry_id, _),) = status_of(worker), client.xrange(INBOX)
    assert status["inbox"]["parked"] == [f"{INBOX} {entry_id.decode()}"]
    assert status["inbox"]["oldest_seconds"] == 0
    assert any("relay unpark" in problem["advice"] for problem in status["problems"])
    assert status["destinations"]["siem"]["delivered"] == 3

    before = lines["all"]
    assert "1 pack again" in worker.command("unpark").stdout
    until(lambda: lines["all"] == before + 199_001, lambda: lines, 120)
    status = status_of(worker)
    assert not status["inbox"]["parked"]
    assert not [problem for problem in status["problems"] if "balance" in problem["text"]]


@pytest.mark.long
def test_a_crash_loop_from_another_cause_parks_nothing(make_relay, shared):
    config, lines, client = shared
    ingress = make_relay(role="ingress", **config)
    ingress.send(event(1))
    leave_behind(client, 3 * poison_entries.STRIKE)  # As after three deaths in the very moment of a try.
    worker = make_relay(role="worker", queue={"lease": "1h"}, **config)
    ingress.send(event(2))
    until(lambda: lines["all"] == 1)
    worker.kill()
    assert (
        client.xpending_range(INBOX, keys.GROUP, "-", "+", 9)[0]["times_delivered"]
        == 3 * poison_entries.STRIKE
    )

    worker.configure(queue={"lease": "300ms"})
    worker.start()
    until(lambda: not client.xlen(INBOX) and status_of(worker)["destinations"]["siem"]["delivered"] == 2)


@pytest.mark.long
def test_deaths_while_a_full_destination_blocks_the_router_do_not_count(make_relay, shared, make_receiver):
    config, _, client = shared
    config |= {"queue": {"max_memory": "1MB"}, "spool": {"max_size": "1MB"}}
    relay = make_relay(**config | {"destinations": {"siem": to_http(make_receiver(503))}})
    noise = random.Random(1)

    def post():
        return relay.post(event(noise.getrandbits(30), note=noise.randbytes(50_000).hex())).status == 202

    until(lambda: post() and relay.logged("destination_full"), "a full destination", 60)
    # A restart routes them one by one, and then the first few can still fit.
    assert all(post() for _ in range(5))
    blocked = len(relay.logged("destination_full"))
    relay.kill()
    relay.start().wait_for_log("destination_full", blocked + 1)
    relay.kill()
    deliveries = [one["times_delivered"] for one in client.xpending_range(INBOX, keys.GROUP, "-", "+", 99)]
    assert 0 < max(deliveries) < poison_entries.STRIKE


@pytest.mark.long
def test_a_parked_pack_is_a_metric_and_lets_others_pass_even_if_it_fills_the_inbox(make_relay, shared):
    config, lines, client = shared
    config["queue"] = {"max_memory": "8MB"}
    ingress = make_relay(role="ingress", **config)
    ingress.send(event(1, note=random.Random(1).randbytes(1_500_000).hex()))
    until(lambda: client.xlen(INBOX))
    leave_behind(client, keys.PARKED)
    worker = make_relay(role="worker", **config)
    ingress.send(*map(event, range(2, 22)))
    until(lambda: lines["all"] == 20, lambda: lines, 20)
    until(lambda: worker.metric("relay_inbox_parked_packs") == 1)
    worker.command("unpark")
    until(lambda: lines["all"] == 21 and not worker.metric("relay_inbox_parked_packs"))


@pytest.mark.long
def test_a_step_that_one_cluster_node_fails_holds_up_no_other_node(make_relay, cluster, receiver):
    config = {"redis": {"url": cluster.url}, "queue": {"shards": 2}}
    config["destinations"] = {"siem": to_http(receiver)}
    inboxes = [Keys("relay").of(shard, keys.INBOX) for shard in range(2)]
    failing, well = (cluster.owner(inbox).client for inbox in inboxes)
    entry = packs.pack_bodies([packs.Body("gitlab", "", 1, json.dumps(event(1)).encode())])
    failing.xadd(inboxes[0], {"n": 1, "t": 1, "b": entry.size, "c": entry.cost, "p": entry.pack, "v": b""})
    leave_behind(failing, 1, inboxes[0])
    failing.execute_command("ACL", "SETUSER", "default", "-xadd")  # As if it died just before the commit.
    worker = make_relay(role="worker", **config)
    worker.wait_for_log("redis_unavailable")
    entry = packs.pack_bodies(
        [packs.Body("gitlab", "", 1, json.dumps(event(2, note="x" * 2 * MIB)).encode())]
    )
    well.xadd(inboxes[1], {"n": 1, "t": 1, "b": entry.size, "c": entry.cost, "p": entry.pack, "v": b""})
    until(lambda: len(receiver.accepted) == 1, "the other node's event", 20)
    failing.execute_command("ACL", "SETUSER", "default", "+xadd")
    until(lambda: len(receiver.accepted) == 2)
