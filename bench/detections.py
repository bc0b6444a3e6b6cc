"""What the recipes of docs/detections.md cost, on a company's day."""

import contextlib
import re
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path
from statistics import median
from typing import Any

from ruamel.yaml import YAML

from bench import subjects, traffic
from bench.company import company_events
from bench.generator import ARRAYS, generate
from bench.receiver import Receiver
from bench.report import Options, Report, rounded

_EVENTS = 200_000
_INCIDENTS = 2


def recipes() -> list[dict[str, Any]]:
    page = (Path(__file__).parents[1] / "docs" / "detections.md").read_text()
    blocks = re.findall(r"```yaml\n(.*?)```", page, re.DOTALL)
    return [one for block in blocks for one in YAML(typ="safe").load(block)["detections"]]


def _measure(requests: Sequence[bytes], events: int, detections: list[dict[str, Any]]) -> tuple[float, float]:
    """The rate, whose clock stops at the last event, and the CPU time, which includes the findings."""
    with contextlib.closing(Receiver()) as out, contextlib.closing(Receiver()) as chat:
        destinations = {"out": subjects.to_receiver(out.port)}
        if detections:
            destinations["chat"] = subjects.to_receiver(chat.port)
        with subjects.relay(out.port, destinations=destinations, detections=detections) as relay:
            cpu = relay.cpu_seconds()
            sent = generate(relay.port, ARRAYS, 300, most=len(requests), templates=requests)
            seconds = out.wait_for(events) - sent.started
            chat.wait_for(_INCIDENTS if detections else 0)
            return events / seconds, (relay.cpu_seconds() - cpu) / events * 1e6


def six_recipes(report: Report, options: Options) -> None:
    events = company_events(datetime(2026, 3, 2, tzinfo=UTC), 24, _EVENTS)
    requests = traffic.carrying(events, ARRAYS.events_each, close=False)
    setups = {"none": [], "the six recipes": [one | {"to": ["chat"]} for one in recipes()]}
    rounds = [
        [_measure(requests, len(events), one) for one in setups.values()] for _ in range(options.rounds)
    ]
    middle = [list(map(median, zip(*results, strict=True))) for results in zip(*rounds, strict=True)]
    for name, figures in zip(setups, middle, strict=True):
        report.row(("detections", "Events/s", "CPU µs/event"), name, *map(rounded, figures))
    report.at_least("a company's day with six detections, against none", middle[1][0] / middle[0][0], 0.8)
