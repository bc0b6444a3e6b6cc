"""`type: kafka` for one attempt at a time. What is stored is read back with a consumer."""

import asyncio
import hashlib
import socket

import pytest
from confluent_kafka import KafkaError, KafkaException

from relay.config import ConfigError
from relay.destinations.kafka.producer import KafkaWriter, find_topic
from relay.destinations.kafka.settings import KafkaSettings
from relay.destinations.outcomes import FailureKind
from tests.destinations.calls import aged, outcomes, probe, received, send
from tests.destinations.certificates import Certificates
from tests.destinations.standins.base import DAY, POISON, now
from tests.destinations.standins.kafka import DESCRIBE, MECHANISMS
from tests.destinations.standins.kafka_cluster import INIT_PRODUCER_ID, PARTITIONS, PRODUCE, TOPIC
from tests.gitlab_shapes import SHAPES, streamed
from tests.harness.events import ids
from tests.harness.waiting import free_port, until

BLAMELESS = (FailureKind.BUSY, FailureKind.UNSEEN)


@pytest.fixture
def kafka(make_stand_in):
    return make_stand_in("kafka")


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr("relay.destinations.kafka.producer._STALLED_SECONDS", 0.5)


@pytest.fixture
def one_request(monkeypatch):
    """A partition's records go together. Else that takes a thread that is never held up for 5 ms."""
    options, wait = KafkaSettings.for_producer, KafkaWriter._wait

    def flush_and_wait(writer, *arguments):
        writer._producer.flush(30)
        return wait(writer, *arguments)

    monkeypatch.setattr(KafkaSettings, "for_producer", lambda self: options(self) | {"linger.ms": 60_000})
    monkeypatch.setattr(KafkaWriter, "_wait", flush_and_wait)


def spread(count=40):
    """With `key: entity_path`, these reach every partition."""
    return [aged(entity_path=f"acme/app-{n}") for n in range(count)]


async def only(destination, item=None):
    (result,) = await send(destination, item or aged())
    return result


def delivered(items, results):
    return ids(item for item, result in zip(items, results, strict=True) if result.outcome == "delivered")


async def test_a_record_is_the_event_with_its_type_and_source_and_the_time_of_sending(kafka, build):
    item, started = received(aged(400 * DAY, author_name="Zoë 山田"), source="self-managed"), now()
    assert await outcomes(build(kafka), item) == ["delivered"]
    (record,) = kafka.records
    assert (record.value(), record.key()) == (item.line, None)
    assert record.headers() == [("event_type", b"repository_git_operation"), ("source", b"self-managed")]
    assert record.timestamp()[1] >= started  # Under its own time, retention could delete it at once.
    assert [(each.acks, each.idempotent) for each in kafka.produced] == [(-1, True)]


async def test_a_key_is_the_fields_text_and_keeps_to_one_partition(kafka, build):
    long = "x" * 300
    keys = {
        "a": b"a",
        7: b"7",
        None: None,
        "": None,
        long: hashlib.sha256(long.encode()).hexdigest().encode(),
    }
    items = [aged(details={"a.b": value}) for value in keys for _ in range(5)]
    await send(build(kafka, key="details.a.b"), *items, aged(details="text"))
    found = {stored.event["id"]: record for stored, record in zip(kafka.stored, kafka.records, strict=True)}
    assert [found[item["id"]].key() for item in items] == [key for key in keys.values() for _ in range(5)]
    assert len({record.partition() for record in kafka.records if record.key() == b"a"}) == 1


async def test_the_key_is_the_same_for_each_shape_of_event_and_in_any_format(kafka, build):
    items = [shape(streamed("project_created")) for shape in SHAPES.values()]
    await send(build(kafka, key="entity_path", format="cef"), *items)
    assert [record.key().decode() for record in kafka.records] == [items[0]["entity_path"]] * len(items)


async def test_key_and_headers_are_redacted_too(kafka, build):
    await send(build(kafka, key="author_name", redact={"mask": ["author_name", "event_type"]}), aged())
    (record,) = kafka.records
    assert record.key() == dict(record.headers())["event_type"] == b"[redacted]"


async def test_the_largest_event_with_the_longest_key_and_type_fits_a_default_broker(kafka, build):
    item = aged(event_type="é" * 5000, entity_path="p" * 255, details="x" * 2_000_000)
    items = [item, *[aged(details="x" * 400_000) for _ in range(15)]]
    assert await outcomes(build(kafka, key="entity_path"), *items) == ["delivered"] * 16
    assert kafka.ids == ids(items)


