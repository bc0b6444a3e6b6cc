"""What `enrich` costs a drain, when every user is in the cache in Redis."""

import asyncio
import socket
import tempfile
from pathlib import Path
from statistics import median

import msgspec

from bench import geoip, traffic
from bench.backlog import backlog, resume
from bench.generator import ARRAYS
from bench.report import Options, Report, rounded
from bench.subjects import Subject
from relay.config.load import Needs
from relay.embedded import server as embedded
from relay.enrich.users import CachedUser
from relay.events import JsonObject
from relay.events.relay_fields import UserFields
from relay.events.times import now_ms, rfc3339
from relay.process.load_config import load_config
from relay.store import Stat, Store, read_counters
from relay.store.gitlab.users import UserCache

_EVENTS = {"gitlab": 300_000, "ecs": 100_000, "ocsf": 100_000}


def _store(relay: Subject) -> Store:
    config = load_config(relay.folder / "relay.yaml", Needs.EVERYTHING).config
    return Store(config, embedded.socket_path(config.data_dir))


async def _fill_cache(store: Store) -> None:
    ids, now = {event["author_id"] for event in traffic.varied_events(20_000)}, now_ms()
    users = {n: UserFields(f"user{n}", rfc3339(now), "active", False, f"user{n}@example.com") for n in ids}
    api = store.config.sources["gitlab"].api
    assert api is not None
    cache = UserCache(store, api)
    version, _ = await cache.read([])
    await cache.save(version, {n: msgspec.json.encode(CachedUser(now, user)) for n, user in users.items()})
    await store.close()


async def _require_all_enriched(store: Store) -> None:
    lacking = (await read_counters(store)).get(Stat.UNENRICHED, "out")
    await store.close()
    if lacking:
        raise RuntimeError(f"{lacking} events were not enriched")


def _drain(format: str, enrich: JsonObject) -> tuple[float, float]:
    """Events a second, and CPU µs for each. GitLab's port refuses connections, so it cannot help."""
    events = _EVENTS[format]
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        api = {
            "url": f"http://127.0.0.1:{closed.getsockname()[1]}",
            "token": "benchmark-api-token",
            "every": "1h",
        }
        sources = {"gitlab": {"tokens": [traffic.TOKEN], "api": api}}
        with backlog(ARRAYS, events, sources=sources, format=format, enrich=enrich) as (relay, receiver):
            asyncio.run(_fill_cache(_store(relay)))
            cpu = relay.cpu_seconds()
            resume(relay)
            first, lines = receiver.first_arrival()
            seconds = receiver.wait_for(events) - first
            cpu = relay.cpu_seconds() - cpu
            asyncio.run(_require_all_enriched(_store(relay)))
    return (events - lines) / seconds, cpu / events * 1e6


def warm_cache(report: Report, options: Options) -> None:
    network = {"autonomous_system_number": 64500, "autonomous_system_organization": "Example Networks"}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "places.mmdb"
        path.write_bytes(
            geoip.database({f"{n}.0.0.0/8": geoip.city(f"Town {n}") | network for n in range(256)})
        )
        both = {"users": True, "geoip": [str(path)]}
        for format in _EVENTS:
            rounds = [(*_drain(format, {}), *_drain(format, both)) for _ in range(min(options.rounds, 3))]
            rate, cpu, enriched_rate, enriched_cpu = map(median, zip(*rounds, strict=True))
            titles = ("Format", "Drain, events/s", "With enrich", "CPU µs/event", "With enrich, µs")
            report.row(titles, format, *map(rounded, (rate, enriched_rate, cpu, enriched_cpu)))
            report.at_least(f"draining as {format} with enrich, against without", enriched_rate / rate, 0.7)
            report.note(f"draining as {format} with enrich, against without, by CPU time", cpu / enriched_cpu)
