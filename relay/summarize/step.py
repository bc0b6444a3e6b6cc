"""The router's part: decides which events go whole, and counts the others in the router's own step."""

import asyncio
from collections.abc import Callable, Collection, Sequence
from functools import partial
from itertools import islice
from typing import cast

from relay.config import Config
from relay.routing.fan_out import DecodedEntry
from relay.store import Store, Transaction, summaries
from relay.store.core import packs
from relay.store.queues.steps import Routed
from relay.store.summaries import GroupPart, GroupTotals, Offer, Timing
from relay.summarize.groups import Grouping, Member, add_up

_LATE_MS = 30_000
"""How long a group waits for more, after its window and after its last event. At most one more window."""
_SLICE_BYTES = 256 * 1024
"""Other steps' packs pass a socket in pieces, one at each turn of the event loop. So it turns this often."""

_Candidates = list[tuple[DecodedEntry, list[tuple[int, Member]]]]
"""The entries with events that may be counted, and those events with their positions."""


class Summarizer:
    def __init__(self, store: Store, config: Config) -> None:
        self._store = store
        self._reading = asyncio.Lock()  # One step reads while the others are with Redis.
        self._groupings = {
            name: Grouping(one.summarize) for name, one in config.destinations.items() if one.summarize
        }

    async def __call__(
        self, shard: int, opened: Sequence[DecodedEntry], repeats: Sequence[Collection[bytes]]
    ) -> Callable[[Routed], None]:
        """Marks the events that are held back. The result makes the step count them."""
        counts, sizes = [], [one.entry.size for one in opened]
        for name, grouping in self._groupings.items():
            found: _Candidates = []
            async with self._reading:
                for part in packs.cut(sizes, len(sizes), _SLICE_BYTES):
                    await asyncio.sleep(0)
                    read = partial(_candidates, name, grouping, opened[part], repeats[part])
                    found += await packs.work_on(sum(sizes[part]), read)
            if found:
                timing = Timing(grouping.every_ms, min(grouping.every_ms, _LATE_MS))
                held = await self._hold(shard, name, timing, found)
                counts.append(partial(_count, name, timing, [entry.pack.id for entry, _ in found], held))
        return lambda routed: routed.indivisible.extend(counts)

    async def _hold(self, shard: int, name: str, timing: Timing, found: _Candidates) -> list[list[Member]]:
        """The events to count, by group."""
        offers: list[tuple[bytes, list[Offer]]] = []
        groups: dict[str, list[Member]] = {}
        for entry, candidates in found:
            offers.append((entry.pack.id, []))
            for position, member in candidates:
                if member.group not in groups:
                    groups[member.group] = []
                    offers[-1][1].append(Offer(position, member.group, member.end_ms, member.id_json))
        firsts, mark = await summaries.claim(self._store, shard, name, timing, offers), (name,)
        for (entry, candidates), whole in zip(found, firsts, strict=True):
            for position, member in candidates:
                if whole is not None and position not in whole:
                    entry.judged[position].held += mark
                    groups[member.group].append(member)
        return [members for members in groups.values() if members]


def _candidates(
    name: str, grouping: Grouping, opened: Sequence[DecodedEntry], repeats: Sequence[Collection[bytes]]
) -> _Candidates:
    routed = [
        (entry, [n for n, one in enumerate(entry.judged) if name in one.verdict.to and n not in dropped])
        for entry, dropped in zip(opened, map(DecodedEntry.dropped, opened, repeats), strict=True)
    ]
    members = iter(grouping.members([entry.judged[n].event for entry, places in routed for n in places]))
    found = [
        (entry, [pair for pair in zip(places, islice(members, len(places)), strict=True) if pair[1]])
        for entry, places in routed
    ]
    return cast(_Candidates, [pair for pair in found if pair[1]])


def _count(
    name: str, timing: Timing, pack_ids: Sequence[bytes], held: Sequence[list[Member]], move: Transaction
) -> None:
    """The events have their refs by now."""
    parts = []
    for members in held:
        first = members[0]
        totals = add_up(GroupTotals("null", first.values), members)
        parts.append(GroupPart(first.group, first.end_ms, totals, [one.event.ref for one in members]))
    size = sum([len(one.event.line) for members in held for one in members])
    summaries.count(move, name, timing, pack_ids, parts, size)
