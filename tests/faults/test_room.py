import base64
import os
from collections import Counter

import pytest

from relay.spool import disk_budget
from relay.store.core import keys
from tests.faults.ledger import close_the_books, spool_files, state_of, wait_until_current
from tests.harness.events import event, ids
from tests.harness.relay import to_http
from tests.harness.waiting import until

MIB = 1024 * 1024


@pytest.mark.long
def test_one_destination_that_is_down_borrows_the_room_of_the_others(make_relay, make_sender, make_sink):
    sinks = {"down": make_sink(), "up": make_sink()}
    sinks["down"].misbehave("503")
    idle = {f"idle{n}": to_http(sinks["up"]) for n in range(8)}
    relay = make_relay(
        queue={"max_memory": "10MiB"},
        spool={"max_size": "16MiB"},
        destinations={name: to_http(sink) for name, sink in sinks.items()} | idle,
        routes=[{"to": list(sinks)}],
    )
    sender = make_sender(relay, rate=20, batches=1, noise=1500)

    def on_disk():
        return disk_budget.used_under(relay.data_dir / "spool" / "0" / "outbox.down")

    # On a busy machine `up` falls behind for a moment, and takes its share back until it has caught up.
    until(lambda: relay.logged("destination_full") and on_disk() > 0.75 * 8 * MIB, lambda: str(on_disk()), 60)
    sender.stop()
    in_memory = state_of(relay).get("bytes", keys.outbox("down"))
    assert 0.6 < in_memory / (4.5 * MIB) < 1
    assert 0.75 < on_disk() / (8 * MIB) < 1
    assert len(sinks["up"].taken) * 1500 > 0.6 * (in_memory + on_disk())
    sinks["down"].misbehave(None)
    wait_until_current(sender, sinks["down"])
    close_the_books(sender, sinks, relay)


@pytest.mark.slow
def test_the_largest_body_reaches_ten_destinations_through_a_small_server(
    make_relay, make_receiver, make_redis
):
    server, arrived, down = make_redis(maxmemory="128mb"), Counter(), {"/0"}

    def answer(request):
        receiver.requests.clear()
        receiver.accepted.clear()
        if request.path in down:
            return 503
        arrived[request.path] += len(request.body) > 24 * MIB
        return 200

    receiver = make_receiver(answer)
    slowly = {"initial_delay": "2s", "max_delay": "2s"}
    destinations = {f"d{n}": to_http(receiver, url=f"{receiver.url}/{n}", retry=slowly) for n in range(10)}
    relay = make_relay(redis={"url": server.url}, destinations=destinations)
    relay.send(event(note=base64.b64encode(os.urandom(int(18.5 * MIB))).decode()))
    used = []

    def has_reached(count):
        used.append(server.client.info("memory")["used_memory"])
        return len(+arrived) == count

    until(lambda: has_reached(9), lambda: f"all that are up: {arrived}", 120)
    down.clear()
    until(lambda: has_reached(10) and not spool_files(relay), timeout=60)
    assert max(used) < 128 * MIB
    assert set(arrived.values()) == {1}


@pytest.mark.slow
def test_a_large_request_holds_up_no_other_and_the_history_gives_way_to_it(make_relay, make_redis, receiver):
    server = make_redis(maxmemory="11mb")
    relay = make_relay(start=False, redis={"url": server.url}, destinations={"out": to_http(receiver)})
    large, small = event(note=base64.b64encode(os.urandom(5 * MIB)).decode()), event()
    server.kill()
    relay.start().send(large, small)
    server.start()
    assert ids(receiver.wait_for(1)) == ids([small])
    until(lambda: "too large for" in relay.admin("GET", "/api/status").body.decode(), "the notice")
    for number in range(30):
        relay.send(event(note=base64.b64encode(os.urandom(100_000)).decode()))
        receiver.wait_for(2 + number)
    server.client.config_set("maxmemory", "14mb")  # Now it would fit, but for the history.
    assert ids(receiver.wait_for(32)[-1:]) == ids([large])
