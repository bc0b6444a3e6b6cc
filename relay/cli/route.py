"""`relay route`."""

import asyncio
from pathlib import Path
from typing import Any, BinaryIO

import click
import msgspec

from relay import destinations, notices
from relay.cli.context import config_option, load, say
from relay.cli.options.event_files import name_of, unpacked
from relay.cli.options.sources import choose_source, source_option, type_option
from relay.config import Config, ConfigError
from relay.config.load import Needs
from relay.destinations.base import Destination
from relay.events import Event
from relay.events.decode import decode
from relay.events.times import now_ms
from relay.formats import meaning_of
from relay.logs import describe, inert
from relay.process.load_config import load_config
from relay.routing.rules import Rules, describe_meaning
from relay.secrets import scrub


@click.command()
@config_option
@click.argument("file", type=click.File("rb"))
@source_option
@type_option
@click.option("--json", "as_json", is_flag=True, help="One JSON object for each event.")
def route(path: Path, file: BinaryIO, source: str | None, event_type: str | None, as_json: bool) -> None:
    """Show which routes match the events in FILE, and what each destination would get."""
    loaded = load(path, Needs.DESTINATIONS)
    config = loaded.config
    for warning in () if as_json else loaded.warnings:
        say(f"warning: {warning}", color="yellow", err=True)
    source, rules = choose_source(config, source), Rules(config.routes)
    built = {name: destinations.build(name, settings) for name, settings in config.destinations.items()}
    body = unpacked(name_of(file), file.read())
    decoded = decode(body, event_type or "")
    events = [
        Event(number, source, its_type, now_ms(), line, cause is not None)
        for number, (its_type, line, _, cause) in enumerate(decoded, 1)
    ]
    verdicts = [rules.verdict(source, its_type, fields) for its_type, _, fields, _ in decoded]
    to_enrich = {
        name: [event for event, verdict in zip(events, verdicts, strict=True) if name in verdict.to]
        for name, settings in config.destinations.items()
        if settings.enrich.active
    }
    enriched = asyncio.run(_enrich(path, config, to_enrich)) if to_enrich else {}
    for event, verdict, (its_type, _, fields, cause) in zip(events, verdicts, decoded, strict=True):
        number = event.ref
        previews = {name: _preview(built[name], enriched.get((name, number), event)) for name in verdict.to}
        if as_json:
            about = {"id": event.id(), "event_type": its_type, "error": cause, "routes": verdict.routes}
            meaning = dict(meaning_of(its_type, fields))
            say(msgspec.json.encode(about | {"destinations": previews, "meaning": meaning}).decode())
            continue
        say(f"event {number}: {its_type}" + (f", id {event.id()}" if event.id() else ""), color="cyan")
        if cause:
            say(f"  warning: delivered wrapped, since it is {cause}", color="yellow")
        say(f"  routes: {', '.join(verdict.routes) or 'none; it stays in the history only'}")
        say(f"  meaning: {describe_meaning(its_type, fields)}")
        for name, preview in previews.items():
            shown = "\t".join(map(inert, preview.split("\t")))  # Tabs separate LEEF's fields.
            click.echo(f"  {name} ({config.destinations[name].format}): {shown}")


async def _enrich(path: Path, config: Config, events: dict[str, list[Event]]) -> dict[tuple[str, int], Event]:
    """By destination and ref."""
    from relay.enrich.enricher import for_a_command

    if any(config.destinations[name].enrich.users for name in events):
        try:
            config = load_config(path, Needs.DESTINATIONS | Needs.GITLAB).config
        except ConfigError as error:
            say(f"warning: users are left out: {scrub(str(error))}", color="yellow", err=True)
    enriched: dict[tuple[str, int], Event] = {}
    async with for_a_command(config) as enricher:
        for name, own in events.items():
            found, _ = await enricher.add(config.destinations[name].enrich, own)
            enriched |= {(name, event.ref): event for event in found}
        for notice in notices.current():
            say(f"warning: {notice.text}", color="yellow", err=True)
    return enriched


def _preview(destination: Destination[Any], event: Event) -> str:
    try:
        return destination.preview(event)
    except Exception as error:
        return f"a dead letter, since it cannot be encoded: {describe(error)}"
