"""The cost of doing nothing, with the starter file and with many destinations, shards and sources."""

import contextlib
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

from redis import Redis

from bench import subjects
from bench.generator import NEW_CONNECTIONS, generate
from bench.receiver import Receiver
from bench.report import Options, Report
from bench.traffic import TOKEN
from relay.embedded.server import socket_path
from tests.gitlab.standin import READ_TOKEN, Gitlab

_SETTLE_SECONDS, _IDLE_SECONDS = 15, 20
_DESTINATIONS, _SHARDS, _SOURCES = 100, 16, 50


class Cost(NamedTuple):
    percent_of_a_core: float
    connections: int
    megabytes_a_second: float
    """Read from Redis."""


def _at_rest(relay: subjects.Subject) -> Cost:
    time.sleep(_SETTLE_SECONDS)
    with Redis(unix_socket_path=socket_path(relay.folder / "relay-data")) as server:
        before: Any = server.info("stats")
        cpu, started = relay.cpu_seconds(), time.monotonic()
        time.sleep(_IDLE_SECONDS)
        cpu, seconds = relay.cpu_seconds() - cpu, time.monotonic() - started
        after: Any = server.info()
    read = after["total_net_output_bytes"] - before["total_net_output_bytes"]
    return Cost(cpu / seconds * 100, after["connected_clients"] - 1, read / seconds / 1e6)


@contextlib.contextmanager
def _many_destinations(**changes: Any) -> Iterator[subjects.Subject]:
    """Each destination has had events in each shard, so that all their counters exist."""
    with contextlib.closing(Receiver()) as receiver:
        destinations = {f"out{n}": subjects.to_receiver(receiver.port) for n in range(_DESTINATIONS)}
        changes |= {"destinations": destinations, "routes": [{"to": list(destinations)}]}
        with subjects.relay(receiver.port, **changes) as relay:
            sent = 0
            for _ in range(2 * _SHARDS):  # Each write goes to the next shard.
                sent += generate(relay.port, NEW_CONNECTIONS, 0.1, rate=20).events
                receiver.wait_for(sent * _DESTINATIONS)
            yield relay


def starter(report: Report, _: Options) -> None:
    with subjects.starter() as relay:
        generate(relay.port, NEW_CONNECTIONS, 1, rate=100)
        report.under(
            "the starter file, idle: CPU with Redis in % of a core", _at_rest(relay).percent_of_a_core, 1
        )


def many_shards(report: Report, _: Options) -> None:
    with _many_destinations(queue={"shards": _SHARDS}) as relay:
        cost = _at_rest(relay)
    name = f"{_DESTINATIONS} destinations and {_SHARDS} shards, idle"
    report.under(f"{name}: CPU with Redis in % of a core", cost.percent_of_a_core, 10)
    report.under(f"{name}: connections to Redis", cost.connections, 200)


def many_sources(report: Report, _: Options) -> None:
    """Their GitLab is the tests' stand-in."""
    with contextlib.closing(Gitlab().start()) as gitlab:
        gitlab.groups |= {100 + n: f"group{n}" for n in range(_SOURCES)}
        sources = {
            f"gitlab{n}": {
                "tokens": [f"{TOKEN[:-2]}{n + 1:02}"],
                "api": {"url": gitlab.url, "token": READ_TOKEN, "group": f"group{n}"},
            }
            for n in range(_SOURCES)
        }
        with _many_destinations(sources=sources) as relay:
            cost = _at_rest(relay)
    name = f"{_DESTINATIONS} destinations and {_SOURCES} sources with api, idle"
    report.under(f"{name}: CPU with Redis in % of a core", cost.percent_of_a_core, 10)
    report.under(f"{name}: MB a second read from Redis", cost.megabytes_a_second, 0.2)
