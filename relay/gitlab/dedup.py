"""The router's look at the events of sources with `api`: it records them, and drops the second copy.

Streamed and fetched copies meet here, in either order, since all pass the inbox. The record alone judges a
fetched copy, and a copy that it drops makes no mark. So the record and the marks never drop one each.
"""

from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field

from relay.config.schema import GitlabApi
from relay.delivery.token_scrubbing import ABOUT_STREAMING, without_tokens
from relay.events import Event
from relay.gitlab import canary, saved
from relay.routing.fan_out import DecodedEntry
from relay.store import Store, StoreError, Transaction
from relay.store.gitlab import identity, origins, seen_events
from relay.store.gitlab.origins import Origin
from relay.store.queues.steps import Routed


@dataclass
class _Step:
    """What the router's step must count, besides what it does itself."""

    screened: Counter[str] = field(default_factory=Counter)
    late: Counter[str] = field(default_factory=Counter)
    fetched: list[tuple[Origin, list[Event]]] = field(default_factory=list)
    canaries: list[Event] = field(default_factory=list)
    apis: Collection[str] = ()
    books: Callable[[Transaction], None] | None = None

    def amend(self, routed: Routed) -> None:
        self.books, routed.books = routed.books, self._keep
        # The empty batch that `relay gitlab connect` posts must not pass for an event.
        empty = {source for source in self.apis if not self.screened[source]}
        routed.last_ms = {source: at for source, at in routed.last_ms.items() if source not in empty}

    def _keep(self, move: Transaction) -> None:
        assert self.books is not None
        self.books(move)
        for source, events in self.screened.items():
            seen_events.count_screened(move, source, events, self.late[source])
        for origin, kept in self.fetched:
            source = kept[0].source
            origins.note_fetched(move, [event.ref for event in kept])
            seen_events.count_fetched(move, source, len(kept))
            if origin is Origin.MISSED:
                created_ms = max(event.created_ms() for event in kept)
                seen_events.count_missed(move, source, len(kept), created_ms, kept[0].received_ms)
        for event in self.canaries:
            seen_events.note_canary(move, event.source, event.created_ms(), event.received_ms)


class SavedEventFilter:
    def __init__(self, store: Store, apis: Mapping[str, GitlabApi]) -> None:
        self._store, self._apis = store, apis
        self._records = {source: source for source in apis}

    async def __call__(self, shard: int, opened: Sequence[DecodedEntry]) -> Callable[[Routed], None]:
        step = _Step(apis=self._apis)
        for one in opened:
            if screened := {source: n for source, n in one.received.items() if source in self._apis}:
                step.screened.update(screened)
                await self._screen(shard, one, step)
        return step.amend

    async def _record_of(self, source: str) -> str:
        try:
            names = await identity.names_of(self._store, source, self._apis[source])
            self._records[source] = names.stored_as
        except StoreError:
            # The first shard's node being down must not stop the shards on the others.
            if not self._store.link.clustered:
                raise
        return self._records[source]

    async def _screen(self, shard: int, one: DecodedEntry, step: _Step) -> None:
        origin, events = origins.origin_of(one.pack), one.events
        by_source: dict[str, list[tuple[int, seen_events.Copy]]] = {}
        for n, event in enumerate(events):
            if (api := self._apis.get(event.source)) is None:
                continue
            if ABOUT_STREAMING in event.type:
                event.line = without_tokens(event.line)
            if api.canary and origin is Origin.STREAMED and canary.is_from(event, api.canary):
                step.canaries.append(event)
            if name := saved.name_of(event):
                by_source.setdefault(event.source, []).append(
                    (n, seen_events.Copy(name, one.judged[n].verdict.to))
                )
        repeats: set[int] = set()
        for source, named in by_source.items():
            copies = [copy for _, copy in named]
            record = await self._record_of(source)
            claimed = await seen_events.claim(self._store, shard, one.entry, record, origin, copies)
            repeats.update(named[k][0] for k in claimed.repeats)
            step.late[source] += claimed.late
        if repeats or origin is not Origin.STREAMED:
            one.leave_out(repeats, mark_others=origin is Origin.STREAMED)
        if origin is not Origin.STREAMED and len(repeats) < len(events):
            step.fetched.append((origin, [event for n, event in enumerate(events) if n not in repeats]))
