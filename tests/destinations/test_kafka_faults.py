"""`type: kafka` in a real relay. Trouble of a broker or a topic loses nothing and makes no dead letter."""

import json

import pytest
from confluent_kafka import KafkaError

from tests.destinations.calls import aged
from tests.harness.commands import status
from tests.harness.events import ids
from tests.harness.relay import FAST
from tests.harness.waiting import until


def configured(kafka, **changes):
    return {"type": "kafka", **kafka.settings(), **FAST, "key": "entity_path", **changes}


def spread(count):
    return [aged(entity_path=f"acme/app-{n}") for n in range(count)]


def wait_for(kafka, sent):
    until(lambda: set(ids(sent)) <= set(kafka.ids), lambda: f"{len(sent)} events, has {len(kafka.ids)}", 60)


def dead(relay):
    return relay.metric("relay_events_settled_total", outcome="dead")


def failing(code, partition=None):
    return lambda request: code if partition in (None, request.partition) else None


def alone(kafka):
    """How many requests have held one event. Twelve failures of that kind can make a dead letter."""
    return sum(len(request.records) == 1 for request in kafka.produced)


@pytest.mark.slow
def test_a_topic_that_refuses_every_event_keeps_even_a_lone_one(make_relay, make_stand_in):
    fleet = {name: make_stand_in("kafka") for name in ("invalid", "small")}
    fleet["invalid"].override = failing(KafkaError.INVALID_RECORD)
    fleet["small"].topic["max.message.bytes"] = 100
    settings = {name: configured(each, idempotent=False) for name, each in fleet.items()}
    relay, sent = make_relay(destinations=settings), spread(1)
    relay.send(sent)
    until(lambda: min(map(alone, fleet.values())) > 16, "more tries than a verdict takes", 60)
    for one in status(relay)["destinations"].values():
        assert (one["state"], one["dead"]) == ("misconfigured", 0) and one["advice"]
    fleet["invalid"].override, fleet["small"].topic["max.message.bytes"] = None, 1_000_000
    for each in fleet.values():
        wait_for(each, sent)
    assert dead(relay) == 0


@pytest.mark.slow
def test_one_failing_partition_makes_no_dead_letter_while_the_others_pass(make_relay, make_stand_in):
    ways = {"replicas": KafkaError.NOT_ENOUGH_REPLICAS, "clock": KafkaError.INVALID_TIMESTAMP}
    ways |= {"unknown": KafkaError.UNKNOWN, "reset": "reset", "hang": "hang"}
    fleet = {name: make_stand_in("kafka") for name in ways}
    for name, each in fleet.items():
        each.override = failing(ways[name], partition=1)
    settings = {name: configured(each, timeout="700ms", idempotent=False) for name, each in fleet.items()}
    relay, sent = make_relay(destinations=settings), spread(8)
    relay.send(sent)

    def has_failed_often_between_passes():
        sent.append(aged(entity_path=f"acme/app-{len(sent) % 8}"))
        relay.send(sent[-1])
        return all(relay.metric("relay_sends_total", destination=name) > 30 for name in fleet)

    until(has_failed_often_between_passes, "30 sends each", 90)
    for each in fleet.values():
        assert each.records and 1 not in {record.partition() for record in each.records}
        each.override = None
    for each in fleet.values():
        wait_for(each, sent)
    assert dead(relay) == 0


@pytest.mark.slow
def test_events_over_the_topics_limit_become_dead_letters_that_a_lower_setting_shortens(
    make_relay, make_stand_in
):
    kafka = make_stand_in("kafka")
    kafka.topic["max.message.bytes"] = 10_000
    relay = make_relay(destinations={"kafka": configured(kafka)})
    large, others = [aged(details="x" * 20_000) for _ in range(2)], spread(200)
    relay.send([large[0], *others[:100], large[1], *others[100:]])

    def have_failed_often_between_passes():
        others.append(aged())
        relay.send(others[-1])
        return dead(relay) == 2

    until(have_failed_often_between_passes, "two dead letters", 60)
    wait_for(kafka, others)
    assert "max_event_bytes" in relay.wait_for_log("events_rejected")["reply"]
    relay.configure(destinations={"kafka": configured(kafka, max_event_bytes="9KB")})
    relay.wait_for_log("reloaded")
    assert relay.command("dead", "redrive", "--destination", "kafka").returncode == 0
    wait_for(kafka, large)
    assert dead(relay) == 2 and kafka.ids == ids(large + others)


@pytest.mark.slow
def test_nothing_is_lost_through_a_kill_an_outage_and_a_change_of_leader(make_relay, make_stand_in):
    kafka, sent = make_stand_in("kafka"), spread(3000)
    relay = make_relay(destinations={"kafka": configured(kafka)}, log={"level": "debug"})
    relay.send(sent[:1000])
    wait_for(kafka, sent[:1000])

    kafka.override, before = failing("hang"), len(kafka.produced)
    relay.send(sent[1000:2000])
    until(lambda: len(kafka.produced) > before, "records that the broker never acknowledges")
    relay.kill()
    kafka.stop()
    kafka.override = None
    relay.start()
    relay.wait_for_log("delivery_failed")
    kafka.start()
    wait_for(kafka, sent[:2000])

    kafka.stop(1)
    relay.send(sent[2000:])
    for partition in (1, 3):
        kafka.cluster.lead(partition, 1)
    wait_for(kafka, sent)
    assert dead(relay) == 0

    kafka.override, before = failing("hang"), len(kafka.produced)
    relay.configure(shutdown={"delay": "0s", "timeout": "1s"})
    assert relay.stop() == 0
    relay.start().send(last := aged())
    until(lambda: len(kafka.produced) > before, "a request that hangs")
    assert relay.stop() == 0
    kafka.override = None
    relay.start()
    wait_for(kafka, [last])
    assert kafka.secret not in relay.stderr
    assert all(json.loads(line) for line in relay.stderr.splitlines())
