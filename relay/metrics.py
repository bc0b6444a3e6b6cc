"""Every metric that a process counts itself. Labels come from the configuration or a fixed list."""

from collections.abc import Container

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector, metrics

metrics.disable_created_metrics()  # type: ignore[no-untyped-call]
REGISTRY = CollectorRegistry()
ProcessCollector(registry=REGISTRY)


def _counter(name: str, text: str, *labels: str) -> Counter:
    return Counter(f"relay_{name}", text, labels, registry=REGISTRY)


def _gauge(name: str, text: str, *labels: str) -> Gauge:
    return Gauge(f"relay_{name}", text, labels, registry=REGISTRY)


REQUESTS_ACCEPTED = _counter("requests_accepted", "Requests answered with 202.", "source")
REQUESTS_REFUSED = _counter("requests_refused", "Requests not answered with 202.", "reason")
CONNECTIONS_SHED = _counter(
    "connections_shed", "Idle or stalled connections closed to make room for new ones.", "port", "peer"
)
EVENTS_RECEIVED = _counter("events_received", "Events decoded from accepted requests.", "source")
EVENTS_SORTED = _counter(
    "events_sorted", "Received events by outcome: routed, repeated or unrouted.", "source", "outcome"
)
EVENTS_UNPARSED = _counter("events_unparsed", "Received events that were not JSON objects.", "source")
EVENTS_QUEUED = _counter("events_queued", "Events routed to a destination.", "destination", "reason")
EVENTS_SETTLED = _counter(
    "events_settled",
    "Queued events by outcome: delivered, dead, skipped or purged.",
    "destination",
    "outcome",
)
EVENTS_UNENRICHED = _counter(
    "events_unenriched", "Events delivered without a user or place, as its look-up failed.", "destination"
)
SENDS = _counter("sends", "Batches sent, by outcome.", "destination", "outcome")
DESTINATION_WARNINGS = _counter(
    "destination_warnings", "Events delivered with a caveat, such as shortened.", "destination", "reason"
)
SPOOLED = _counter("spooled_packs", "Packs written to the spool.", "reason")
DAMAGED = _counter("damaged_records", "Unreadable data set aside, or entries gone from Redis.", "reason")
TASK_CRASHES = _counter("task_crashes", "Coroutines restarted after an unexpected error.")
RELOADS = _counter("config_reloads", "Reloads of the configuration: applied or refused.", "outcome")
CONFIG_STALE = Gauge(
    "relay_config_stale", "1 while the file has an error and an older version is in use.", registry=REGISTRY
)
COMMIT_SECONDS = Histogram(
    "relay_commit_seconds",
    "Time to store one pack of requests.",
    buckets=(0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2, 8),
    registry=REGISTRY,
)
DELIVERY_SECONDS = Histogram(
    "relay_delivery_latency_seconds",
    "Time from queueing to delivery, for the oldest event of each group delivered together.",
    ["destination"],
    buckets=(0.05, 0.1, 0.25, 0.5, 1, 2.5, 10, 60, 300, 3600, 86400),
    registry=REGISTRY,
)
GITLAB_REQUESTS = _counter(
    "gitlab_requests", "Requests to GitLab's API: answered, limited or failed.", "source", "outcome"
)
GITLAB_FETCHED = _gauge("gitlab_fetched_events", "Events that came by backfill or polling.", "source")
GITLAB_MISSED = _gauge(
    "gitlab_missed_events", "Fetched events that the stream should have brought.", "source"
)
GITLAB_READ_UNTIL = _gauge(
    "gitlab_read_until_timestamp_seconds", "How far polling has read GitLab's saved events.", "source"
)
GITLAB_CANARY = _gauge("gitlab_canary_seconds", "How long the latest canary took to arrive.", "source")
GITLAB_FAILING = _gauge("gitlab_failing", "1 for each check of GitLab that fails.", "source", "reason")
GITLAB_WARNING = _gauge("gitlab_warning", "1 for each check of GitLab that warns.", "source", "reason")


def keep_destinations(names: Container[str]) -> None:
    """Remove the series of all other destinations."""
    counters = EVENTS_QUEUED, EVENTS_SETTLED, EVENTS_UNENRICHED, SENDS, DESTINATION_WARNINGS
    for metric in (*counters, DELIVERY_SECONDS):
        for sample in (sample for family in metric.collect() for sample in family.samples):
            if sample.labels["destination"] not in names and sample.name.endswith(("_total", "_count")):
                metric.remove(*sample.labels.values())
