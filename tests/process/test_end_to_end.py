import json
import re

from tests.harness.events import event, events, ids, read_ndjson
from tests.harness.relay import to_http
from tests.harness.waiting import until


def test_gitlabs_examples_come_out_whole_at_two_destinations_of_which_one_was_down(
    make_relay, make_receiver, gitlab_examples
):
    siem = make_receiver(start=False)
    relay = make_relay(
        destinations={"siem": to_http(siem), "archive": {"type": "file", "path": "audit.ndjson"}},
        routes=[
            {"name": "git", "match": {"event_type": "repository_*"}, "to": ["siem"]},
            {"name": "rest", "unless": {"event_type": "repository_*"}, "to": ["siem"]},
            {"name": "everything", "to": ["archive"]},
        ],
    )
    for path in gitlab_examples:
        event_type = re.search(r'"event_type": "(\w+)"', path.read_text())[1]
        relay.send(path.read_bytes(), headers={"X-Gitlab-Audit-Event-Type": event_type})
    archive = relay.folder / "audit.ndjson"
    until(lambda: len(read_ndjson(archive)) == 14)
    relay.wait_for_log("delivery_failed")
    siem.start()
    for delivered in (siem.wait_for(14), read_ndjson(archive)):
        assert len(delivered) == 14
        assert all(json.loads(path.read_text()) in delivered for path in gitlab_examples[:13])
        (wrapped,) = [item for item in delivered if "unparsed" in item]
        assert (wrapped["event_type"], wrapped["unparsed"]) == (
            "audit_operation",
            gitlab_examples[13].read_text(),
        )


def test_an_event_goes_once_to_each_destination_of_its_routes(make_relay, make_receiver, redis_server):
    one, two = make_receiver(), make_receiver()
    relay = make_relay(
        redis={"url": redis_server.url},
        sources={"a": {"tokens": ["token-a1", "token-a2"]}, "b": {"tokens": ["token-b1"]}},
        destinations={"one": to_http(one), "two": to_http(two)},
        routes=[
            {"match": {"source": "a"}, "to": ["one"]},
            {"match": {"entity_path": "labs/*"}, "to": ["one", "two"]},
        ],
    )
    both, first, second, unrouted = (
        event(entity_path="labs/x/y"),
        event(),
        event(entity_path="labs/z"),
        event(),
    )
    relay.send(both, token="token-a1")
    relay.send(first, token="token-a2")
    relay.send([second, unrouted], token="token-b1")
    until(lambda: relay.metric("relay_events_settled_total", outcome="delivered") == 5)
    assert ids(one.events) == ids([both, first, second])
    assert ids(two.events) == ids([both, second])
    assert relay.metric("relay_events_sorted_total", source="b", outcome="unrouted") == 1
    assert int(redis_server.client.hget(*redis_server.client.keys("*:state"), "events:history")) == 4


def test_repeats_are_dropped_across_workers_and_look_alikes_are_not(make_relay, receiver, redis_server):
    shared = {"redis": {"url": redis_server.url}, "destinations": {"out": to_http(receiver)}}
    ingress = make_relay(role="ingress", **shared)
    workers = [make_relay(role="worker", **shared) for _ in range(2)]
    originals, nameless = events(20), {"event_type": "user_created"}
    ingress.send(*originals, nameless, nameless)
    ingress.send(*[item | {"id": str(item["id"]), "author_name": "renamed"} for item in originals])
    ingress.send([originals[0], originals[0], originals[0] | {"target_id": 30}])
    until(lambda: sum(w.metric("relay_events_received_total") for w in workers) == 45)
    assert sum(w.metric("relay_events_sorted_total", outcome="repeated") for w in workers) == 22
    assert len(receiver.wait_for(23)) == 23


def test_there_is_no_log_line_for_each_event(make_relay, receiver):
    relay = make_relay(destinations={"out": to_http(receiver)})
    relay.send(*events(30))
    receiver.wait_for(30)
    assert relay.stop() == 0
    assert [json.loads(line)["event"] for line in relay.stderr.splitlines()] == [
        "ready",
        "stopping",
        "stopped",
    ]