@pytest.mark.parametrize(("name", "codec"), [("gzip", 1), ("snappy", 2), ("lz4", 3), ("zstd", 4)])
async def test_compressed_records_read_back(kafka, build, name, codec):
    items = spread()
    await send(build(kafka, compression=name, idempotent=False), *items)
    assert kafka.ids == ids(items)
    assert codec in {each.codec for each in kafka.produced}
    assert {(each.acks, each.idempotent) for each in kafka.produced} == {(-1, False)}


@pytest.mark.parametrize(
    ("secure", "mechanism"), [(True, "PLAIN"), (False, "SCRAM-SHA-256"), (True, None), (False, None)]
)
async def test_each_way_to_connect_works(kafka, build, secure, mechanism):
    kafka.secure, kafka.mechanism, kafka.username = secure, mechanism, "$ConnectionString"
    destination = build(kafka, idempotent=False)
    assert await outcomes(destination, aged()) == ["delivered"]
    assert (await probe(destination)).verdict == "ok"
    assert bool(kafka.logins) == bool(mechanism)


async def test_a_client_certificate_is_shown_and_an_unknown_ca_can_be_accepted(kafka, build):
    kafka.clients = kafka.certificates
    pair = {key: kafka.certificates.client[key] for key in ("cert", "key")}
    assert await outcomes(build(kafka, tls=pair | {"verify": False}, idempotent=False), aged()) == [
        "delivered"
    ]


async def test_the_systems_cas_are_those_that_the_other_types_use(kafka, build, monkeypatch):
    monkeypatch.setenv("SSL_CERT_FILE", kafka.certificates.client["ca"])
    assert await outcomes(build(kafka, tls=None, idempotent=False), aged()) == ["delivered"]


async def test_a_balancer_without_a_backend_is_an_outage_and_no_wrong_setting(build):
    server = await asyncio.start_server(lambda _, writer: writer.close(), "127.0.0.1", 0)
    async with server:
        brokers = f"127.0.0.1:{server.sockets[0].getsockname()[1]}"
        result = await only(build("kafka", brokers=brokers, topic=TOPIC))
    assert (result.outcome, result.sign) == ("retry", FailureKind.UNSEEN), result


WRONG = {
    "password": "sasl.password",
    "mechanism": "sasl.mechanism",
    "no sasl": "set 'sasl'",
    "ca": "tls.ca",
    "host name": "tls.ca",
    "no client certificate": "client certificate",
    "tls to a plain port": "set 'tls.enabled: false'",
    "plain to a tls port": "delete 'tls.enabled: false'",
    "topic": "create the topic",
    "hidden topic": "Write",
}


@pytest.mark.parametrize("wrong", WRONG)
async def test_a_wrong_setting_is_named_by_a_send_and_by_the_probe(kafka, build, wrong, tmp_path, capfd):
    changes = {
        "no sasl": {"sasl": None},
        "mechanism": {"sasl": kafka.settings()["sasl"] | {"mechanism": "PLAIN"}},
        "ca": {"tls": {"ca": Certificates(tmp_path / "other").client["ca"]}},
        "host name": {"brokers": f"localhost:{kafka.ports[0]}"},
        "plain to a tls port": {"tls": {"enabled": False}},
        "topic": {"topic": "misspelt"},
    }
    destination = build(kafka, **changes.get(wrong, {}))
    kafka.refusing, kafka.secure = wrong == "password", wrong != "tls to a plain port"
    kafka.clients = kafka.certificates if wrong == "no client certificate" else None
    if wrong == "hidden topic":
        kafka.cluster.mock("topic_set_error", TOPIC.encode(), KafkaError.TOPIC_AUTHORIZATION_FAILED)
    result, found = await asyncio.gather(only(destination), probe(destination))
    assert result.sign is FailureKind.UNSEEN and WRONG[wrong] in result.advice, result
    assert found.verdict == "failed" and WRONG[wrong] in found.detail, found
    assert kafka.secret not in result.cause + found.detail and not kafka.produced
    assert "rdkafka" not in capfd.readouterr().err


async def test_one_broker_of_the_list_is_enough_to_start(kafka, build):
    brokers = f"127.0.0.1:{free_port()}, 127.0.0.1:{free_port()},127.0.0.1:{kafka.ports[0]}"
    attempts = [only(build(kafka, brokers=brokers, idempotent=False)) for _ in range(3)]
    assert [result.outcome for result in await asyncio.gather(*attempts)] == ["delivered"] * 3


async def test_a_port_that_never_answers_has_seen_no_event(build):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        brokers = f"127.0.0.1:{silent.getsockname()[1]}"
        result = await only(build("kafka", brokers=brokers, topic=TOPIC, timeout="300ms"))
    assert (result.outcome, result.sign) == ("retry", FailureKind.UNSEEN)


