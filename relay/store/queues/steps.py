"""The two steps of an event's way: from the inbox to the outboxes, and out of an outbox."""

from collections import Counter
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

from relay.events import Event
from relay.events.times import now_ms
from relay.store import FullError, Stat, Store, StoreError, Transaction
from relay.store.core import keys, packs
from relay.store.core.packs import DeadLetter, Entry
from relay.store.core.receipts import ReceiptStatus
from relay.store.queues.caveats import Caveat, receipts_name
from relay.store.queues.retry_state import RetryState, pack_with_states

SMALL_PACK_EVENTS = 32
"""History packs below this are merged later, since they compress badly and slow a search."""
_SAME_TIME_MS = 1000
"""Deliveries this close together share a receipt, which has the time of the last."""


@dataclass
class Routed:
    """What the router made of some inbox entries."""

    history: Sequence[Entry]
    outboxes: dict[str, Sequence[Entry]]
    """By destination."""
    counts: Counter[tuple[str, Stat]]
    """Events by source and by `routed`, `unrouted`, `repeated` or `unparsed`."""
    last_ms: Mapping[str, int]
    """Each source's latest request."""
    skipped: dict[str, Sequence[Event]] = field(default_factory=dict)
    books: Callable[[Transaction], None] | None = None
    """Counts what was received and queued, apart from the packs. Without it they are taken at their word."""
    indivisible: list[Callable[[Transaction], None]] = field(default_factory=list)
    """More changes, which must not be made twice. With any, the step runs for all its entries or none."""


async def commit_routed(store: Store, shard: int, entries: Sequence[Entry], routed: Routed) -> bool:
    """False if the step had happened already. Raises FullError, naming the outboxes without room."""
    move = store.move(shard)
    for destination, entries_out in routed.outboxes.items():
        move.add(keys.outbox(destination), entries_out, within=1)
    add_to_history(move, routed.history)
    for (source, outcome), count in routed.counts.items():
        move.count(Stat.of(outcome, source), count)
    for source, last_ms in routed.last_ms.items():
        move.latest(Stat.LAST_MS.of(source), last_ms)
    for destination, events in routed.skipped.items():
        move.count(Stat.SKIPPED.of(destination), len(events))
        move.earliest(Stat.SKIPPED_FROM_MS.of(destination), min(event.received_ms for event in events))
        move.latest(Stat.SKIPPED_UNTIL_MS.of(destination), max(event.received_ms for event in events))
    (routed.books or partial(_count_the_packs, routed))(move)
    for change in routed.indivisible:
        change(move)
    move.remove(keys.INBOX, entries, all_or_nothing=bool(routed.indivisible))
    return await move.commit()


def add_to_history(move: Transaction, entries: Sequence[Entry]) -> None:
    for entry in entries:
        is_small = entry.count < SMALL_PACK_EVENTS and entry.size < packs.PACK_BYTES
        move.add(keys.RECENT if is_small else keys.HISTORY, [entry])


def _count_the_packs(routed: Routed, move: Transaction) -> None:
    for (source, outcome), count in routed.counts.items():
        move.count(Stat.RECEIVED.of(source), 0 if outcome == Stat.UNPARSED else count)
    for destination, entries in routed.outboxes.items():
        move.count(Stat.ROUTED_TO.of(destination), sum(entry.count for entry in entries))
    for destination, events in routed.skipped.items():
        move.count(Stat.ROUTED_TO.of(destination), len(events))


@dataclass
class _Moment:
    """The delivered events up to position `end` were taken between these times."""

    first_ms: int
    last_ms: int
    end: int


