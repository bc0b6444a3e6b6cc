"""A company's day, with and without `summarize`."""

import contextlib
import json
from collections import Counter
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from statistics import median
from typing import NamedTuple

from bench import subjects, traffic
from bench.company import company_events
from bench.generator import ARRAYS, KEPT_ALIVE, Shape, generate
from bench.receiver import Receiver
from bench.report import Options, Report, rounded
from relay.events import JsonObject

_EVENTS = 200_000
_LENGTH_OF_TIME = {"1h": len("2026-03-02T09"), "24h": len("2026-03-02")}


class _Round(NamedTuple):
    rate: float
    cpu_microseconds: float
    megabytes: float


def plain_count(events: Sequence[JsonObject], every: str | None) -> tuple[int, int]:
    """The whole events and the summaries that must arrive, worked out without the relay's code."""
    groups: Counter[object] = Counter()
    for event in events if every else ():
        message, address = event["details"]["custom_message"], event["ip_address"]
        verb = message["verb"] if type(message) is dict else None
        if verb in ("pull", "clone") or event["event_type"] == "user_authenticated_using_job_token":
            window = event["created_at"][: _LENGTH_OF_TIME[every or ""]]
            who = event["author_id"], event["author_name"], address.startswith("10.") or address
            groups[window, who, event["entity_id"], verb] += 1
    return len(events) - groups.total() + len(groups), sum(count > 1 for count in groups.values())


def _measure(
    shape: Shape, requests: Sequence[bytes], events: int, every: str | None, due: tuple[int, int]
) -> _Round:
    """The clock stops at the last whole event. CPU time and bytes include the summaries."""
    with contextlib.closing(Receiver()) as receiver:
        plain = subjects.to_receiver(receiver.port)
        out = plain | {"summarize": {"every": every}} if every else plain
        with subjects.relay(receiver.port, destinations={"out": out}) as subject:
            cpu = subject.cpu_seconds()
            sent = generate(subject.port, shape, 300, most=len(requests), templates=requests)
            seconds = receiver.wait_for(due[0]) - sent.started
            if every:  # Removing the setting sends what is open.
                path = subject.folder / "relay.yaml"
                path.write_text(json.dumps(json.loads(path.read_text()) | {"destinations": {"out": plain}}))
                receiver.wait_for(sum(due))
            cpu = subject.cpu_seconds() - cpu
        return _Round(events / seconds, cpu / events * 1e6, receiver.bytes / 1e6)


def summarize(report: Report, options: Options) -> None:
    """The day is next week's Monday, so that no window ends while the events arrive."""
    today = datetime.now(UTC).replace(hour=0, minute=0, second=0, microsecond=0)
    events = company_events(today + timedelta(days=7 - today.weekday()), 24, _EVENTS)
    due = {every: plain_count(events, every) for every in (None, *_LENGTH_OF_TIME)}
    _compare(report, ARRAYS, events, due, options.rounds)
    _compare(
        report, KEPT_ALIVE, events, {every: due[every] for every in (None, "1h")}, min(options.rounds, 3)
    )


def _compare(
    report: Report,
    shape: Shape,
    events: Sequence[JsonObject],
    due: dict[str | None, tuple[int, int]],
    times: int,
) -> None:
    requests = traffic.carrying(events, shape.events_each, close=False)
    rounds = [[_measure(shape, requests, len(events), *pair) for pair in due.items()] for _ in range(times)]
    middle = [_Round(*map(median, zip(*results, strict=True))) for results in zip(*rounds, strict=True)]
    for (every, lines), result in zip(due.items(), middle, strict=True):
        report.row(
            ("Load", "summarize", "Events/s", "CPU µs/event", "Events delivered", "Fewer", "MB delivered"),
            shape.name,
            every or "off",
            rounded(result.rate),
            rounded(result.cpu_microseconds),
            f"{sum(lines):,}",
            f"{1 - sum(lines) / len(events):.1%}",
            rounded(result.megabytes),
        )
    name = f"a company's day with summarize at 1h, against without: {shape.name}"
    report.at_least(name, middle[1].rate / middle[0].rate, 0.8)