ERRORS = {
    "NOT_ENOUGH_REPLICAS": "retry",
    "NOT_ENOUGH_REPLICAS_AFTER_APPEND": "retry",
    "KAFKA_STORAGE_ERROR": "retry",
    "REQUEST_TIMED_OUT": "retry",
    "OUT_OF_ORDER_SEQUENCE_NUMBER": "retry",
    "UNKNOWN": "retry",
    "TOPIC_AUTHORIZATION_FAILED": "misconfigured",
    "INVALID_TIMESTAMP": "misconfigured",
    "POLICY_VIOLATION": "retry",
    "UNSUPPORTED_FOR_MESSAGE_FORMAT": "misconfigured",
}


async def test_a_brokers_error_is_named_blames_no_event_and_ends_with_its_cause(kafka, build):
    failing, items = dict(ERRORS), {name: aged(target_details=f"[{name}]") for name in ERRORS}
    kafka.override = lambda request: next(
        (getattr(KafkaError, name) for name in failing if f"[{name}]".encode() in request.records[0]), None
    )
    destination = build(kafka)
    results = await asyncio.gather(*(only(destination, item) for item in items.values()))
    for (name, outcome), result in zip(ERRORS.items(), results, strict=True):
        assert (result.reason, result.outcome, result.sign) == (
            name,
            outcome,
            FailureKind.BUSY,
        ) and result.advice
    failing.clear()
    assert await outcomes(destination, *items.values()) == ["delivered"] * len(items)
    assert kafka.ids == ids(items.values())


async def test_passing_trouble_and_a_lost_reply_repeat_nothing(kafka, build):
    destination, items, ways = build(kafka, key="entity_path"), spread(), ["lose the reply", "reset"]
    kafka.cluster.fail(PRODUCE, KafkaError.NOT_ENOUGH_REPLICAS, KafkaError.NOT_LEADER_FOR_PARTITION)
    assert await outcomes(destination, *items[:20]) == ["delivered"] * 20
    kafka.override = lambda _: ways.pop() if ways else None
    assert await outcomes(destination, *items[20:]) == ["delivered"] * 20
    assert not ways and kafka.ids == ids(items)


@pytest.mark.parametrize("trouble", ["no leader", "broker down", "error", "fatal error", "silence"])
async def test_with_one_partition_in_trouble_just_the_acknowledged_events_are_delivered(
    kafka, build, impatient, monkeypatch, trouble
):
    def once_a_leader_has_records(*arguments, look=KafkaWriter._obstacle):
        """An obstacle ends all that is unsent, and the producer's id alone can take half a second."""
        until(lambda: kafka.produced, "records at a broker")
        return look(*arguments)

    monkeypatch.setattr(KafkaWriter, "_obstacle", once_a_leader_has_records)
    destination = build(kafka, key="entity_path", timeout="2s" if trouble == "silence" else "30s")
    way, words = {
        "no leader": (None, "without a leader"),
        "broker down": (None, f"127.0.0.1:{kafka.ports[1]}"),
        "error": (KafkaError.UNKNOWN, "UNKNOWN"),
        "fatal error": (KafkaError.OUT_OF_ORDER_SEQUENCE_NUMBER, "OUT_OF_ORDER"),
        "silence": ("hang", "no acknowledgement within 2s"),
    }[trouble]
    kafka.override = lambda sent: way if sent.partition == 1 else None
    if trouble == "no leader":
        kafka.cluster.lead(1, -1)
    elif trouble == "broker down":
        kafka.stop(1)
    items = spread()
    results = await send(destination, *items)
    kafka.cluster.lead(1, 2)
    failures = [result for result in results if result.outcome != "delivered"]
    assert failures and all(each.sign in BLAMELESS and words in each.cause for each in failures), failures[0]
    if trouble == "fatal error":  # It also ends the requests that were under way to other partitions.
        assert set(delivered(items, results)) <= set(kafka.ids)
    else:
        assert kafka.ids == delivered(items, results) != []


async def test_an_outage_under_an_open_connection_is_reported_and_leaves_nothing_behind(
    kafka, build, impatient
):
    destination, first, last = build(kafka, idempotent=False), aged(), aged()
    await send(destination, first)
    kafka.stop()
    result = await only(destination)
    assert result.sign in BLAMELESS and result.reason == "no connection to a broker"
    kafka.start()
    await send(destination, last)
    assert kafka.ids == ids([first, last])


