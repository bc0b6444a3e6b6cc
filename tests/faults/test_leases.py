from relay.embedded.server import find_binary
from tests.faults import clocks
from tests.harness.events import events, ids
from tests.harness.relay import to_http
from tests.harness.tools import require
from tests.harness.waiting import until


def test_a_dead_workers_leases_are_taken_over_after_the_servers_clock_steps_back(
    make_relay, make_receiver, make_redis, tmp_path
):
    require(clocks.LIBRARY, "libfaketime")
    clock, receiver = clocks.Clock(tmp_path), make_receiver(start=False)
    server = make_redis(binary=find_binary(), env=clock.environment)
    shared = {
        "redis": {"url": server.url},
        "queue": {"lease": "1s"},
        "destinations": {"out": to_http(receiver)},
    }
    first = make_relay(**shared)
    first.send(sent := events(10))
    first.wait_for_log("delivery_failed")
    first.kill()
    before = server.client.time()[0]
    clock.step(-3600)
    until(lambda: server.client.time()[0] < before - 3000, "the step")
    receiver.start()
    second = make_relay(**shared)
    assert ids(receiver.wait_for(10)) == ids(sent)
    second.send(events(10))
    assert len(receiver.wait_for(20)) == 20
