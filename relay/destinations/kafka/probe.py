"""Asks a cluster about the topic, without writing to it. Every call here blocks."""

import threading
import time
from concurrent.futures import Future
from typing import Any

from confluent_kafka import KafkaException, TopicCollection, TopicPartition
from confluent_kafka.admin import (  # type: ignore[attr-defined]
    AclOperation,
    AdminClient,
    ConfigResource,
    OffsetSpec,
    ResourceType,
    TopicMetadata,
)

from relay.destinations.kafka import errors
from relay.destinations.kafka.producer import find_topic, without_a_leader
from relay.destinations.kafka.settings import ENVELOPE_BYTES, KafkaSettings
from relay.destinations.outcomes import FailureKind, Probe

_QUESTION_SECONDS = 5.0
_POLL_SECONDS = 0.02


def probe(destination: str, settings: KafkaSettings) -> Probe:
    complaints, name = errors.Complaints(destination, settings), settings.topic
    try:
        client = AdminClient(settings.for_client() | complaints.callbacks())  # type: ignore[arg-type]
    except KafkaException as error:
        return Probe.failed(errors.cannot_start(error.args[0]))
    cluster = find_topic(client, complaints, settings, threading.Event())
    if leaderless := without_a_leader(cluster, name):
        return Probe.failed(leaderless)
    topic, seconds = cluster.topics[name], min(_QUESTION_SECONDS, settings.timeout)

    # Only a leader can answer this, so it shows that the addresses which the brokers advertise work.
    latest = OffsetSpec.latest()  # type: ignore[no-untyped-call]
    ends = {TopicPartition(name, number): latest for number in topic.partitions}
    offsets = _answers(client, client.list_offsets(ends, request_timeout=seconds), seconds)
    if any(each is None or each.offset < 0 for each in offsets):
        if unreachable := complaints.result(FailureKind.UNSEEN):
            return Probe.failed(unreachable)
        return Probe("unknown", f"{name} exists, but not every partition's leader has answered")

    asked = client.describe_topics(
        TopicCollection([name]), include_authorized_operations=True, request_timeout=seconds
    )
    (described,) = _answers(client, asked, seconds)
    rights = described and described.authorized_operations
    if rights and not {AclOperation.WRITE, AclOperation.ALL} & set(rights):
        return Probe("failed", f"this user can see {name}, but cannot write to it; {errors.GRANT_WRITE}")

    resource = ConfigResource(ResourceType.TOPIC, name)
    (entries,) = _answers(client, client.describe_configs([resource], request_timeout=seconds), seconds)
    config = {key: entry.value for key, entry in (entries or {}).items() if entry.value}
    if fault := _fault(settings, topic, config):
        return Probe("failed", fault)
    proved = f"the leaders of all {len(topic.partitions)} partitions of {name} answer"
    right = "this user may write" if rights else "the cluster does not say whether this user may write"
    return Probe("ok", "; ".join([proved, right, *_remarks(settings, topic, config)]))


def _answers(client: AdminClient, asked: dict[Any, Future[Any]], seconds: float) -> list[Any]:
    """None for each question that is refused, not understood or not answered in time."""
    deadline = time.monotonic() + seconds
    while not all(each.done() for each in asked.values()) and time.monotonic() < deadline:
        client.poll(_POLL_SECONDS)
    client.poll(0)
    return [each.result() if each.done() and not each.exception() else None for each in asked.values()]


def _fault(settings: KafkaSettings, topic: TopicMetadata, config: dict[str, str]) -> str | None:
    if "compact" in config.get("cleanup.policy", ""):
        effect = "keeps only the last event of each key" if settings.key else "refuses events without a key"
        return f"{settings.topic} is compacted, so it {effect}; set its cleanup.policy to 'delete'"
    needed = int(config.get("min.insync.replicas", 0))
    for partition in topic.partitions.values():
        # A broker asks for no more replicas than the partition has (`effectiveMinIsr`).
        if (in_sync := len(partition.isrs)) < min(needed, len(partition.replicas)):
            have = f"a partition of {settings.topic} has {in_sync} replicas in sync"
            return f"{have}; min.insync.replicas is {needed}"
    return None


def _remarks(settings: KafkaSettings, topic: TopicMetadata, config: dict[str, str]) -> list[str]:
    """What works, but can cost events or hold them up."""
    if not config:
        return ["the topic's settings cannot be read, so check that it is not compacted"]
    remarks = []
    if config.get("min.insync.replicas") == "1":
        remarks.append("min.insync.replicas is 1, so an acknowledged event may have only one copy")
    replicas = min((len(each.replicas) for each in topic.partitions.values()), default=0)
    if replicas < (needed := int(config.get("min.insync.replicas", 0))):
        remarks.append(
            f"min.insync.replicas is {needed}, but a partition has only {replicas} replicas,"
            " so an event has no more copies than that, and an older broker refuses it"
        )
    if config.get("unclean.leader.election.enable") == "true":
        remarks.append("unclean.leader.election.enable is on, so a failover can lose acknowledged events")
    if 0 < (limit := int(config.get("max.message.bytes", 0))) < settings.max_event_bytes + ENVELOPE_BYTES:
        remarks.append(
            f"max.message.bytes is {limit}, so set 'max_event_bytes' and 'batch.max_bytes' 1KB below that"
        )
    return remarks