async def test_a_broker_that_goes_down_during_the_login_is_an_outage_and_no_wrong_password(
    kafka, build, monkeypatch
):
    def hang_up(*_):
        yield
        raise ConnectionError

    monkeypatch.setitem(MECHANISMS, kafka.mechanism, hang_up)
    result = await only(build(kafka))
    assert (result.outcome, result.sign) == ("retry", FailureKind.UNSEEN) and "'sasl'" in result.advice, (
        result
    )


async def test_a_topic_that_is_deleted_under_a_producer_is_named(kafka, build, impatient):
    destination = build(kafka, idempotent=False)
    await send(destination, aged())
    kafka.cluster.mock("topic_set_error", TOPIC.encode(), KafkaError.UNKNOWN_TOPIC_OR_PART)
    kafka.override = lambda _: KafkaError.UNKNOWN_TOPIC_OR_PART
    result = await only(destination)
    assert result.sign in BLAMELESS and "create the topic" in result.advice, result


async def test_a_cluster_that_denies_idempotence_is_told_apart(kafka, build):
    kafka.cluster.fail(INIT_PRODUCER_ID, KafkaError.CLUSTER_AUTHORIZATION_FAILED)
    result = await only(build(kafka))
    assert (result.outcome, result.sign) == ("misconfigured", FailureKind.BUSY), result
    assert "idempotent: false" in result.advice


async def test_a_producer_that_has_failed_before_its_first_record_still_names_the_cause(
    kafka, build, monkeypatch
):
    def until_it_has_failed(producer, *others):
        find_topic(producer, *others)
        with pytest.raises(KafkaException, match="_FATAL"):
            until(lambda: producer.produce(TOPIC, b"{}"))

    monkeypatch.setattr("relay.destinations.kafka.producer.find_topic", until_it_has_failed)
    kafka.cluster.fail(INIT_PRODUCER_ID, KafkaError.CLUSTER_AUTHORIZATION_FAILED)
    result = await only(build(kafka))
    assert result.outcome == "misconfigured" and "idempotent: false" in result.advice, result


async def test_an_invalid_record_fails_alone_although_kafka_refuses_its_neighbours(kafka, build, one_request):
    items = [aged(), aged(target_details=POISON), aged(), aged(target_details=POISON), aged()]
    results = await send(build(kafka, key="entity_path"), *items)
    assert kafka.ids == delivered(items, results) == ids(items[::2])
    assert {(each.reason, each.sign) for each in results[1::2]} == {("INVALID_RECORD", FailureKind.NONE)}


async def test_the_neighbours_of_a_single_invalid_record_are_not_accused_one_by_one(
    kafka, build, one_request
):
    items = [aged(), aged(target_details=POISON), aged()]
    assert await outcomes(build(kafka, key="entity_path"), *items) == ["split"] * 3


async def test_an_event_that_is_invalid_with_all_others_is_never_presumed_guilty(kafka, build):
    kafka.override = lambda _: KafkaError.INVALID_RECORD
    assert await outcomes(build(kafka, idempotent=False), aged()) == ["misconfigured"]


async def test_a_compacted_topic_does_not_count_against_events_without_a_key(kafka, build):
    kafka.topic["cleanup.policy"] = "compact"
    destination = build(kafka, key="entity_path")
    keyed, keyless = await only(destination), await only(destination, aged(entity_path=None))
    assert (keyed.outcome, keyless.outcome, keyless.sign) == ("delivered", "misconfigured", FailureKind.BUSY)


async def test_records_that_are_too_large_only_together_are_split(kafka, build):
    kafka.topic["max.message.bytes"] = 5000
    destination = build(kafka, key="entity_path", idempotent=False)
    assert "split" in await outcomes(destination, *[aged() for _ in range(200)])
    assert await outcomes(destination, aged(), aged()) == ["delivered"] * 2


async def test_a_record_over_the_topics_limit_counts_against_itself_and_costs_no_connection(kafka, build):
    kafka.topic["max.message.bytes"] = 5000
    destination = build(kafka, key="entity_path")
    await send(destination, *spread(12))
    logins, large, last = kafka.logins, aged(details="x" * 6000), aged()
    result = await only(destination, large)
    assert (result.outcome, result.sign) == ("misconfigured", FailureKind.NONE)
    assert f"{len(received(large).line):,} bytes" in result.cause and "'max_event_bytes'" in result.cause
    assert await outcomes(destination, last) == ["delivered"]
    assert str(last["id"]) in kafka.ids and kafka.logins == logins


