import pytest

from relay.store.core import keys
from tests.faults.ledger import close_the_books, state_of, wait_until_current
from tests.harness.events import events
from tests.harness.relay import to_http
from tests.harness.topologies import Cluster, is_primary
from tests.harness.waiting import until

NAMES = keys.Keys("relay")


@pytest.mark.parametrize("frozen", [False, True], ids=["killed", "frozen"])
@pytest.mark.long
def test_a_primary_fails_over_under_load_and_nothing_is_lost(
    frozen, make_relay, make_sender, sink, make_redis
):
    cluster = Cluster(make_redis, replicas=True)
    relay = make_relay(
        redis=cluster.settings | {"min_replicas": 1},
        queue={"shards": 4, "lease": "2s"},
        destinations={"out": to_http(sink)},
    )
    sender = make_sender(relay, rate=100)
    sender.wait_for_more(100)
    inbox = NAMES.of(0, keys.INBOX)
    victim = cluster.owner(inbox)
    victim.freeze() if frozen else victim.kill()
    cluster.servers.sort(key=lambda server: server is victim)
    until(lambda: cluster.owner(inbox) is not victim and is_primary(cluster.owner(inbox)), "the failover", 60)
    sender.wait_for_more()
    wait_until_current(sender, sink)
    victim.thaw() if frozen else victim.start()
    admitted = cluster.owner(inbox).client.xinfo_stream(inbox)["entries-added"]
    until(
        lambda: cluster.owner(inbox).client.xinfo_stream(inbox)["entries-added"] > admitted, "shard 0 again"
    )
    close_the_books(sender, {"out": sink}, relay)
    assert set(sender.statuses) == {202}


@pytest.mark.long
def test_slots_move_under_load_and_nothing_is_lost(make_relay, make_sender, sink, cluster):
    relay = make_relay(
        redis={"url": cluster.url}, queue={"shards": 2, "lease": "2s"}, destinations={"out": to_http(sink)}
    )
    sender = make_sender(relay)
    for key in (NAMES.of(0, keys.INBOX), NAMES.of(1, keys.INBOX), NAMES.meta("shards")):
        sender.wait_for_more()
        target = cluster.move_slot(key, between_keys=lambda: sender.wait_for_more(10))
        until(lambda key=key, target=target: cluster.owner(key) is target)
    close_the_books(sender, {"out": sink}, relay)
    assert set(sender.statuses) == {202}


@pytest.mark.long
def test_shards_grow_from_1_to_4_with_a_backlog_and_every_worker_finds_them(
    make_relay, make_sender, sink, cluster
):
    shared = {"redis": {"url": cluster.url}, "destinations": {"out": to_http(sink)}}
    ingress, worker = make_relay(role="ingress", **shared), make_relay(role="worker", **shared)
    sink.misbehave("503")
    sender = make_sender(ingress)
    sender.wait_for_more(100)
    ingress.configure(queue={"shards": 4})
    ingress.wait_for_log("reloaded")
    outboxes = [NAMES.of(shard, keys.outbox("out")) for shard in range(4)]
    until(lambda: all(cluster.owner(key).client.xlen(key) for key in outboxes), "a backlog in every shard")
    assert len({cluster.owner(key) for key in outboxes}) == 3
    twice = events(40)
    ingress.send(twice, twice[::-1])
    sink.misbehave(None)
    close_the_books(sender, {"out": sink}, ingress, worker)
    assert (set(sender.statuses), sink.repeats) == ({202}, 0)
    assert state_of(worker).get("repeated", "gitlab") == 40
