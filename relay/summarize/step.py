"""The router's part: decides which events go whole, and counts the others in the router's own step."""

import asyncio
from bisect import bisect
from collections.abc import Callable, Collection, Iterable, Sequence
from functools import partial
from itertools import accumulate, chain, pairwise, starmap

from relay.config import Config
from relay.events import Event
from relay.routing.fan_out import DecodedEntry
from relay.store import Store, Transaction, summaries
from relay.store.core import packs
from relay.store.queues.steps import Routed
from relay.store.summaries import GroupPart, Offer, Timing
from relay.summarize.groups import Grouping, Sorter
from relay.summarize.totals import EventGroup

_LATE_MS = 30_000
"""How long a group waits for more, after its window and after its last event. At most one more window."""
_SLICE_BYTES = 256 * 1024
"""Other steps' packs pass a socket in pieces, one at each turn of the event loop. So it turns this often."""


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
        step, counts = _Step(opened), []
        dropped = step.numbers(enumerate(map(DecodedEntry.dropped, opened, repeats)))
        for name, grouping in self._groupings.items():
            sorter = await self._sort(step, name, dropped)
            if not (groups := sorter.groups.values()):
                continue
            timing = Timing(grouping.every_ms, min(grouping.every_ms, _LATE_MS))
            offers = step.offers(groups)
            pack_ids = [opened[entry].pack.id for entry in offers]
            by_pack = list(zip(pack_ids, offers.values(), strict=True))
            decided = await summaries.claim(self._store, shard, name, timing, by_pack)
            whole = step.numbers(zip(offers, decided, strict=True))
            if not whole <= {group.first_number for group in groups}:  # By an earlier try, or a full share.
                sorter = await self._sort(step, name, dropped | whole)
            counts.append(partial(step.count, name, timing, pack_ids, step.hold(name, sorter, whole)))
        return lambda routed: routed.indivisible.extend(counts)

    async def _sort(self, step: "_Step", name: str, left_out: set[int]) -> Sorter:
        sorter = Sorter(self._groupings[name])
        async with self._reading:
            for part in packs.cut(step.sizes, len(step.sizes), _SLICE_BYTES):
                await asyncio.sleep(0)
                await packs.work_on(
                    sum(step.sizes[part]), partial(sorter.add, step.routed(name, part, left_out))
                )
        return sorter


class _Step:
    """The events of a step's entries, numbered through."""

    def __init__(self, opened: Sequence[DecodedEntry]) -> None:
        self.sizes = [one.entry.size for one in opened]
        self._events = list(chain.from_iterable(entry.judged for entry in opened))
        self._starts = list(accumulate((len(entry.judged) for entry in opened), initial=0))

    def numbers(self, positions: Iterable[tuple[int, set[int] | None]]) -> set[int]:
        """Of the events at these positions in these entries. None stands for all."""
        found: set[int] = set()
        for entry, its in positions:
            start, stop = self._starts[entry], self._starts[entry + 1]
            found.update(range(start, stop) if its is None else [start + n for n in its])
        return found

    def routed(self, name: str, entries: slice, left_out: set[int]) -> list[tuple[int, Event]]:
        start, stop = self._starts[entries.start], self._starts[entries.stop]
        numbered = enumerate(self._events[start:stop], start)
        return [(n, one.event) for n, one in numbered if name in one.verdict.to and n not in left_out]

    def offers(self, groups: Collection[EventGroup]) -> dict[int, list[Offer]]:
        """For each entry with events in these groups, those that are the first of theirs in this step.

        No other entry may be claimed: it can be the second copy of a pack, with the id of the first.
        """
        members = {group.first_number for group in groups}.union(*(group.numbers for group in groups))
        spans = enumerate(starmap(range, pairwise(self._starts)))
        offers: dict[int, list[Offer]] = {entry: [] for entry, span in spans if not members.isdisjoint(span)}
        for group in groups:
            entry = bisect(self._starts, group.first_number) - 1
            position = group.first_number - self._starts[entry]
            offers[entry].append(Offer(position, group.name, group.end_ms, group.first_id))
        return offers

    def hold(self, name: str, sorter: Sorter, whole: set[int]) -> list[EventGroup]:
        """The groups that count any event. The step's first counts too, if its group was open before."""
        events, groups, mark = self._events, sorter.groups.values(), (name,)
        sorter.add([(n, events[n].event) for group in groups if (n := group.first_number) not in whole])
        for group in groups:
            for number in group.numbers:
                events[number].held += mark
        return [group for group in groups if group.numbers]

    def count(
        self,
        name: str,
        timing: Timing,
        pack_ids: Sequence[bytes],
        held: Sequence[EventGroup],
        move: Transaction,
    ) -> None:
        """The events have their refs by now."""
        refs = [one.event.ref for one in self._events]
        parts = [
            GroupPart(group.name, group.end_ms, group.totals("null"), [refs[n] for n in group.numbers])
            for group in held
        ]
        summaries.count(move, name, timing, pack_ids, parts, sum(group.size for group in held))
