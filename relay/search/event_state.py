"""Where an event is at a destination. A trace, a list and `relay send --to` all ask `locate`."""

import copy
from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

import msgspec

from relay.events import Event
from relay.events.times import rfc3339
from relay.search.filters import Filter
from relay.search.views import EventState
from relay.status import wording
from relay.status.read import DestinationStatus
from relay.store import Store
from relay.store.core.packs import DeadLetter, RoutingDecision
from relay.store.core.receipts import Receipt, ReceiptStatus
from relay.store.queues import caveats, dead_letters, lookup, maintenance, receipt_lookup, renames
from relay.store.queues.caveats import Caveat
from relay.store.queues.retry_state import RetryState, waiting_with_states

Receipts = list[list[Receipt]]
"""Those of each shard that has any, oldest first."""


class EventOutcome(msgspec.Struct):
    state: EventState
    detail: str = ""
    replayed: bool = False
    """The routes did not send it here when it was received."""
    summaries: list[str] | msgspec.UnsetType = msgspec.UNSET
    """The ids of the summaries that count it."""


@dataclass
class Evidence:
    """About one event at one destination."""

    receipts: Receipts = field(default_factory=list)
    letter: DeadLetter | None = None
    in_outbox: bool = False
    doubt: RetryState | None = None
    caveat: Caveat | None = None
    moves: Receipts = field(default_factory=list)
    summaries: list[str] = field(default_factory=list)
    unchecked: bool = False
    """The search of the outbox gave up before it found the event."""

    @property
    def deliveries(self) -> list[Receipt]:
        return [
            receipt for shard in self.receipts for receipt in shard if receipt.fate is ReceiptStatus.DELIVERED
        ]

    @property
    def lacks_letter(self) -> bool:
        return self.letter is None and self.ends_with(ReceiptStatus.DEAD)

    def ends_with(self, fate: ReceiptStatus) -> bool:
        return any(shard[-1].fate is fate for shard in self.receipts)

    def may_wait(self, *, routed: bool) -> bool:
        return self.ends_with(ReceiptStatus.WAITING) or (routed and not (self.receipts or self.summaries))

    def state(self, *, skipped: bool, spooled: bool) -> EventState:
        """Only a receipt makes it "delivered". `spooled` is whether a spool holds any of the backlog."""
        if self.deliveries:
            return "delivered"
        if self.letter:
            return "dead"
        if self.in_outbox:
            return "waiting"
        if self.moves:
            return "moved"
        if self.ends_with(ReceiptStatus.DEAD):
            return "dead"
        if self.ends_with(ReceiptStatus.PURGED):
            return "purged"
        if self.summaries:
            return "summarized"
        if skipped and not self.receipts:
            return "skipped"
        return "waiting" if spooled and not self.receipts else "unknown"


async def locate(
    store: Store,
    name: str,
    events: dict[int, Event],
    verdicts: Mapping[int, RoutingDecision],
    wanted: Filter | None = None,
    most: int = 0,
) -> dict[int, Evidence]:
    """By ref, the evidence at the destination `name`. `verdicts` has those of `events` in the history.

    With `wanted`, which must take all `events`, the search is complete, and whatever else it takes joins
    `events` until they are `most`. Without it, the search is bounded and finds only what decides a state.

    It looks in the order in which an event moves, so that one that moves meanwhile is still found.
    Outboxes and dead letters can outweigh the history, so they are read only where receipts leave a doubt.
    """
    found: dict[int, Evidence] = defaultdict(Evidence)

    async def read_receipts(refs: Collection[int]) -> None:
        for ref, receipts in (await receipt_lookup.read_receipts(store, name, refs)).items():
            if receipts:
                found[ref].receipts = receipts

    def about(event: Event) -> Evidence:
        if len(events) < most:
            events.setdefault(event.ref, event)
        return found[event.ref] if event.ref in events else Evidence()

    async def read_letters(
        span: dead_letters.DeadLetterRange, matching: Filter, until_found: Collection[int] = ()
    ) -> None:
        async for letters in dead_letters.read(store, span, matching):
            for letter in letters:
                about(letter.content.event).letter = letter.content
            if until_found and all(found[ref].letter for ref in until_found):
                return

    await read_receipts(events)
    for ref, ids in (await receipt_lookup.read_summaries(store, name, events)).items():
        found[ref].summaries = ids
    # A skipped event is in the outbox only after a replay, which leaves a receipt.
    queued = {ref for ref, one in verdicts.items() if name in one.to and name not in one.skipped}
    may_wait = [ref for ref in verdicts if found[ref].may_wait(routed=ref in queued)]
    if wanted is None:
        may_wait = [ref for ref in may_wait if not found[ref].deliveries]
        waiting = await lookup.in_outbox(store, name, [events[ref] for ref in may_wait])
        for ref in may_wait:
            found[ref].in_outbox = ref in waiting.found
            found[ref].unchecked = not (waiting.complete or ref in waiting.found)
    elif may_wait or not verdicts:
        async for event, doubt in waiting_with_states(store, name, _since(wanted, events, may_wait)):
            evidence = about(event)
            evidence.in_outbox, evidence.doubt = True, doubt
    await read_receipts(events if wanted else may_wait)
    if wanted:
        spans = await dead_letters.ranges(store, [name])
        # An event that the history lacks may be any letter; beside a recorded one, only an older one.
        start_ms = await maintenance.history_start_ms(store) if verdicts else None
        for span in spans:
            await read_letters(span._replace(end=str(start_ms)) if start_ms else span, wanted)
        for span in spans:
            if lacking := [ref for ref in verdicts if found[ref].lacks_letter]:
                await read_letters(span, _since(wanted, events, lacking), lacking)
        await read_receipts(events)
        with_caveat = await receipt_lookup.read_receipts(store, caveats.receipts_name(name), events)
        caveat = await caveats.read(store, name) if any(with_caveat.values()) else None
        for ref, receipts in with_caveat.items():
            found[ref].caveat = caveat if receipts else None
    undelivered = [ref for ref in events if not found[ref].deliveries]
    moved = await receipt_lookup.read_receipts(store, renames.receipts_name(name), undelivered)
    for ref, moves in moved.items():
        found[ref].moves = moves
    if wanted is None:
        # A receipt is enough to call it dead, unless something else speaks against that.
        disputed = [
            r for r in undelivered if found[r].lacks_letter and (found[r].in_outbox or found[r].moves)
        ]
        letters = await lookup.among_dead(store, name, [events[ref] for ref in disputed])
        for ref, letter in letters.found.items():
            found[ref].letter = letter
    return found


