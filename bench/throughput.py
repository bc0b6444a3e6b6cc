"""Events delivered a second, for the relay and for its yardsticks, in interleaved rounds."""

import contextlib
import time
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from functools import partial
from statistics import median
from typing import NamedTuple

from bench import subjects, traffic
from bench.generator import ARRAYS, KEPT_ALIVE, NEW_CONNECTIONS, NEW_TLS_CONNECTIONS, Shape, generate
from bench.receiver import Receiver
from bench.report import Options, Report, percentile, rounded
from bench.subjects import Subject

Start = Callable[[int], AbstractContextManager[Subject]]
_BARE, _PEER = "bare handler", "Fluent Bit"


class Round(NamedTuple):
    rate: float
    cpu_microseconds: float
    p50_ms: float
    p99_ms: float
    process_megabytes: float
    redis_megabytes: float


def measure(start: Start, shape: Shape, seconds: float, copies: int = 1) -> Round:
    """The clock stops when the last event has arrived `copies` times; with 0, at the last reply."""
    with contextlib.closing(Receiver()) as receiver, start(receiver.port) as subject:
        warm_up = generate(subject.port, shape, 0.2)
        receiver.wait_for(warm_up.events * copies)
        cpu = subject.cpu_seconds()
        sent = generate(subject.port, shape, seconds)
        ended = receiver.wait_for((warm_up.events + sent.events) * copies) if copies else time.monotonic()
        cpu = subject.cpu_seconds() - cpu
        process, *others = subject.peak_megabytes()
    p50, p99 = (percentile(sent.latencies, share) * 1000 for share in (0.5, 0.99))
    return Round(
        sent.events / (ended - sent.started), cpu / sent.events * 1e6, p50, p99, process, sum(others)
    )


def _compare(
    report: Report, options: Options, shape: Shape, rivals: Mapping[str, tuple[Start, int]]
) -> dict[str, float]:
    rounds: dict[str, list[Round]] = {name: [] for name in rivals}
    for _ in range(options.rounds):
        for name, (start, copies) in rivals.items():
            rounds[name].append(measure(start, shape, options.seconds, copies))
    middle = {name: Round(*map(median, zip(*results, strict=True))) for name, results in rounds.items()}
    for name, result in middle.items():
        rates = [each.rate for each in rounds[name]]
        memory = f"{result.process_megabytes:.0f}" + (
            f" + {result.redis_megabytes:.0f}" if result.redis_megabytes else ""
        )
        report.row(
            (
                "Load",
                "Subject",
                "Events/s",
                "Range",
                "CPU µs/event",
                "Reply p50, p99 ms",
                "Peak MB (+ Redis)",
            ),
            shape.name,
            name,
            rounded(result.rate),
            f"{rounded(min(rates))} to {rounded(max(rates))}",
            rounded(result.cpu_microseconds),
            f"{rounded(result.p50_ms)}, {rounded(result.p99_ms)}",
            memory,
        )
    return {name: result.rate for name, result in middle.items()}


def _rivals(options: Options, *, secure: bool = False) -> dict[str, tuple[Start, int]]:
    rivals: dict[str, tuple[Start, int]] = {"relay": (partial(subjects.relay, secure=secure), 1)}
    if options.fluent_bit:
        rivals[_PEER] = (partial(subjects.fluent_bit, options.fluent_bit, secure=secure), 1)
    return rivals


def _against_the_peer(report: Report, shape: Shape, rates: Mapping[str, float], target: float | None) -> None:
    if _PEER in rates:
        figure, ratio = f"{shape.name}, against Fluent Bit", rates["relay"] / rates[_PEER]
        report.note(figure, ratio) if target is None else report.at_least(figure, ratio, target)


def new_connections(report: Report, options: Options) -> None:
    rates = _compare(report, options, NEW_CONNECTIONS, _rivals(options) | {_BARE: (subjects.bare, 0)})
    _against_the_peer(report, NEW_CONNECTIONS, rates, 0.75)
    report.at_least("new connection each, against the bare handler", rates["relay"] / rates[_BARE], 0.8)


def new_tls_connections(report: Report, options: Options) -> None:
    rates = _compare(report, options, NEW_TLS_CONNECTIONS, _rivals(options, secure=True))
    _against_the_peer(report, NEW_TLS_CONNECTIONS, rates, None)


def kept_alive(report: Report, options: Options) -> None:
    rates = _compare(report, options, KEPT_ALIVE, _rivals(options) | {_BARE: (subjects.bare, 0)})
    _against_the_peer(report, KEPT_ALIVE, rates, 1.1)
    report.at_least("kept alive, against the bare handler", rates["relay"] / rates[_BARE], 0.7)


def arrays(report: Report, options: Options) -> None:
    many = "relay, 5 destinations, 100 routes"
    rates = _compare(report, options, ARRAYS, _rivals(options) | {many: (_many_routes, 2)})
    _against_the_peer(report, ARRAYS, rates, 0.8)
    report.at_least("5 destinations and 100 routes, against one of each", rates[many] / rates["relay"], 1 / 3)


def _many_routes(port: int) -> AbstractContextManager[Subject]:
    """Each event goes to the archive and, by its group's route, to one of four other destinations."""
    names = ["archive", "a", "b", "c", "d"]
    routes = [
        {
            "match": {"entity_path": f"{traffic.group_name(n)}/*", "entity_type": ["Project", "Group"]},
            "unless": {"details.author_class": "DeployKey", "event_type": "repository_*"},
            "to": ["archive", names[1 + n % 4]],
        }
        for n in range(traffic.GROUPS)
    ]
    return subjects.relay(
        port, destinations={name: subjects.to_receiver(port) for name in names}, routes=routes
    )
