"""The router's part: decides which events go whole, and counts the others in the router's own step."""

import random
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from functools import partial

from relay.config import Config
from relay.routing.fan_out import DecodedEntry, RoutedEvent
from relay.store import Store, Transaction, summaries
from relay.store.core import packs
from relay.store.core.summary_receipts import ID_BYTES
from relay.store.queues.steps import Routed
from relay.summarize.groups import Grouping, Member, totals

_LATE_MS = 30_000
"""How long a group waits for more, after its window and after its last event. At most one more window."""

_Candidate = tuple[int, RoutedEvent, Member]
"""With its position in its inbox entry."""


class Summarizer:
    def __init__(self, store: Store, config: Config) -> None:
        self._store = store
        self._destinations = {
            name: (Grouping(one.summarize), int(one.summarize.every * 1000))
            for name, one in config.destinations.items()
            if one.summarize
        }

    async def __call__(
        self, shard: int, opened: Sequence[DecodedEntry], repeats: Sequence[Collection[bytes]]
    ) -> Callable[[Routed], None]:
        """Marks the events that are held back. The result makes the step count them."""
        counts = []
        for name, (grouping, every_ms) in self._destinations.items():
            size = sum(one.entry.size for one in opened)
            found = await packs.work_on(size, partial(_candidates, name, grouping, opened, repeats))
            if found:
                held = await self._hold(shard, name, every_ms, found)
                counts.append(partial(_count, name, every_ms, [pack for pack, _ in found], held))

        def amend(routed: Routed) -> None:
            routed.indivisible += counts

        return amend

    async def _hold(
        self, shard: int, name: str, every_ms: int, found: Sequence[tuple[bytes, list[_Candidate]]]
    ) -> list[list[Member]]:
        """The events to count, by group."""
        offers: list[tuple[bytes, list[summaries.Offer]]] = []
        groups: dict[str, list[Member]] = {}
        for pack, candidates in found:
            offers.append((pack, []))
            for position, _, member in candidates:
                if (group := member.group).key not in groups:
                    groups[group.key] = []
                    offers[-1][1].append(summaries.Offer(position, group.key, group.end_ms, member.id_json))
        firsts = await summaries.claim(self._store, shard, name, _timing(every_ms), offers)
        for (_, candidates), whole in zip(found, firsts, strict=True):
            for position, routed, member in candidates:
                if whole is not None and position not in whole:
                    routed.held += (name,)
                    groups[member.group.key].append(member)
        return [members for members in groups.values() if members]


def _timing(every_ms: int) -> summaries.Timing:
    return summaries.Timing(every_ms, min(every_ms, _LATE_MS))


def _candidates(
    name: str, grouping: Grouping, opened: Sequence[DecodedEntry], repeats: Sequence[Collection[bytes]]
) -> list[tuple[bytes, list[_Candidate]]]:
    """For each entry that has any: its pack's id, and the events that may be counted."""
    routed = [
        (n, position, one)
        for n, entry in enumerate(opened)
        for dropped in [entry.dropped(repeats[n])]
        for position, one in enumerate(entry.judged)
        if name in one.verdict.to and position not in dropped
    ]
    found: dict[int, list[_Candidate]] = defaultdict(list)
    for (n, position, one), member in zip(
        routed, grouping.members([r[2].event for r in routed]), strict=True
    ):
        if member:
            found[n].append((position, one, member))
    return [(opened[n].pack.id, candidates) for n, candidates in found.items()]


def _count(
    name: str, every_ms: int, pack_ids: Sequence[bytes], held: Sequence[list[Member]], move: Transaction
) -> None:
    """The events have their refs by now."""
    parts = [
        summaries.GroupPart(
            members[0].group.key,
            members[0].group.end_ms,
            random.randbytes(ID_BYTES),
            totals(members),
            [one.event.ref for one in members],
        )
        for members in held
    ]
    size = sum([len(one.event.line) for members in held for one in members])
    summaries.count(move, name, _timing(every_ms), pack_ids, parts, size)
