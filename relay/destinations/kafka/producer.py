"""One librdkafka producer, which writes one batch at a time. Every call here blocks."""

import threading
import time
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from confluent_kafka import KafkaError, KafkaException, Producer
from confluent_kafka.admin import AdminClient, ClusterMetadata  # type: ignore[attr-defined]
from msgspec.structs import replace

from relay.destinations.kafka import errors
from relay.destinations.kafka.settings import KafkaSettings
from relay.destinations.outcomes import DELIVERED, FailureKind, Outcome, Result, SendError

_POLL_SECONDS = 0.1
_FIRST_LOOK_SECONDS = 0.25
_STALLED_SECONDS = 2.0
"""Long enough for the producer to reconnect and retry by itself, which repeats nothing."""
_PURGED = ("_PURGE_QUEUE", "_PURGE_INFLIGHT")


class KafkaMessage(NamedTuple):
    value: bytes
    key: bytes | None
    headers: dict[str, str | bytes | None]


def find_topic(
    client: Producer | AdminClient,
    complaints: errors.Complaints,
    settings: KafkaSettings,
    abandoned: threading.Event,
) -> ClusterMetadata:
    """Raises SendError as soon as every broker has failed, or one says that the topic cannot be used."""
    deadline, patience = time.monotonic() + settings.timeout, _FIRST_LOOK_SECONDS
    while (left := deadline - time.monotonic()) > 0 and not abandoned.is_set():
        try:
            cluster: ClusterMetadata = client.list_topics(settings.topic, timeout=min(patience, left))
        except KafkaException:
            client.poll(0)
            if complaints.all_have_failed:
                break
            patience *= 2
            continue
        if (error := cluster.topics[settings.topic].error) is not None:
            raise SendError(errors.result_of(error, FailureKind.UNSEEN))
        return cluster
    silence = f"no reply from a broker within {settings.timeout:g}s"
    raise SendError(
        complaints.result(FailureKind.UNSEEN)
        or Result(Outcome.RETRY, silence, errors.CHECK_THE_BROKERS, sign=FailureKind.UNSEEN)
    )


def without_a_leader(cluster: ClusterMetadata, topic: str) -> Result | None:
    partitions = cluster.topics[topic].partitions
    if lacking := sorted(number for number, one in partitions.items() if one.leader not in cluster.brokers):
        advice = "bring back the brokers that hold them; the relay keeps trying"
        which = f"{', '.join(map(str, lacking))} of {topic}"
        return Result(Outcome.RETRY, "partitions without a leader", advice, which, sign=FailureKind.BUSY)
    return None


