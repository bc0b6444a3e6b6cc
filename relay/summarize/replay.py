"""Summarizes a replay. Its groups stay in this process, so a dry run makes the very same summaries."""

from collections.abc import Sequence

import msgspec
from xxhash import xxh3_64_digest

from relay.config.destination import Summarize
from relay.events import Event
from relay.store import Store
from relay.store.core import packs
from relay.store.core.summary_receipts import summary_id
from relay.store.summaries import Replayed, queue_replayed
from relay.summarize.groups import Grouping, Sorter
from relay.summarize.totals import EventGroup, summary

_MOST_GROUPS = 50_000
_MOST_HELD = 1_000_000


class ReplayGroups:
    def __init__(self, store: Store, name: str, settings: Summarize) -> None:
        self._store, self._name = store, name
        self._sorter = Sorter(Grouping(settings), self._close)
        self._closed: list[Replayed] = []
        self._held = 0

    def whole(self, events: Sequence[Event]) -> list[Event]:
        """Those that go whole. The others are counted."""
        whole = self._sorter.add((event.ref, event) for event in events)
        self._held += len(events) - len(whole)
        return whole

    def summaries(self, *, of_all: bool) -> list[list[Replayed]]:
        """Those that are ready, a pack at a time. Of too many groups, the older half are."""
        groups = self._sorter.groups
        if of_all or len(groups) > _MOST_GROUPS or self._held > _MOST_HELD:
            for name in list(groups)[: None if of_all else len(groups) // 2 + 1]:
                self._sorter.close(name)
        closed, self._closed = self._closed, []
        return [closed[part] for part in packs.in_packs([one.summary for one in closed])]

    async def queue(self, shard: int, within: float, made: Sequence[Replayed]) -> int:
        await queue_replayed(self._store, shard, self._name, made, within)
        return len(made)

    def _close(self, group: EventGroup) -> None:
        """The same events give the same id, so a destination that drops repeats counts nothing twice.

        It comes from their refs alone: a hash of their values would confirm a guess at a redacted one.
        """
        self._held -= len(group.numbers)
        if group.numbers:
            own_id = xxh3_64_digest(msgspec.msgpack.encode((self._name, group.numbers)))
            made = summary(summary_id(own_id), group.totals(group.first_id))
            self._closed.append(Replayed(own_id, made, group.numbers, group.size))