@dataclass
class Settled:
    """What became of the events of some outbox entries. Together the first four lists hold them all."""

    delivered: list[Event] = field(default_factory=list)
    dead: list[DeadLetter] = field(default_factory=list)
    remaining: list[Event] = field(default_factory=list)
    """These go to the back of the outbox."""
    doubted: list[tuple[Event, RetryState]] = field(default_factory=list)
    """So do these, in entries of their own."""
    with_caveat: list[Event] = field(default_factory=list)
    """Among the delivered."""
    caveat: Caveat | None = None
    lacking: set[int] = field(default_factory=set)
    """The refs of the events for which a look-up of `enrich` has failed."""
    already_there: int = 0
    """How many of the delivered the destination had from before."""
    _moments: list[_Moment] = field(default_factory=list, init=False, compare=False)

    @property
    def unenriched(self) -> int:
        return sum(event.ref in self.lacking for event in self.delivered) if self.lacking else 0

    def deliver(self, events: Sequence[Event]) -> None:
        """The destination has just taken these. Their receipt may be written much later, if Redis is away."""
        self.delivered += events
        now, latest = now_ms(), self._moments[-1] if self._moments else None
        if latest and 0 <= now - latest.first_ms < _SAME_TIME_MS:
            latest.last_ms, latest.end = now, len(self.delivered)
        else:
            self._moments.append(_Moment(now, now, len(self.delivered)))

    def deliveries(self) -> list[tuple[list[Event], int | None]]:
        """The delivered events, by when they were taken. That is None unless they came through `deliver`."""
        groups: list[tuple[list[Event], int | None]] = []
        start = 0
        for moment in self._moments:
            groups.append((self.delivered[start : moment.end], moment.last_ms))
            start = moment.end
        return [*groups, (rest, None)] if (rest := self.delivered[start:]) else groups


async def commit_settled(
    store: Store, shard: int, destination: str, entries: Sequence[Entry], settled: Settled
) -> bool:
    """False if the step had happened already."""
    move = store.move(shard)
    queued_ms = min(entry.oldest_ms for entry in entries)
    move.add(keys.outbox(destination), packs.pack_events(settled.remaining, queued_ms))
    move.add(keys.outbox(destination), pack_with_states(settled.doubted, queued_ms))
    move.add(keys.dead(destination), [packs.pack_dead_letter(letter) for letter in settled.dead])
    for events, at_ms in settled.deliveries():
        move.note(destination, [event.ref for event in events], ReceiptStatus.DELIVERED, at_ms)
    move.note(destination, [letter.event.ref for letter in settled.dead], ReceiptStatus.DEAD)
    move.count(Stat.DELIVERED.of(destination), len(settled.delivered))
    if unenriched := settled.unenriched:
        move.count(Stat.UNENRICHED.of(destination), unenriched)
    if settled.already_there:
        move.count(Stat.ALREADY_THERE.of(destination), settled.already_there)
    if settled.with_caveat:
        move.note(
            receipts_name(destination), [event.ref for event in settled.with_caveat], ReceiptStatus.DELIVERED
        )
        move.count(Stat.CAVEAT.of(destination), len(settled.with_caveat))
        move.latest(Stat.CAVEAT_MS.of(destination), now_ms())
    move.remove(keys.outbox(destination), entries)
    return await move.commit()


async def keep_trying(
    commit: Callable[[], Awaitable[bool]],
    *,
    on_outage: Callable[[StoreError], Awaitable[bool]],
    on_full: Callable[[FullError], Awaitable[bool]] | None = None,
) -> bool:
    """Call `commit` until Redis answers. Return whether the step is this caller's to report.

    A step may have happened although its reply was lost. So after an outage, a step that turns out to
    have happened already counts as the caller's own.

    Each handler waits or makes room, and returns True to give up. The result is then False, and the
    entries may still be where they were. Without `on_full`, FullError is raised.
    """
    unsure = False
    while True:
        try:
            return await commit() or unsure
        except FullError as error:
            if on_full is None:
                raise
            if await on_full(error):
                return False
        except StoreError as error:
            unsure = True
            if await on_outage(error):
                return False


async def dead_letters_full(store: Store, shard: int, destination: str) -> bool:
    lane = keys.dead(destination)
    return await store.lane_bytes(shard, lane) >= store.budget.share(lane)
