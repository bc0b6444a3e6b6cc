import asyncio
import os
import time

import pytest

from relay.config.schema import Redis
from relay.store import Store, StoreError
from relay.store.core import server_checks
from relay.store.core.client import RedisClient, Script
from tests.faults.ledger import close_the_books
from tests.faults.network import Address, fail_over_behind
from tests.faults.sender import Sender
from tests.faults.sink import Sink
from tests.harness.events import event
from tests.harness.relay import to_http
from tests.harness.topologies import is_in_sync
from tests.harness.waiting import free_port, until
from tests.store.conftest import config_with

LARGE = os.urandom(25 * 1024 * 1024)
TWENTY_MBIT = 2_500_000
ADD = Script("return redis.call('XADD', KEYS[1], '*', 'p', ARGV[1])")
FIRST = Script("return redis.call('XRANGE', KEYS[1], '-', '+')[1][2][2]")


@pytest.fixture
def make_address():
    made = []

    def make(*arguments, **options):
        made.append(Address(*arguments, **options))
        return made[-1]

    yield make
    for address in made:
        address.close()


@pytest.fixture
async def make_link():
    made = []

    def make(url, **settings):
        made.append(RedisClient(Redis(url=url, **settings)))
        return made[-1]

    yield make
    for link in made:
        await link.close()


def with_replica(make_redis, through=lambda port: port):
    primary = make_redis(repl_diskless_sync_delay=0)
    replica = make_redis(replicaof=f"127.0.0.1 {through(primary.port)}", repl_diskless_sync_delay=0)
    until(lambda: is_in_sync(replica))
    return primary, replica


def cluster_of_one(make_redis, address):
    node = make_redis(
        cluster_enabled="yes",
        cluster_port=free_port(),
        cluster_announce_ip="127.0.0.1",
        cluster_announce_port=address.port,
    )
    address.target = node.port
    node.client.execute_command("CLUSTER", "ADDSLOTSRANGE", 0, 16383)
    until(lambda: b"cluster_state:ok" in node.client.execute_command("CLUSTER", "INFO"))
    return node


@pytest.mark.slow
async def test_25_mib_pass_a_20_mbit_link_in_either_direction(make_redis, make_address, make_link):
    primary, _ = with_replica(make_redis, lambda port: make_address(port, rate=TWENTY_MBIT).port)
    single, clustered = make_address(make_redis().port), make_address()
    cluster_of_one(make_redis, clustered)
    jobs = [make_link(primary.url, min_replicas=1).run(ADD, ["new"], [LARGE], replicated=True)]
    links = [make_link(single.url), make_link(clustered.url)]
    for link in links:
        await link.run(ADD, ["old"], [LARGE])
        await link.call("XGROUP", "CREATE", "old", "readers", "0")
    single.rate = clustered.rate = TWENTY_MBIT

    async def read(call, pick):
        assert pick(await call) == LARGE

    for link in links:
        blocked = ("XREADGROUP", "GROUP", "readers", "me", "BLOCK", 2000, "STREAMS", "old", ">")
        jobs += [
            link.run(ADD, ["new"], [LARGE]),
            read(link.run(FIRST, ["old"], []), lambda reply: reply),
            read(link.call("XRANGE", "old", "-", "+"), lambda reply: reply[0][1][b"p"]),
            read(link.call(*blocked), lambda reply: reply[0][1][0][1][b"p"]),
        ]
    await asyncio.gather(*jobs)
    assert [link.clustered for link in links] == [False, True]
    assert [await link.call("XLEN", "new") for link in links] == [1, 1]


@pytest.mark.long
async def test_a_frozen_server_is_noticed_without_waiting_for_the_size(make_redis, make_address, make_link):
    frozen, stalling = make_redis(), make_address(make_redis().port)
    direct, relayed = make_link(frozen.url), make_link(stalling.url)
    for link in (direct, relayed):
        await link.run(ADD, ["old"], [b"small" if link is direct else LARGE])
    frozen.freeze()
    stalling.rate = TWENTY_MBIT
    asyncio.get_running_loop().call_later(0.5, setattr, stalling, "rate", 1)
    started = time.monotonic()
    calls = (direct.run(ADD, ["new"], [LARGE]), direct.call("XLEN", "old"), relayed.run(FIRST, ["old"], []))
    failures = await asyncio.gather(*calls, return_exceptions=True)
    assert [(type(e), str(e)) for e in failures] == [(StoreError, "Redis: no answer in time")] * 3
    assert time.monotonic() - started < 12  # The size alone would allow 18 s.
    frozen.thaw()
    assert await direct.call("XLEN", "new") == 0


@pytest.mark.parametrize("min_replicas", [0, 1])
@pytest.mark.long
def test_a_failover_behind_one_address_is_followed(min_replicas, make_redis, make_address, make_relay):
    servers, sink = with_replica(make_redis), Sink().start()
    address = make_address(servers[0].port)
    relay = make_relay(
        redis={"url": address.url, "min_replicas": min_replicas},
        queue={"lease": "2s"},
        destinations={"out": to_http(sink)},
    )
    sender = Sender([relay.port], rate=100)
    try:
        for _ in range(2):
            sender.wait_for_more(20)
            old, _ = fail_over_behind(address, servers)
            until(lambda port=old.port: port not in address.open, "every connection to leave the replica")
        close_the_books(sender, {"out": sink}, relay)
        assert set(sender.statuses) == {202}
    finally:
        sender.stop()
        sink.close()


def test_redis_is_not_up_while_the_address_leads_to_a_replica(make_redis, make_address, make_relay, receiver):
    primary, replica = with_replica(make_redis)
    address = make_address(replica.port)
    relay = make_relay(redis={"url": address.url}, destinations={"out": to_http(receiver)})
    relay.send(event())
    assert relay.metric("relay_redis_up") == 0
    assert "is a replica" in relay.admin("GET", "/api/status").body.decode()
    address.target = primary.port
    receiver.wait_for(1)
    until(lambda: relay.metric("relay_redis_up") == 1)


async def test_a_server_that_answers_but_takes_no_events_is_not_writable(redis_server):
    store, client = Store(config_with(redis=Redis(url=redis_server.url))), redis_server.client
    assert await server_checks.why_unwritable(store) is None
    client.replicaof("127.0.0.1", free_port())
    assert "is a replica" in await server_checks.why_unwritable(store)
    client.replicaof("NO", "ONE")
    for setting, cause in (("maxmemory", "maxmemory"), ("min-replicas-to-write", "NOREPLICAS")):
        client.config_set(setting, 1)
        assert cause in await server_checks.why_unwritable(store)
        client.config_set(setting, 0)
    assert await server_checks.why_unwritable(store) is None
    assert client.dbsize() == 0
    await store.close()


async def test_a_long_command_may_have_a_name_of_two_words(redis_server, make_link):
    """A cluster's client asks this before each read of several streams."""
    read = ("XREAD", "STREAMS", *"abcdefghi", *["0"] * 9)
    assert len(await make_link(redis_server.url).ask("", "COMMAND GETKEYS", *read)) == 9
