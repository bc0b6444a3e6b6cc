"""A stored event as a destination gets it. The relay keeps no copy of what it sent, so this is made anew."""

import asyncio
import json
import os
import re

from msgspec.structs import replace

from relay import destinations, secrets
from relay.config import Config, DestinationSettings
from relay.config.errors import did_you_mean
from relay.delivery.token_scrubbing import ABOUT_STREAMING, scrubbed, without_tokens
from relay.delivery.work_cycle import AddLookUps
from relay.errors import BadRequestError
from relay.events import Event
from relay.events.jsontext import STRING
from relay.logs import describe
from relay.search.event_state import EventOutcome
from relay.search.trace import Traced, trace
from relay.search.views import Preview
from relay.store import Store
from relay.store.core import processes

_ON_AN_INGRESS = "this process is an ingress, which does not read the destinations' settings; ask a worker"
_TODAY = "this is made with today's settings, which may differ from those at the time of delivery"
_LOOKED_UP_NOW = "users and places are as they are known now"
_LOOK_UP_FAILED = "a user or a place is left out, since it cannot be looked up now"
_STRINGS = re.compile(STRING, re.DOTALL)


class Previewer:
    def __init__(self, config: Config, lacking: str | None = None, enrich: AddLookUps | None = None) -> None:
        """`lacking` says why `config` lacks the destinations' settings. Its stand-ins redact nothing."""
        self._settings, self._lacking = config.destinations, lacking
        self._enrich = enrich

    @classmethod
    async def in_process(cls, store: Store, process: str, enrich: AddLookUps | None = None) -> "Previewer":
        """For the running process of this name. Only a worker has read the destinations' settings."""
        for report in await processes.reports(store):
            if (report.name, report.pid) == (process, os.getpid()):
                return cls(store.config, None if "worker" in report.roles else _ON_AN_INGRESS, enrich)
        return cls(store.config, "this process has not reported its role yet; try again in a moment")

    async def of_ref(self, store: Store, ref: str, name: str) -> Preview:
        async def only_this(event: Event, traced: Traced) -> list[Preview]:
            if name not in self._settings and name not in traced.destinations:
                raise BadRequestError(f"unknown destination '{name}'{did_you_mean(name, self._settings)}")
            return [await self._preview(event, name, traced.destinations.get(name))]

        found = await trace(store, ref=ref, previews=only_this)
        if found.events and (previews := found.events[0].previews):
            return previews[0]
        return Preview(name, None, None, [f"no stored event has the ref {ref}", *found.notes])

    async def at_its_destinations(self, event: Event, traced: Traced) -> list[Preview]:
        return [await self._preview(event, name, outcome) for name, outcome in traced.destinations.items()]

    async def _preview(self, event: Event, name: str, outcome: EventOutcome | None) -> Preview:
        if self._lacking:
            return Preview(name, None, None, [self._lacking])
        if (settings := self._settings.get(name)) is None:
            return Preview(name, None, None, [f"{name} is not in the configuration, so it has no settings"])
        if ABOUT_STREAMING in event.type and not secrets.tokens():
            cause = "this event may quote a source's token, and this process knows no token to hide"
            return Preview(name, settings.format, None, [cause])
        lacking: set[int] = set()
        if self._enrich and settings.enrich.active:
            (event,), lacking = await self._enrich(settings.enrich, [event])
        try:
            text, notes = await asyncio.to_thread(_render, name, settings, event)
        except Exception as error:
            cause = f"with today's settings it cannot be encoded: {describe(error)}"
            return Preview(name, settings.format, None, [cause])
        if settings.enrich.active:
            notes.append(_LOOK_UP_FAILED if lacking else _LOOKED_UP_NOW)
        if outcome and outcome.state == "summarized":
            notes.insert(
                0, f"{name} gets only a summary that counts this event; this is how it would look whole"
            )
        elif outcome is None or outcome.state != "delivered":
            notes.insert(0, f"no receipt says that {name} has this event; this is what it would get")
        return Preview(name, settings.format, text, [_TODAY, *notes])


def _render(name: str, settings: DestinationSettings, event: Event) -> tuple[str, list[str]]:
    """The destination is built for this alone, so that a look changes no counter and no notice."""
    destination, caveats = destinations.build(name, settings), set[str]()
    destination.warn = lambda reason, events=1: caveats.add(reason)  # type: ignore[method-assign]
    event = scrubbed(event)
    sent = shown = destination.preview(event)
    # A format may escape a secret or cut it in two, after which `scrub` would miss it.
    if (line := _STRINGS.sub(_without_secrets, without_tokens(event.line))) != event.line:
        shown = destination.preview(replace(event, line=line))
    shown = secrets.scrub(shown)
    notes = ["it is shortened to fit the destination's limit"] if "shortened" in caveats else []
    if shown != sent:
        notes.append(
            f"the event holds a secret from the relay's configuration, which is replaced with"
            f" {secrets.HIDDEN} for this view only, and not for {name}"
        )
    return shown, notes


def _without_secrets(found: re.Match[bytes]) -> bytes:
    text = json.loads(found[0].decode(errors="replace"), strict=False)
    return found[0] if (hidden := secrets.scrub(text)) == text else json.dumps(hidden).encode()
