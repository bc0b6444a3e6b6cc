"""Puts users and places into events' lines. One serves all of a process's destinations."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from relay.config import Config
from relay.config.schema import Enrich, GitlabApi
from relay.enrich.subjects import Subjects, changed_users, subjects_of
from relay.enrich.users import UncachedUsers, Users
from relay.events import Event
from relay.events.relay_fields import LOOK_UPS, EnrichedEvent
from relay.store import Store, StoreError
from relay.tasks import finish

if TYPE_CHECKING:
    from relay.enrich.places import Database, PlaceFinder

_AUTHOR, _AFFECTED_USER, _PLACE = LOOK_UPS.values()
_NOWHERE: Mapping[str, bytes] = {}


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
        places, unread = _NOWHERE, set[str]()
        if settings.geoip:
            places, unread = await self._places_in(settings.geoip).find({one[2] for one in subjects})
        users = await self._find_users(events, subjects) if settings.users else {}
        enriched: list[Event] = []
        lacking: set[int] = set()
        for event, (author_id, affected_id, address) in zip(events, subjects, strict=True):
            known = users.get(event.source)
            author = known.get(author_id) if known is not None and author_id else b""
            affected = known.get(affected_id) if affected_id and known is not None else b""
            place = places.get(address, b"")
            if author is None or affected is None or (unread and address in unread):
                lacking.add(event.ref)
                author, affected = author or b"", affected or b""
            # The formats split them off the end again, in this order.
            line = b"".join(
                (
                    event.line[:-1],
                    author and _AUTHOR,
                    author,
                    affected and _AFFECTED_USER,
                    affected,
                    place and _PLACE,
                    place,
                    b"}",
                )
            )
            enriched.append(
                EnrichedEvent(
                    event.ref, event.source, event.type, event.received_ms, line, event.unparsed, event
                )
            )
        return enriched, lacking

    async def _find_users(
        self, events: Sequence[Event], subjects: Sequence[Subjects]
    ) -> dict[str, Mapping[int, bytes]]:
        """By source, for those that have `api`."""
        sources, finding = {event.source for event in events}, {}
        for name in sources & self._users.keys():
            own = subjects
            if len(sources) > 1:
                own = [one for one, event in zip(subjects, events, strict=True) if event.source == name]
            ids = {one[0] for one in own}
            ids.update([one[1] for one in own if one[1]])
            ids.discard(0)
            finding[name] = self._users[name].find(ids)
        return dict(zip(finding, await asyncio.gather(*finding.values()), strict=True))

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


@contextlib.asynccontextmanager
async def for_a_command(config: Config) -> AsyncIterator[Enricher]:
    enricher = Enricher()
    enricher.configure(config)
    try:
        yield enricher
    finally:
        await enricher.close()
