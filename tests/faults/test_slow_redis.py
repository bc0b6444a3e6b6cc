import base64
import os
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from relay.store.core import keys
from tests.faults.ledger import spool_files, state_of
from tests.faults.spool_faults import SlowRedis, slow_down
from tests.harness.events import event, events, ids
from tests.harness.relay import to_http
from tests.harness.waiting import until


@pytest.fixture
def proxy(redis_server):
    proxy = SlowRedis(redis_server)
    yield proxy
    proxy.close()


@pytest.fixture
def start(make_relay, proxy, receiver):
    def start(**more):
        return make_relay(
            role="ingress", redis={"url": proxy.url}, destinations={"out": to_http(receiver)}, **more
        )

    return start


def post_steadily(relay, requests, per_second):
    """Arrays of 100, each sent on time whatever became of the others. Returns the longest wait."""
    began = time.monotonic()

    def post(number):
        time.sleep(max(began + number / per_second - time.monotonic(), 0))
        body, sent = events(100, note=os.urandom(200).hex()), time.monotonic()
        relay.send(body)
        return time.monotonic() - sent

    with ThreadPoolExecutor(requests) as pool:
        return max(pool.map(post, range(requests)))


def in_inboxes(server, shards=1):
    names = [keys.Keys("relay").of(shard, "state") for shard in range(shards)]
    return sum(int(server.client.hget(name, "events:inbox") or 0) for name in names)


@pytest.mark.parametrize("delay", [0.8, 1.5])
@pytest.mark.long
def test_a_slow_redis_delays_no_request_and_still_gets_each_once(delay, start, proxy, redis_server):
    relay = start(queue={"shards": 2})
    relay.send(event(), event())
    slow_down(proxy, delay)
    assert post_steadily(relay, 60, 20) < 2
    assert relay.logged("spooling")
    until(lambda: not spool_files(relay), "the spool to drain while Redis is still slow")
    assert in_inboxes(redis_server, 2) == 62


@pytest.mark.long
def test_no_request_waits_for_one_frozen_shard_after_another(start, redis_server):
    relay = start(queue={"shards": 16})
    relay.send(event())
    redis_server.freeze()
    assert post_steadily(relay, 30, 10) < 2
    redis_server.thaw()
    until(lambda: not spool_files(relay))
    assert in_inboxes(redis_server, 16) >= 31


def test_with_no_room_in_the_spool_a_slow_redis_gets_the_time_that_it_needs(start, proxy, redis_server):
    relay = start(spool={"max_size": "1KB"})
    relay.send(event())
    slow_down(proxy, 1.4)
    relay.send(event(note=os.urandom(2000).hex()))
    assert in_inboxes(redis_server) == 2


@pytest.mark.long
def test_a_large_pack_on_a_thin_link_is_spooled_and_gets_in_once(
    start, proxy, make_relay, redis_server, receiver
):
    relay = start(queue={"dedup_window": "0s"})
    relay.send(first := event())
    proxy.rate = 1_000_000
    relay.send(large := event(note=base64.b64encode(os.urandom(6_500_000)).decode()))
    assert spool_files(relay)
    relay.send(last := event())
    until(lambda: not spool_files(relay), "the spool to drain", 60)
    assert in_inboxes(redis_server) == 3
    worker = make_relay(
        role="worker", redis={"url": redis_server.url}, destinations=relay.config["destinations"]
    )
    assert ids(receiver.wait_for(3)) == ids([first, large, last])
    assert not state_of(worker).get("lost")
