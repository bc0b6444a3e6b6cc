"""Events delivered a second, for the relay and for its yardsticks, in interleaved rounds."""

import contextlib
import time
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from statistics import median
from typing import NamedTuple

from bench import subjects, traffic
from bench.generator import ARRAYS, KEPT_ALIVE, NEW_CONNECTIONS, NEW_TLS_CONNECTIONS, Shape, generate
from bench.receiver import Receiver
from bench.report import Options, Report, percentile, rounded
from bench.subjects import Subject

Start = Callable[[int], AbstractContextManager[Subject]]
_BARE, _PEER, _BASELINE = "bare handler", "Fluent Bit", "baseline"


class Round(NamedTuple):
    rate: float
    cpu_microseconds: float
    p50_ms: float
    p99_ms: float
    process_megabytes: float
    redis_megabytes: float
    generator_microseconds: float
    """CPU for an event. If it is above the subject's, the rate is the generator's limit."""


def measure(start: Start, shape: Shape, seconds: float, copies: int = 1) -> Round:
    """The clock stops when the last event has arrived `copies` times; with 0, at the last reply."""
    with contextlib.closing(Receiver()) as receiver, start(receiver.port) as subject:
        warm_up = generate(subject.port, shape, 0.2)
        receiver.wait_for(warm_up.events * copies)
        cpu, own = subject.cpu_seconds(), time.process_time()
        sent = generate(subject.port, shape, seconds)
        own = time.process_time() - own
        ended = receiver.wait_for((warm_up.events + sent.events) * copies) if copies else time.monotonic()
        cpu = subject.cpu_seconds() - cpu
        process, *others = subject.peak_megabytes()
    p50, p99 = (percentile(sent.latencies, share) * 1000 for share in (0.5, 0.99))
    rate = sent.events / (ended - sent.started)
    return Round(rate, cpu / sent.events * 1e6, p50, p99, process, sum(others), own / sent.events * 1e6)


def _compare(
    report: Report, options: Options, shape: Shape, rivals: Mapping[str, tuple[Start, int]]
) -> dict[str, Round]:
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
                "Generator's µs/event",
                "Reply p50, p99 ms",
                "Peak MB (+ Redis)",
            ),
            shape.name,
            name,
            rounded(result.rate),
            f"{rounded(min(rates))} to {rounded(max(rates))}",
            rounded(result.cpu_microseconds),
            rounded(result.generator_microseconds),
            f"{rounded(result.p50_ms)}, {rounded(result.p99_ms)}",
            memory,
        )
    return middle


def _rivals(options: Options, key: str | None = None) -> dict[str, tuple[Start, int]]:
    rivals: dict[str, tuple[Start, int]] = {"relay": (partial(subjects.relay, key=key), 1)}
    if options.fluent_bit:
        rivals[_PEER] = (partial(subjects.fluent_bit, options.fluent_bit, key=key), 1)
    if options.baseline:
        rivals[_BASELINE] = (partial(subjects.relay, key=key, command=options.baseline), 1)
    return rivals


def _against_rivals(report: Report, shape: Shape, results: Mapping[str, Round], peer_target: float) -> None:
    """Where the generator is the limit, rates are alike and only the CPU tells the subjects apart."""
    ours = results["relay"]
    for name, target in ((_PEER, peer_target), (_BASELINE, 1)):
        if theirs := results.get(name):
            figure = f"{shape.name}, against {name}"
            report.at_least(figure, ours.rate / theirs.rate, target)
            report.note(f"{figure}: events for the same CPU", theirs.cpu_microseconds / ours.cpu_microseconds)


def new_connections(report: Report, options: Options) -> None:
    results = _compare(report, options, NEW_CONNECTIONS, _rivals(options) | {_BARE: (subjects.bare, 0)})
    _against_rivals(report, NEW_CONNECTIONS, results, 0.75)
    report.at_least(
        "new connection each, against the bare handler", results["relay"].rate / results[_BARE].rate, 0.8
    )


def new_tls_connections(report: Report, options: Options) -> None:
    for key in subjects.KEYS:
        shape = replace(NEW_TLS_CONNECTIONS, name=f"{NEW_TLS_CONNECTIONS.name}, {key}")
        _against_rivals(report, shape, _compare(report, options, shape, _rivals(options, key)), 1.05)


def kept_alive(report: Report, options: Options) -> None:
    results = _compare(report, options, KEPT_ALIVE, _rivals(options) | {_BARE: (subjects.bare, 0)})
    _against_rivals(report, KEPT_ALIVE, results, 1.1)
    report.at_least("kept alive, against the bare handler", results["relay"].rate / results[_BARE].rate, 0.7)


def arrays(report: Report, options: Options) -> None:
    many = "relay, 5 destinations, 100 routes"
    results = _compare(report, options, ARRAYS, _rivals(options) | {many: (_many_routes, 2)})
    _against_rivals(report, ARRAYS, results, 0.8)
    report.at_least(
        "5 destinations and 100 routes, against one of each",
        results[many].rate / results["relay"].rate,
        1 / 3,
    )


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
