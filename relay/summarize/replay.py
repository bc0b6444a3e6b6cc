"""Summarizes a replay. Its groups stay in this process, so a dry run makes the very same summaries."""

from collections.abc import Sequence

import msgspec
from xxhash import xxh3_64_digest

from relay.config.destination import Summarize
from relay.events import Event
from relay.store import Store
from relay.store.core import packs
from relay.store.core.summary_receipts import summary_id
from relay.store.summaries import MOST_ADDRESSES, GroupTotals, Replayed, queue_replayed
from relay.summarize.groups import Grouping, add_up, summary

_MOST_GROUPS = 50_000
_MOST_HELD = 1_000_000


class _Open(msgspec.Struct, gc=False):
    totals: GroupTotals
    refs: list[int] = []
    size: int = 0


class ReplayGroups:
    def __init__(self, store: Store, name: str, settings: Summarize) -> None:
        self._store, self._name, self._grouping = store, name, Grouping(settings)
        self._open: dict[str, _Open] = {}
        """Oldest first."""
        self._closed: list[Replayed] = []
        self._held = 0

    def whole(self, events: Sequence[Event]) -> list[Event]:
        """Those that go whole. The others are counted."""
        whole = []
        for event, member in zip(events, self._grouping.members(events), strict=True):
            group = self._open.get(member.group) if member else None
            if not (member and group):
                whole.append(event)
                if member:
                    self._open[member.group] = _Open(GroupTotals(member.id_json, member.values))
                continue
            group.refs.append(event.ref)
            group.size += len(event.line)
            self._held += 1
            if len(add_up(group.totals, [member]).addresses) >= MOST_ADDRESSES:
                self._close(member.group)
        return whole

    def summaries(self, *, of_all: bool) -> list[list[Replayed]]:
        """Those that are ready, a pack at a time. Of too many groups, the older half are."""
        if of_all or len(self._open) > _MOST_GROUPS or self._held > _MOST_HELD:
            for key in list(self._open)[: None if of_all else len(self._open) // 2 + 1]:
                self._close(key)
        closed, self._closed = self._closed, []
        return [closed[part] for part in packs.in_packs([one.summary for one in closed])]

    async def queue(self, shard: int, within: float, made: Sequence[Replayed]) -> int:
        await queue_replayed(self._store, shard, self._name, made, within)
        return len(made)

    def _close(self, key: str) -> None:
        """The same events give the same id, so a destination that drops repeats counts nothing twice.

        It comes from their refs alone: a hash of their values would confirm a guess at a redacted one.
        """
        group = self._open.pop(key)
        self._held -= len(group.refs)
        if group.refs:
            own_id = xxh3_64_digest(msgspec.msgpack.encode((self._name, group.refs)))
            made = summary(summary_id(own_id), group.totals)
            self._closed.append(Replayed(own_id, made, group.refs, group.size))