class KafkaWriter:
    """Kafka refuses a partition's records together, so two batches in one producer would share their faults.

    After a failure that is not about single records it is `spent`: a producer remembers errors, keeps
    quiet about repeated ones, and may have a gap in its sequence numbers.
    """

    def __init__(self, destination: str, settings: KafkaSettings) -> None:
        self._settings, self._complaints = settings, errors.Complaints(destination, settings)
        self._patience: float | None = None
        """Seconds without a report after which to look for the cause. Known once it has connected."""
        self.spent = False
        try:
            self._producer = Producer(settings.for_producer() | self._complaints.callbacks())
        except KafkaException as error:
            raise SendError(errors.cannot_start(error.args[0])) from None

    def write(self, messages: Sequence[KafkaMessage], abandoned: threading.Event) -> list[Result]:
        """One result for each message. It is DELIVERED only if that message's own report says so."""
        self.spent, began = True, time.monotonic()
        deadline = began + self._settings.timeout
        if self._patience is None:
            find_topic(self._producer, self._complaints, self._settings, abandoned)
            # The connections to the leaders are still to come, and take as long as this one.
            self._patience = _STALLED_SECONDS + 3 * (time.monotonic() - began)
        reports: dict[int, KafkaError | None] = {}
        cause, waiting, told_apart = None, list(range(len(messages))), False
        while waiting and cause is None:
            try:
                for n in waiting:
                    reports.pop(n, None)
                for n in waiting:
                    self._produce(messages[n], partial(_report, reports, n))
                cause = self._wait(reports, len(messages), deadline, abandoned)
            except KafkaException as error:
                # After a fatal error, `produce` says only that there was one.
                cause = errors.result_of(self._collect() or error.args[0])
            # Those that were refused only for their company go again, while that gets fewer.
            innocent = list(_named(reports, errors.BESIDE_AN_INVALID_ONE))
            waiting = innocent if len(innocent) < len(waiting) else []
            told_apart |= bool(innocent)
        # Kafka refuses a partition's records together. librdkafka tells them apart only if several are bad.
        together = [errors.TOO_LARGE] if told_apart else [errors.TOO_LARGE, (errors.INVALID,)]
        results = self._results(messages, reports, cause)
        for names in together:
            if len(refused := _named(reports, *names)) > 1:
                for n, refusal in refused.items():
                    results[n] = replace(errors.result_of(refusal, FailureKind.NONE), outcome=Outcome.SPLIT)
        self.spent = cause is not None or any(result.sign for result in results)
        if not self.spent:
            self._complaints.clear()
        return results

    def close(self) -> None:
        """Drops what is unsent, which `Producer.close` would wait for."""
        self._collect()
        del self._producer

    def _produce(self, message: KafkaMessage, report: "partial[None]") -> None:
        topic = self._settings.topic
        # No timestamp: with the event's own, retention could delete a replayed event at once.
        self._producer.produce(topic, message.value, message.key, headers=message.headers, on_delivery=report)

    def _wait(
        self, reports: dict[int, KafkaError | None], count: int, deadline: float, abandoned: threading.Event
    ) -> Result | None:
        """Until all have a report. Returns the cause if it has given up on some."""
        assert self._patience is not None
        cause, known, look_at = None, len(reports), time.monotonic() + self._patience
        while len(reports) < count:
            now = time.monotonic()
            if now > deadline or abandoned.is_set():
                self._collect()
                silence = f"no acknowledgement within {self._settings.timeout:g}s"
                advice = "check the brokers, their replicas and this user's quota; the relay keeps trying"
                timeout = Result(Outcome.RETRY, silence, advice, sign=FailureKind.BUSY)
                return cause or self._complaints.result(FailureKind.BUSY) or timeout
            if len(reports) > known:
                known, look_at = len(reports), now + self._patience
            elif now > look_at:
                # One partition's outage must not cost each batch the whole timeout. What a broker
                # has in hand is waited for, since sending that again would repeat it.
                if cause := self._obstacle(min(deadline - now, _STALLED_SECONDS)) or cause:
                    self._producer.purge(in_queue=True, in_flight=False, blocking=False)
                look_at = time.monotonic() + _STALLED_SECONDS
            self._producer.poll(_POLL_SECONDS)
        return cause

    def _obstacle(self, seconds: float) -> Result | None:
        topic = self._settings.topic
        if broken := self._complaints.result(FailureKind.BUSY):
            return broken
        try:
            cluster = self._producer.list_topics(topic, timeout=seconds)
        except KafkaException:
            return None
        error = cluster.topics[topic].error
        return without_a_leader(cluster, topic) if error is None else errors.result_of(error)

    def _collect(self) -> KafkaError | None:
        """Give up on all that is under way, and take the reports that have come. Returns any fatal error."""
        self._producer.purge(blocking=False)
        fatal = None
        for _ in range(2):  # It is raised once, ahead of the reports.
            try:
                self._producer.poll(0)
            except KafkaException as error:
                fatal = error.args[0]
        return fatal

    def _results(
        self, messages: Sequence[KafkaMessage], reports: dict[int, KafkaError | None], cause: Result | None
    ) -> list[Result]:
        results = []
        for n, message in enumerate(messages):
            error = reports.get(n)
            if n in reports and error is None:
                result = DELIVERED
            elif error is None or (cause and error.name() in _PURGED):
                assert cause is not None
                result = cause
            else:
                result = errors.result_of(error)
                if error.name() in errors.TOO_LARGE:
                    result = errors.too_large_alone(error, len(message.value))
                elif error.name() == errors.INVALID and (message.key or not self._settings.key):
                    # Not SPLIT or REJECTED, with which a few events are presumed guilty when all fail.
                    # A compacted topic refuses just those without a key, which is not their fault.
                    result = replace(result, sign=FailureKind.NONE)
            results.append(result)
        return results


def _report(reports: dict[int, KafkaError | None], n: int, error: KafkaError | None, _: object) -> None:
    reports[n] = error


def _named(reports: dict[int, KafkaError | None], *names: str) -> dict[int, KafkaError]:
    return {n: error for n, error in reports.items() if error is not None and error.name() in names}
