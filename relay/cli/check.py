"""`relay check`."""

import asyncio
from collections.abc import Iterator
from pathlib import Path

import click
import msgspec

from relay import destinations
from relay.cli.context import config_option, load, open_store, say
from relay.config import Config, DestinationSettings
from relay.config.field_names import MEANING_FIELDS
from relay.config.load import Loaded, Needs
from relay.destinations.outcomes import Probe, SendError
from relay.embedded import server as embedded
from relay.events.decode import decode
from relay.logs import describe
from relay.routing.rules import Rules, describe_meaning
from relay.secrets import scrub
from relay.store import StoreError
from relay.store.core import server_checks

_NEEDS = {
    "all": Needs.EVERYTHING,
    "ingress": Needs.INGRESS | Needs.ADMIN,
    "worker": Needs.DESTINATIONS | Needs.GITLAB | Needs.ADMIN,
}
_COLORS = {"ok": "green", "warning": "yellow", "unknown": "yellow", "failed": "red"}

Finding = tuple[str, str]
"""A key of `_COLORS`, and a sentence."""


@click.command()
@config_option
@click.option("--connect", is_flag=True, help="Also probe Redis and the destinations. No event is written.")
@click.option("--role", type=click.Choice(list(_NEEDS)), default="all", help="Only need this role's secrets.")
@click.option("--strict", is_flag=True, help="Fail on warnings too.")
def check(path: Path, connect: bool, role: str, strict: bool = False) -> None:
    """Validate the configuration and run its tests."""
    loaded = load(path, _NEEDS[role])
    config = loaded.config
    sizes = {
        "source": len(config.sources),
        "destination": len(config.destinations),
        "route": len(config.routes),
    }
    summary = ", ".join(f"{n} {noun}{'' if n == 1 else 's'}" for noun, n in sizes.items())
    findings = [
        ("ok", f"{path}: {summary}"),
        *(("warning", text) for text in loaded.warnings),
        *_tests(loaded),
    ]
    if any(settings.enrich.active for settings in config.destinations.values()):
        findings += asyncio.run(_enrich(config, connect=connect))
    if connect:
        findings += asyncio.run(_connect(config, with_destinations=role != "ingress"))
    if strict and (warnings := sum(verdict == "warning" for verdict, _ in findings)):
        findings.append(("failed", f"--strict allows no warning, and found {warnings}"))
    for verdict, text in findings:
        click.secho(f"{verdict:<8}", fg=_COLORS[verdict], nl=False)
        say(scrub(text))
    if any(verdict == "failed" for verdict, _ in findings):
        raise SystemExit(1)


def _tests(loaded: Loaded) -> Iterator[Finding]:
    config = loaded.config
    rules = Rules(config.routes)
    for n, test in enumerate(config.tests):
        event_type, _, fields, _ = decode(msgspec.json.encode(test.event))[0]
        verdict = rules.verdict(test.source or next(iter(config.sources)), event_type, fields)
        name = f"test '{test.name or n + 1}'"
        if set(verdict.to) == set(test.to):
            yield "ok", name
        else:
            wanted, got, routes = (", ".join(names) for names in (test.to, verdict.to, verdict.routes))
            cause = f"expected [{wanted}], but it goes to [{got}] by the routes [{routes}]"
            if _asks_for_meaning(config):
                cause += f"; its meaning is {describe_meaning(event_type, fields)}"
            yield "failed", f"{loaded.place(f'tests[{n}]')}: {name}: {cause}"


def _asks_for_meaning(config: Config) -> bool:
    return any(path in MEANING_FIELDS for route in config.routes for path in (*route.match, *route.unless))


async def _connect(config: Config, *, with_destinations: bool) -> list[Finding]:
    chosen = config.destinations.items() if with_destinations else ()
    probes = asyncio.gather(*(_probe(name, settings) for name, settings in chosen))
    return [*await _redis(config), *await probes]


async def _enrich(config: Config, *, connect: bool) -> list[Finding]:
    from relay.enrich import check

    asks = connect and any(settings.enrich.users for settings in config.destinations.values())
    users = [check.users(name, source.api) for name, source in config.sources.items() if asks]
    return [*check.databases(config), *await asyncio.gather(*users)]


async def _redis(config: Config) -> list[Finding]:
    store = open_store(config)
    try:
        if config.redis.embedded:
            return [("ok", f"redis: embedded, run from {embedded.find_binary()}")]
        await store.find_shards()
        hazards = [("warning", f"redis: {hazard}") for hazard in await server_checks.hazards(store)]
        try:
            await server_checks.try_scripts(store)
        except StoreError as error:
            return [("failed", str(error)), *hazards]
        return [("ok", f"redis: {await server_checks.describe_server(store)}"), *hazards]
    except (StoreError, embedded.EmbeddedError) as error:
        return [("failed", str(error))]
    finally:
        await store.close()


async def _probe(name: str, settings: DestinationSettings) -> Finding:
    destination = destinations.build(name, settings)
    try:
        probe = await destination.probe()
    except SendError as error:
        probe = Probe.failed(error.result)
    except Exception as error:
        probe = Probe("failed", describe(error))
    finally:
        await destination.close()
    return probe.verdict, f"{name}: {probe.detail}"
