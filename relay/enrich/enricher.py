"""Puts users and places into events' lines. One serves all of a process's destinations."""

import asyncio
import contextlib
from collections.abc import Mapping, Sequence
from itertools import compress
from operator import attrgetter
from pathlib import Path
from typing import TYPE_CHECKING

from relay.config import Config
from relay.config.schema import Enrich, GitlabApi
from relay.enrich.subjects import changed_users, subjects_of
from relay.enrich.users import UncachedUsers, Users
from relay.events import Event
from relay.events.relay_fields import AFFECTED_USER, AUTHOR, PLACE, EnrichedEvent
from relay.store import Store, StoreError
from relay.tasks import finish

if TYPE_CHECKING:
    from relay.enrich.places import Database, PlaceFinder

_AUTHOR, _AFFECTED_USER, _PLACE = (f',"{name}":'.encode() for name in (AUTHOR, AFFECTED_USER, PLACE))
_NOBODY: Mapping[int, bytes] = {}


class Enricher:
    def __init__(self, store: Store | None = None) -> None:
        """Without a store it has no cache, and asks GitLab itself."""
        self._store = store
        self._users: dict[str, Users | UncachedUsers] = {}
        self._databases: dict[Path, Database] = {}
        self._places: dict[tuple[Path, ...], PlaceFinder] = {}
        self._closing: set[asyncio.Task[None]] = set()

    def configure(self, config: Config) -> None:
        """Where look-ups fail they start anew, since a CA's file may have been mended."""
        wanted = [settings.enrich for settings in config.destinations.values()]
        sources = config.sources.items() if any(enrich.users for enrich in wanted) else ()
        apis = {name: source.api for name, source in sources if source.api and source.api.url}
        self._keep_only(apis, {path for enrich in wanted for path in enrich.geoip})
        for name in apis.keys() - self._users.keys():
            api = apis[name]
            self._users[name] = Users(self._store, name, api) if self._store else UncachedUsers(name, api)

    async def close(self) -> None:
        self._keep_only({}, set())
        await finish(self._closing, 2)

    async def add(self, settings: Enrich, events: Sequence[Event]) -> tuple[list[Event], set[int]]:
        """The events with what is known, in order, and the refs of those for which a look-up has failed."""
        subjects = list(map(subjects_of, events))
        if not subjects:
            return [], set()
        authors, affected, addresses = zip(*subjects, strict=True)
        places: Mapping[str, bytes] = {}
        unread: set[str] = set()
        if settings.geoip:
            places, unread = await self._places_in(settings.geoip).find(set(addresses) - {""})
        sources = list(map(attrgetter("source"), events))
        wanted = {name: {0} for name in set(sources) if settings.users and name in self._users}
        for name, ids in wanted.items():
            own = list(map(name.__eq__, sources))
            ids.update(compress(authors, own), compress(affected, own))
            ids.remove(0)
        answers = await asyncio.gather(*[self._users[name].find(ids) for name, ids in wanted.items()])
        users = dict.fromkeys(sources, _NOBODY) | dict(zip(wanted, answers, strict=True))
        enriched: list[Event] = []
        for event, (author, other, address) in zip(events, subjects, strict=True):
            known, added = users[event.source], b""
            if found := known.get(author):
                added = _AUTHOR + found
            if other and (found := known.get(other)):
                added += _AFFECTED_USER + found
            if found := places.get(address):
                added += _PLACE + found
            enriched.append(_with(event, added) if added else event)
        absent = {(name, one) for name, ids in wanted.items() for one in ids.difference(users[name])}
        lacking = (
            {
                event.ref
                for event, (author, other, address) in zip(events, subjects, strict=True)
                if address in unread or (event.source, author) in absent or (event.source, other) in absent
            }
            if absent or unread
            else set()
        )
        return enriched, lacking

    async def notice_changes(self, events: Sequence[Event]) -> None:
        """The router calls this before it queues them, so it sees those that no route sends anywhere too."""
        for source, ids in changed_users(events).items() if self._users else ():
            if isinstance(users := self._users.get(source), Users):
                # On a cluster the cache's node may be the only one that is down. Entries also grow old.
                with contextlib.suppress(StoreError):
                    await users.cache.forget(ids)

    def _places_in(self, paths: tuple[Path, ...]) -> "PlaceFinder":
        if paths not in self._places:
            from relay.enrich.places import Database, PlaceFinder

            self._places[paths] = PlaceFinder(
                [self._databases.setdefault(path, Database(path)) for path in paths]
            )
        return self._places[paths]

    def _keep_only(self, apis: Mapping[str, GitlabApi], paths: set[Path]) -> None:
        for name, users in list(self._users.items()):
            if not (isinstance(users, Users) and users.works_with(apis.get(name))):
                self._closing.add(task := asyncio.create_task(self._users.pop(name).close()))
                task.add_done_callback(self._closing.discard)
        for path in self._databases.keys() - paths:
            self._databases.pop(path).withdraw()
        self._places = {}


def _with(event: Event, added: bytes) -> EnrichedEvent:
    line = b"".join((event.line[:-1], added, b"}"))
    return EnrichedEvent(event.ref, event.source, event.type, event.received_ms, line, event.unparsed, event)


async def add_once(config: Config, settings: Enrich, events: Sequence[Event]) -> tuple[list[Event], set[int]]:
    """`Enricher.add` for a command."""
    enricher = Enricher()
    enricher.configure(config)
    try:
        return await enricher.add(settings, events)
    finally:
        await enricher.close()
