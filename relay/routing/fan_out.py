"""Sorts the events of some inbox entries into packs for the outboxes and the history. No I/O."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import chain, islice

import msgspec
from msgspec.structs import replace

from relay.events import Event
from relay.events.decode import Decoded, wrap
from relay.events.decode import decode_lazily as decode
from relay.events.fingerprint import fingerprint, fingerprints
from relay.events.relay_fields import rename_reserved
from relay.events.skim import skim
from relay.logs import describe
from relay.routing import route_drift
from relay.routing.rules import Rules
from relay.store import Stat, Transaction
from relay.store.core import packs
from relay.store.core.packs import Bodies, Body, Entry, RoutingDecision
from relay.store.ledger import match_counts, missed_periods
from relay.store.queues.steps import Routed


class RoutedEvent(msgspec.Struct, gc=False):
    event: Event
    fingerprint: bytes | None
    """None if it is never a repeat."""
    cause: tuple[str, str] | None = None
    """Its source, and why it had to be wrapped."""
    verdict: RoutingDecision = RoutingDecision()
    held: tuple[str, ...] = ()
    """The destinations that get it only as part of a summary."""


class TooManyEventsError(Exception):
    """The entry holds more events than the caller has room for."""


class DecodedEntry:
    """The events of one inbox entry, with their verdicts. Repeats within the entry are already out."""

    def __init__(self, entry: Entry, rules: Rules, *, drop_repeats: bool, most: int | None = None) -> None:
        """Raises PackError, and TooManyEventsError as soon as it has read over `most` events."""
        self.entry = entry
        self.pack: Bodies = packs.open_bodies(entry)
        self.rules, self._drop_repeats = rules, drop_repeats
        bodies, stop = self.pack.bodies, None if most is None else most + 1
        try:
            found = self._judge(islice(chain.from_iterable(map(self._read, bodies)), stop))
        except Exception:
            found = list(islice(chain.from_iterable(map(self._judge_alone, bodies)), stop))
        if len(found) == stop:
            raise TooManyEventsError
        self.received = Counter([one.event.source for one in found])
        """By source, as the decoder gave them."""
        self.causes = [one.cause for one in found if one.cause]
        """The source and the cause of each event that had to be wrapped."""
        self.judged: list[RoutedEvent] = []
        self.positions: dict[bytes, int] = {}
        """In `judged`, by fingerprint."""
        self.repeated: list[str] = []
        """The source of each repeat."""
        self.left_out: set[int] = set()
        """The positions of events that count as repeats whatever the marks say."""
        for one in found:
            place = len(self.judged)
            if one.fingerprint is None or self.positions.setdefault(one.fingerprint, place) == place:
                self.judged.append(one)
            else:
                self.repeated.append(one.event.source)

    @property
    def events(self) -> list[Event]:
        return [one.event for one in self.judged]

    @property
    def verdicts(self) -> list[RoutingDecision]:
        return [one.verdict for one in self.judged]

    def dropped(self, repeats: Collection[bytes]) -> set[int]:
        """The positions of the repeats, given the fingerprints that were seen before."""
        return {self.positions[mark] for mark in repeats} | self.left_out

    def leave_out(self, positions: set[int], *, mark_others: bool) -> None:
        """Count these events as repeats. They make no marks."""
        self.left_out = positions
        self.positions = {mark: n for mark, n in self.positions.items() if mark_others and n not in positions}

    def _read(self, body: Body) -> Iterable[RoutedEvent]:
        if not (skimmed := skim(body.data, body.header_type)):
            return self._of_decoded(body, decode(body.data, body.header_type))
        return [
            RoutedEvent(
                Event(0, body.source, one.type, body.received_ms, one.line),
                fingerprint(body.source, one.type, one.line, one.gist) if self._drop_repeats else None,
            )
            for one in skimmed
        ]

    def _of_decoded(self, body: Body, decoded: Iterable[Decoded]) -> Iterator[RoutedEvent]:
        causes: dict[str, tuple[str, str]] = {}  # Shared, since a cause can be larger than its item.
        for one in decoded:
            event_type, line, _, cause = one
            event = Event(0, body.source, event_type, body.received_ms, line, cause is not None)
            rename_reserved(event)
            yield RoutedEvent(
                event,
                fingerprints([body.source], [one])[0] if self._drop_repeats else None,
                causes.setdefault(cause, (body.source, cause)) if cause else None,
            )

    def _judge(self, read: Iterable[RoutedEvent]) -> list[RoutedEvent]:
        found = list(read)
        for one, verdict in zip(found, self.rules.judge([one.event for one in found]), strict=True):
            one.verdict = verdict
        return found

    def _judge_alone(self, body: Body) -> list[RoutedEvent]:
        """Whatever a body does to the decoder or the rules, it must not come back for ever."""
        try:
            return self._judge(self._read(body))
        except Exception as error:
            return self._judge(self._of_decoded(body, [wrap(body.data, body.header_type, describe(error))]))


class _Tallies:
    """The left side of the balance, and the routes' counts. They come from the verdicts, not the packs.

    It holds no reference to its step, since a cycle would keep every step's events until a collection.
    """

    def __init__(self, opened: Sequence[DecodedEntry], tally: Counter[tuple[str, RoutingDecision]]) -> None:
        self._received, self._tally = [entry.received for entry in opened], tally
        # After a reload, the same name may be another route's. So these are of the rules that judged.
        self._counters = opened[0].rules.counters if opened else {}
        self._oldest_ms = min((entry.entry.oldest_ms for entry in opened), default=0)
        self.spooled: dict[str, int] = {}
        self.misses: list[missed_periods.MissedPeriod] = []

    def keep(self, move: Transaction) -> None:
        for received in self._received:
            for source, count in received.items():
                move.count(Stat.RECEIVED.of(source), count)
        for (_, verdict), count in self._tally.items():
            for name in verdict.to:
                move.count(Stat.ROUTED_TO.of(name), count)
        for name, count in self.spooled.items():
            move.count(Stat.SPOOLED.of(name), count)
        for miss in self.misses:
            missed_periods.note(move, miss)
        if self._tally:
            self._count_matches(move)

    def _count_matches(self, move: Transaction) -> None:
        """The work is for each different verdict of the step, not for each event."""
        by_counter: Counter[str] = Counter()
        for (_, verdict), count in self._tally.items():
            for counter in {self._counters[name] for name in verdict.routes}:
                by_counter[counter] += count
        routed = sum(count for (_, verdict), count in self._tally.items() if verdict.to)
        match_counts.count(move, by_counter, routed=routed, from_ms=self._oldest_ms)


class FanOut:
    """What one step writes. `routed` is ready to commit.

    For each entry, `repeats` has the fingerprints that were seen before. The other events take their
    numbers from `refs`, in order. All entries must have been opened with the same rules.
    """

    def __init__(
        self,
        opened: Sequence[DecodedEntry],
        repeats: Sequence[Collection[bytes]],
        refs: Sequence[int],
        *,
        keep_history: bool,
    ) -> None:
        counts: Counter[tuple[str, Stat]] = Counter()
        self._kept: list[RoutedEvent] = []
        for entry, its_repeats in zip(opened, repeats, strict=True):
            dropped = entry.dropped(its_repeats)
            self._kept += [one for n, one in enumerate(entry.judged) if n not in dropped]
            elsewhere = [entry.judged[n].event.source for n in dropped]
            counts.update((source, Stat.REPEATED) for source in entry.repeated + elsewhere)
            counts.update((source, Stat.UNPARSED) for source, _ in entry.causes)
        tally = Counter([(one.event.source, one.verdict) for one in self._kept])
        for (source, verdict), count in tally.items():
            counts[source, Stat.ROUTED if verdict.to else Stat.UNROUTED] += count
        self.by_destination = self._number_and_group(refs)
        self._packed: dict[tuple[int, ...], list[Entry]] = {}
        self._history = self._pack([one.event for one in self._kept]) if keep_history else []
        self._tallies = _Tallies(opened, tally)
        self.routed = Routed(
            self._history_with_verdicts(),
            {name: self._pack(events) for name, events in self.by_destination.items()},
            counts,
            {body.source: body.received_ms for entry in opened for body in entry.pack.bodies},
            books=self._tallies.keep,
        )

    @property
    def events(self) -> list[Event]:
        """All but the repeats."""
        return [one.event for one in self._kept]

    def check_sources(self, rules: Rules, sources: Collection[str]) -> None:
        """Note what is routed past a destination only because its source is not among `sources`."""
        events, verdicts = [one.event for one in self._kept], [one.verdict for one in self._kept]
        self._tallies.misses = route_drift.missed_by_source(rules, sources, events, verdicts)

    def spooled(self, destination: str) -> int:
        """Leave out a destination whose packs are in the spool. Returns how many they are."""
        entries = self.routed.outboxes.pop(destination)
        self._tallies.spooled[destination] = sum(entry.count for entry in entries)
        return len(entries)

    def skip(self, destination: str) -> None:
        """Leave out a destination that is full, and have the history say so."""
        del self.routed.outboxes[destination]
        self.routed.skipped[destination] = self.by_destination[destination]
        for one in self._kept:
            if destination in one.verdict.to and destination not in one.held:
                one.verdict = replace(one.verdict, skipped=(*one.verdict.skipped, destination))
        self.routed.history = self._history_with_verdicts()

    def _number_and_group(self, refs: Sequence[int]) -> dict[str, list[Event]]:
        by_destination = defaultdict(list)
        for one, ref in zip(self._kept, refs, strict=False):
            one.event.ref = ref
            for name in one.verdict.to:
                if name not in one.held:
                    by_destination[name].append(one.event)
        return dict(by_destination)

    def _history_with_verdicts(self) -> list[Entry]:
        return packs.with_verdicts(self._history, [one.verdict for one in self._kept])

    def _pack(self, events: list[Event]) -> list[Entry]:
        """Destinations that get the same events share one compression, with the history too."""
        key = () if len(events) == len(self._kept) else tuple([event.ref for event in events])
        if key not in self._packed:
            self._packed[key] = packs.pack_events(events)
        return self._packed[key]