async def test_producers_are_used_again_and_closed_also_when_a_send_is_cancelled(kafka, build):
    destination = build(kafka, key="entity_path", idempotent=False)
    await send(destination, *spread())
    logins = kafka.logins
    await send(destination, *spread())
    assert kafka.logins == logins
    kafka.override, before = lambda _: "hang", len(kafka.produced)
    hanging = asyncio.create_task(send(destination, aged()))
    await asyncio.to_thread(until, lambda: len(kafka.produced) > before)
    kafka.override = None
    assert await outcomes(destination, aged()) == ["delivered"]
    hanging.cancel()
    await destination.close()
    await asyncio.to_thread(until, lambda: not kafka.open_connections, "the connections to close", 10)


@pytest.mark.parametrize(
    ("topic", "verdict", "words"),
    [
        ({}, "ok", f"all {PARTITIONS} partitions of {TOPIC} answer; this user may write"),
        ({"cleanup.policy": "compact,delete"}, "failed", "is compacted"),
        ({"min.insync.replicas": 3}, "ok", "has only 2 replicas"),
        ({"min.insync.replicas": 1}, "ok", "only one copy"),
        ({"unclean.leader.election.enable": "true"}, "ok", "a failover can lose"),
        ({"max.message.bytes": 64_000}, "ok", "max.message.bytes is 64000"),
    ],
)
async def test_the_probe_reads_the_topics_settings(kafka, build, topic, verdict, words):
    kafka.topic |= topic
    found = await probe(build(kafka))
    assert found.verdict == verdict and words in found.detail and not kafka.produced, found


async def test_the_probe_fails_a_partition_whose_replicas_have_fallen_behind(kafka, build, monkeypatch):
    """The mock cluster keeps every replica in sync, so its answer is changed."""

    def with_one_behind(*arguments):
        cluster = find_topic(*arguments)
        cluster.topics[TOPIC].partitions[1].isrs.pop()
        return cluster

    monkeypatch.setattr("relay.destinations.kafka.probe.find_topic", with_one_behind)
    kafka.topic["min.insync.replicas"] = 3
    found = await probe(build(kafka))
    assert found.verdict == "failed" and "1 replicas in sync" in found.detail, found


async def test_the_probe_claims_only_what_the_cluster_has_told_it(kafka, build):
    kafka.rights = DESCRIBE
    found = await probe(build(kafka))
    assert found.verdict == "failed" and "cannot write" in found.detail
    kafka.rights, kafka.shows_topic = None, False
    found = await probe(build(kafka))
    assert found.verdict == "ok" and "does not say" in found.detail and "cannot be read" in found.detail
    kafka.cluster.lead(2, -1)
    assert f"without a leader: 2 of {TOPIC}" in (await probe(build(kafka))).detail


async def test_a_broker_that_advertises_an_address_out_of_reach_is_named(kafka, build, impatient):
    kafka.advertised = [free_port()] * 2
    destination = build(kafka, timeout="2s")
    result, found = await asyncio.gather(only(destination), probe(destination))
    assert result.sign in BLAMELESS and found.verdict == "failed"
    for text in (f"{result.cause} {result.advice}", found.detail):
        assert f"127.0.0.1:{kafka.advertised[0]}" in text and "advertises" in text


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"brokers": []}, "at least one"),
        ({"brokers": "127.0.0.1"}, "not an address"),
        ({"brokers": "127.0.0.1:9092,"}, "not an address"),
        ({"brokers": "SASL_SSL://127.0.0.1:9093"}, "without a scheme"),
        ({"topic": "audit events"}, "not a topic's name"),
        ({"tls": {"enabled": False, "verify": False}}, "no effect"),
        ({"sasl": {"mechanism": "SCRAM-SHA512", "username": "a", "password": "b"}}, "SCRAM-SHA-512"),
        ({"sasl": {"mechanism": "PLAIN", "username": "a"}}, "'password' is missing"),
        ({"key": "relay.severity"}, "field of the event"),
        ({"timeout": "1h"}, "at most 5m"),
        ({"max_event_bytes": "2GB"}, "at most 100MB"),
    ],
)
async def test_a_setting_that_cannot_work_is_refused_with_the_cause(build, changes, message):
    with pytest.raises(ConfigError, match=message):
        build("kafka", **{"brokers": "127.0.0.1:9092", "topic": TOPIC} | changes)


async def test_a_password_in_clear_and_a_misspelt_key_are_warned_of(build):
    sasl = {"mechanism": "PLAIN", "username": "relay", "password": "a-password-for-tests"}
    given = {"brokers": "[::1]:9092", "topic": TOPIC, "sasl": sasl}
    assert build("kafka", **given, key="entity_path").settings.warnings() == {}
    found = build("kafka", **given, tls={"enabled": False}, key="entity_pth").settings.warnings()
    assert "in clear" in found["sasl"] and "entity_path" in found["key"]
