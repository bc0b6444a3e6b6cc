import asyncio
import gzip
import itertools

from relay.config import Retry
from relay.retired.delivery.pace import Pace
from tests.harness.events import events, ids
from tests.harness.relay import FAST, to_http
from tests.harness.waiting import until


def test_batches_keep_to_their_limits(make_relay, make_receiver):
    by_count, by_size = make_receiver(), make_receiver()
    relay = make_relay(
        destinations={
            "count": to_http(by_count, batch={"max_events": 7}),
            "size": to_http(by_size, batch={"max_bytes": "2KB"}, body="array"),
        }
    )
    relay.send(sent := events(50))
    assert ids(by_count.wait_for(50)) == ids(by_size.wait_for(50)) == ids(sent)
    assert sorted(len(request.events) for request in by_count.requests) == [1] + [7] * 7
    assert 1500 < max(len(request.body) for request in by_size.requests) <= 2000


def test_a_trickle_shares_a_batch_which_a_stop_sends_early(make_relay, receiver):
    relay = make_relay(destinations={"out": to_http(receiver, batch={"max_wait": "1h"})})
    relay.send(*events(5))
    until(lambda: relay.metric("relay_events_queued_total") == 5)
    assert not receiver.requests
    assert relay.stop() == 0
    assert [len(request.events) for request in receiver.requests] == [5]


def test_sends_overlap_up_to_the_concurrency_and_no_further(make_relay, make_receiver):
    running, levels, full = set(), [], asyncio.Event()

    async def answer(request):
        running.add(id(request))
        levels.append(len(running))
        if len(running) == 3:
            full.set()
        await full.wait()
        await asyncio.sleep(0.005)
        running.remove(id(request))
        return 200

    receiver = make_receiver(answer)
    make_relay(destinations={"out": to_http(receiver, body="single", concurrency=3)}).send(
        events(150), events(50)
    )
    assert len(receiver.wait_for(200)) == 200
    assert max(levels) == 3


def test_after_one_batch_of_a_load_fails_only_that_one_is_sent_again(make_relay, make_receiver):
    turns = itertools.count()
    receiver = make_receiver(lambda _: 503 if next(turns) == 1 else 200)
    relay = make_relay(destinations={"out": to_http(receiver, batch={"max_events": 10})})
    relay.send(sent := events(40))
    until(lambda: relay.metric("relay_events_settled_total", outcome="delivered") == 40)
    assert ids(receiver.events) == ids(sent)


def test_an_s3_object_whose_reply_was_lost_is_overwritten_and_not_regrouped(make_relay, make_receiver):
    def lose_replies_for_the_short_object(request):
        count = len(gzip.decompress(request.body).splitlines())
        stored[request.path] = count
        return 503 if count == 2 and len(stored) < 3 else 200

    stored = {}
    receiver = make_receiver(lose_replies_for_the_short_object)
    login = {"access_key_id": "an-id", "secret_access_key": "a-secret-key", "retry": FAST["retry"]}
    batch = {"max_events": 5, "max_wait": "2s"}
    relay = make_relay(
        destinations={"s3": {"type": "s3", "bucket": "b", "endpoint": receiver.url, "batch": batch, **login}}
    )
    relay.send(events(7))
    relay.wait_for_log("delivery_failed")
    relay.send(events(3))
    until(lambda: relay.metric("relay_events_settled_total", outcome="delivered") == 10)
    assert sorted(stored.values()) == [2, 3, 5]


def test_the_backoff_doubles_with_jitter_up_to_its_cap():
    pace = Pace("out", Retry(initial_delay=1, max_delay=30))
    for failures, most in ((1, 1), (2, 2), (5, 16), (6, 30), (10_000, 30)):
        delays = {pace.delay(failures) for _ in range(20)}
        assert len(delays) > 1
        assert most / 2 <= min(delays) <= max(delays) <= most
    assert pace.delay(1, slowly=True) > pace.delay(1)
