import json

import pytest

from relay.events.times import now_ms, parse_ms
from relay.store.core import keys
from relay.store.core.counters import read_counters
from tests.harness.commands import lines, wait_for
from tests.harness.events import event
from tests.harness.relay import to_http
from tests.harness.stage import Stage
from tests.harness.waiting import until


@pytest.mark.long
def test_the_first_release_reads_extends_and_trims_receipts_that_have_times(
    make_relay, receiver, redis_server, first_release
):
    shared = {"redis": {"url": redis_server.url}, "destinations": {"siem": to_http(receiver)}}
    new, before = make_relay(**shared), now_ms()
    new.send(event(70))
    wait_for(new, "siem", delivered=1)
    receiver.answer = 503
    new.send(event(71))
    wait_for(new, "siem", backlog=1)
    new.stop()
    receiver.answer = 200
    old = make_relay(env=first_release, **shared)
    wait_for(new, "siem", delivered=2)
    assert len(redis_server.client.keys("*:receipts:siem:*")) == 1

    times = []
    for event_id in ("70", "71"):
        by_old = json.loads(old.command("trace", event_id, "--json").stdout)["events"][0]["destinations"]
        assert by_old == {"siem": {"state": "delivered", "detail": "", "replayed": False}}
        times.append(lines(new, "trace", event_id)[0]["events"][0]["times"].get("siem"))
    assert before <= parse_ms(times[0]) <= now_ms() and times[1] is None

    old.configure(queue={"history": "0"})
    until(lambda: not redis_server.client.keys("*receipts*"))
    assert Stage(new).do(read_counters).get("bytes", keys.HISTORY) == 0
