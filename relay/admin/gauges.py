"""The metrics that are read at each scrape. Those from Redis are the same on every process."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import get_args

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from relay import notices
from relay.events.times import parse_ms
from relay.spool import Spool
from relay.status import detections
from relay.status.balance import TERMS
from relay.status.read import DestinationState, Status
from relay.status.verification import VerificationState

_HOLDS = [state for state in get_args(DestinationState) if state != "healthy"]
_OPERATIONS = ("replayed", "redriven", "purged", "dead_purged")


@dataclass(frozen=True)
class Gauges(Collector):
    spool: Spool
    status: Status | None
    """None while Redis does not answer. Its gauges are then left out, rather than shown stale."""

    def collect(self) -> Iterator[Metric]:
        lanes = self.spool.summary()
        fullest = max((lane.bytes / (self.spool.limit(name) or 1) for name, lane in lanes.items()), default=0)
        yield _one("spool_bytes", "Size of this process's spool.", sum(n.bytes for n in lanes.values()))
        yield _one("spool_used_ratio", "How much of its share this spool's fullest part has used.", fullest)
        streaming = sum(source.streams for source in self.spool.config.sources.values())
        yield _one(
            "streaming_sources", "Sources that need an ingress: all but those that only poll.", streaming
        )
        up = self.status is not None and not self.status.unwritable
        yield _one("redis_up", "1 if Redis answered this process in time, and would take events.", up)
        for level in ("failing", "warning"):
            kinds = Counter(notice.code for notice in notices.current() if notice.level == level)
            yield _each(
                f"notices_{level}", "What this process knows to be wrong.", "reason", kinds or {"": 0}
            )
        if self.status is not None:
            yield from _of_the_queue(self.status)
            yield from _of_destinations(self.status)
            yield from _of_the_balance(self.status)


def _one(name: str, text: str, value: float) -> Metric:
    return GaugeMetricFamily(f"relay_{name}", text, value)


def _each(name: str, text: str, label: str, values: Mapping[str, float]) -> Metric:
    family = GaugeMetricFamily(f"relay_{name}", text, labels=[label])
    for key, value in values.items():
        family.add_metric([key], value)
    return family


def _seconds(time: str | None) -> float:
    return (parse_ms(time) or 0) / 1000


def _of_the_queue(status: Status) -> Iterator[Metric]:
    stranded = sum(process.spool.bytes for process in status.processes if not process.alive)
    yield _one("inbox_requests", "Accepted requests in Redis that are not yet routed.", status.inbox.requests)
    yield _one("inbox_oldest_seconds", "Age of the oldest unrouted request.", status.inbox.oldest_seconds)
    yield _one("inbox_parked_packs", "Packs that wait for `relay unpark`.", len(status.inbox.parked))
    yield _one("ingresses", "Live ingresses.", status.ingresses)
    yield _one("workers", "Live workers.", status.workers)
    yield _one("stranded_spool_bytes", "Size of the spools of processes that are gone.", stranded)
    yield _one("queued_bytes", "Memory of the inbox, outboxes and dead letters.", status.memory.queued)
    yield _one("history_bytes", "Memory of the history.", status.memory.history)
    yield _one("memory_limit_bytes", "queue.max_memory, or less if Redis has less.", status.memory.limit)
    impaired = any(detections.problems(status.detections))
    yield _one("detections_impaired", "1 while they are behind, and for a day after a loss.", impaired)
    start = _seconds(status.history.since or status.at)
    yield _one("history_seconds", "How far back the history reaches.", _seconds(status.at) - start)
    last = {
        name: _seconds(source.last_event_at) for name, source in status.sources.items() if source.configured
    }
    yield _each("source_last_event_timestamp_seconds", "When it last sent; 0 if never.", "source", last)


def _of_destinations(status: Status) -> Iterator[Metric]:
    destinations = status.destinations.items()
    for name, text, field in (
        ("backlog_events", "Events that wait for it, in Redis and in all spools.", "backlog"),
        ("backlog_oldest_seconds", "Age of the oldest event that waits for it.", "oldest_seconds"),
        ("dead_letters", "Its dead letters.", "dead"),
        ("suspect_events", "Events of its backlog that fail while others pass.", "suspects"),
    ):
        yield _each(name, text, "destination", {key: getattr(one, field) for key, one in destinations})
    savings = {key: one.summarized for key, one in destinations if one.summarized}
    for name, text in (
        ("saved_events", "Events held back for summaries, less the summaries."),
        ("saved_bytes", "The same in bytes of GitLab's JSON."),
    ):
        yield _each(name, text, "destination", {key: getattr(one, name) for key, one in savings.items()})
    left = {
        key: math.inf if one.full_in_seconds is None else one.full_in_seconds for key, one in destinations
    }
    yield _each("destination_full_in_seconds", "Until it is full, if it takes no more.", "destination", left)
    gaps = {key: one.skipped_between is not None for key, one in destinations}
    yield _each("replay_needed", "1 from a skipped event until a replay covers it.", "destination", gaps)
    labels = ["destination", "reason"]
    held = GaugeMetricFamily(
        "relay_destination_held", "1 for the reason why it is not healthy.", labels=labels
    )
    moved = CounterMetricFamily("relay_operator_events", "Events that operators have moved.", labels=labels)
    for key, one in destinations:
        for state in _HOLDS:
            held.add_metric([key, state], one.state == state)
        for operation in _OPERATIONS:
            moved.add_metric([key, operation], getattr(one, operation))
    checks = GaugeMetricFamily(
        "relay_archive_verification",
        "1 for the state of its scheduled verification.",
        labels=["destination", "outcome"],
    )
    for key, one in destinations:
        now = one.seal.verification.state if one.seal and one.seal.verification else None
        for outcome in get_args(VerificationState):
            checks.add_metric([key, outcome], now == outcome)
    yield from (held, moved, checks)


def _of_the_balance(status: Status) -> Iterator[Metric]:
    balance = status.balance
    yield _one("balance_remainder", "Events that the balance cannot account for.", balance.remainder)
    yield _one("recounting_streams", "Streams that do not hold what was counted.", len(balance.recounting))
    yield _one("redis_gaps", "Times that Redis has lost, until they are written off.", len(status.redis_gaps))
    yield _one("redis_unsafe_settings", "Settings that lose or block events.", len(status.unsafe_settings))
    terms = GaugeMetricFamily(
        "relay_balance_events", "The terms of its balance.", labels=["destination", "outcome"]
    )
    for name, one in balance.destinations.items():
        for term in TERMS:
            terms.add_metric([name, term], getattr(one, term))
    yield terms
    differ = {name: name in status.routes_differ for name in status.destinations}
    yield _each("routes_differ", "1 while workers have different routes to it.", "destination", differ)
    missed = {gap.destination for gap in status.routing_gaps}
    gaps = {name: name in missed for name in status.destinations}
    yield _each(
        "routing_gap", "1 from events routed past it until a replay covers them.", "destination", gaps
    )