def _since(wanted: Filter, events: Mapping[int, Event], refs: Collection[int]) -> Filter:
    narrowed = copy.copy(wanted)
    narrowed.since_ms = min((events[ref].received_ms for ref in refs), default=wanted.since_ms)
    return narrowed


def conclude(evidence: Evidence, skipped: bool, destination: DestinationStatus | None) -> EventOutcome:
    state = evidence.state(skipped=skipped, spooled=bool(destination and destination.spooled))
    detail = _detail(state, evidence, destination)
    return EventOutcome(state, detail, summaries=evidence.summaries or msgspec.UNSET)


def time_ms(state: EventState, evidence: Evidence) -> int | None:
    """A receipt without a time may be the very one that is asked for, so then the answer is None."""
    if state == "dead":  # Its receipt may date from a move to a new name.
        return evidence.letter.dead_ms if evidence.letter else None
    if state == "delivered":
        firsts = [[r for r in shard if r.fate is ReceiptStatus.DELIVERED][:1] for shard in evidence.receipts]
        times = [receipt.at_ms for first in firsts for receipt in first]
    elif state == "moved":
        times = [shard[-1].at_ms for shard in evidence.moves]
    else:
        status = {"waiting": ReceiptStatus.WAITING, "purged": ReceiptStatus.PURGED}.get(state)
        times = [shard[-1].at_ms for shard in evidence.receipts if shard[-1].fate is status]
    pick = min if state == "delivered" else max
    return None if None in times else pick(filter(None, times), default=None)


def _detail(state: EventState, evidence: Evidence, destination: DestinationStatus | None) -> str:
    letter = evidence.letter
    why = wording.why(letter.reason, letter.reply) if letter else ""
    counted = f"counted in the summary {' and '.join(evidence.summaries)}"
    if times := len(evidence.deliveries):
        remarks = [f"{times} times"] if times > 1 else []
        remarks += [f"another copy is dead: {why}"] if letter else []
        remarks += [f"also {counted}"] if evidence.summaries else []
        remarks += [f"with a caveat: {evidence.caveat.reason}"] if evidence.caveat else []
        waits = evidence.in_outbox and evidence.ends_with(ReceiptStatus.WAITING)
        return "; ".join(remarks + (["another copy is waiting"] if waits else []))
    if letter:
        return f"{why} (at {rfc3339(letter.dead_ms)})"
    if evidence.in_outbox:
        return _failing(evidence.doubt, destination) or _held_by(destination)
    return {
        "moved": "an operator gave it to the destination's new name",
        "summarized": f"{counted}, which can be traced once its window has closed",
        "dead": "it was rejected, but its dead letter was not found",
        "purged": "an operator discarded it",
        "skipped": "the destination was full and has when_full: skip; a replay sends it",
        "waiting": f"presumably in a spool, which cannot be searched; {_held_by(destination)}",
        "unknown": "there is no receipt for it, and it is not waiting",
    }[state]


def _failing(doubt: RetryState | None, destination: DestinationStatus | None) -> str:
    """While the destination itself is at fault, only a strike says anything about the event."""
    if doubt is None or (destination and destination.state != "healthy" and not doubt.strikes):
        return ""
    how = "it fails while others pass" if doubt.strikes and doubt.tries else "its last request failed"
    return wording.why(how, doubt.reason, doubt.reply)


def _held_by(destination: DestinationStatus | None) -> str:
    if destination is None or destination.state == "healthy":
        return "its turn has not come"
    cause = f": {destination.last_error}" if destination.last_error else ""
    return f"the destination is {destination.state}{cause}"
