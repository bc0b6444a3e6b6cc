"""`relay route`."""

from pathlib import Path
from typing import Any, BinaryIO

import click
import msgspec

from relay import destinations
from relay.cli.context import config_option, load, say
from relay.cli.options.event_files import name_of, unpacked
from relay.cli.options.sources import choose_source, source_option, type_option
from relay.config.load import Needs
from relay.destinations.base import Destination
from relay.events import Event
from relay.events.decode import decode
from relay.events.times import now_ms
from relay.formats import meaning_of
from relay.logs import describe, inert
from relay.routing.rules import Rules, describe_meaning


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
    for number, (its_type, line, fields, cause) in enumerate(decode(body, event_type or ""), 1):
        event = Event(number, source, its_type, now_ms(), line, cause is not None)
        verdict = rules.verdict(source, its_type, fields)
        previews = {name: _preview(built[name], event) for name in verdict.to}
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


def _preview(destination: Destination[Any], event: Event) -> str:
    try:
        return destination.preview(event)
    except Exception as error:
        return f"a dead letter, since it cannot be encoded: {describe(error)}"
