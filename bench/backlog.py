"""A backlog: what it takes in Redis, and how fast it drains."""

import contextlib
import time
from collections.abc import Iterator
from statistics import median
from typing import NamedTuple

import redis

from bench import subjects
from bench.generator import ARRAYS, NEW_CONNECTIONS, Shape, generate
from bench.receiver import Receiver
from bench.report import Options, Report, rounded
from bench.subjects import Subject
from relay.embedded import server as embedded
from relay.events import Json
from relay.store.core import keys

_KEYS = keys.Keys("relay")
_PAUSED = _KEYS.meta("paused")


class Drain(NamedTuple):
    microseconds_each: float
    megabytes: float


def _connect(relay: Subject) -> redis.Redis:
    return redis.Redis(unix_socket_path=embedded.socket_path(relay.folder / "relay-data"))


@contextlib.contextmanager
def backlog(
    shape: Shape,
    events: int,
    *,
    rate: float = 0,
    numbered: bool = True,
    sources: Json = None,
    **settings: Json,
) -> Iterator[tuple[Subject, Receiver]]:
    """A relay whose one destination is paused, with `events` in its outbox."""
    with contextlib.closing(Receiver()) as receiver:
        destinations = {"out": subjects.to_receiver(receiver.port, **settings)}
        changes = {"sources": sources} if sources else {}
        with subjects.relay(receiver.port, destinations=destinations, **changes) as relay:
            with _connect(relay) as client:
                client.sadd(_PAUSED, "out")
                generate(
                    relay.port, shape, 300, most=events // shape.events_each, rate=rate, numbered=numbered
                )
                deadline = time.monotonic() + 300
                while client.hget(_KEYS.of(0, "state"), "events:outbox:out") != str(events).encode():
                    if time.monotonic() > deadline:
                        raise RuntimeError("the backlog did not reach the outbox")
                    time.sleep(0.1)
            yield relay, receiver


def resume(relay: Subject) -> None:
    with _connect(relay) as client:
        client.srem(_PAUSED, "out")


def _drain(events: int, format: str = "gitlab") -> Drain:
    """A fresh process drains, so that its peak memory is the drain's. The clock starts at the first batch."""
    with backlog(ARRAYS, events, format=format) as (relay, receiver):
        relay.restart()
        resume(relay)
        first, lines = receiver.first_arrival()
        seconds = receiver.wait_for(events) - first
        return Drain(seconds / (events - lines) * 1e6, relay.peak_megabytes()[0])


def drain(report: Report, options: Options) -> None:
    rounds = [(_drain(100_000), _drain(1_000_000)) for _ in range(min(options.rounds, 3))]
    small, large = (Drain(*map(median, zip(*side, strict=True))) for side in zip(*rounds, strict=True))
    ratio = large.microseconds_each / small.microseconds_each
    report.under("draining 1,000,000 against 100,000, time for each event", ratio, 1.2)
    report.note("draining 100,000, peak process MB", small.megabytes)
    report.under("draining 1,000,000, peak process MB", large.megabytes, 150)


def formats(report: Report, options: Options) -> None:
    events = {"gitlab": 300_000, **dict.fromkeys(("audit_log", "ocsf", "ecs", "cef", "leef"), 100_000)}
    rounds = [
        {format: 1e6 / _drain(count, format).microseconds_each for format, count in events.items()}
        for _ in range(min(options.rounds, 3))
    ]
    rates = {format: median(each[format] for each in rounds) for format in events}
    for format, rate in rates.items():
        report.row(("Format", "Drain, events/s"), format, rounded(rate))
        if format not in ("gitlab", "audit_log"):
            report.at_least(f"draining as {format}, against gitlab", rate / rates["gitlab"], 0.15)


def size(report: Report, _: Options) -> None:
    """Fully random ids here: a counter in them would flatter the compression."""
    loads = {
        "arrays of 100": (ARRAYS, 20_000, 0),
        "1,000 events a second": (NEW_CONNECTIONS, 5_000, 1000),
        "10 events a second": (NEW_CONNECTIONS, 200, 10),
    }
    for name, (shape, events, rate) in loads.items():
        with backlog(shape, events, rate=rate, numbered=False) as (relay, receiver):
            with _connect(relay) as client:
                stored = client.memory_usage(_KEYS.of(0, keys.outbox("out")), samples=0)
            resume(relay)
            receiver.wait_for(events)
            share = int(str(stored)) / (receiver.bytes - events)
        label = f"backlog in Redis against its JSON, {name}"
        report.note(label, share) if rate == 10 else report.under(label, share, 1 / 3)
    report.note("mean bytes of JSON in an event", (receiver.bytes - events) / events)
