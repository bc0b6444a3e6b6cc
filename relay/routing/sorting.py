"""Sorts the events of some inbox entries into packs for the outboxes and the history. No I/O."""

from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from operator import attrgetter

from msgspec.structs import replace

from relay.events import Event
from relay.events.decode import Decoded, decode, wrap
from relay.events.fingerprint import fingerprint
from relay.logs import describe
from relay.routing.rules import Rules
from relay.store import packs
from relay.store.packs import Bodies, Body, Entry, Verdict
from relay.store.receipts import Refs
from relay.store.steps import Routed


class Opened:
    """The events of one inbox entry, with their verdicts. Repeats within the entry are already out."""

    def __init__(self, entry: Entry, rules: Rules, *, drop_repeats: bool) -> None:
        """Raises PackError."""
        self.entry = entry
        self.pack: Bodies = packs.open_bodies(entry)
        self.events: list[Event] = []
        self.verdicts: list[Verdict] = []
        self.positions: dict[bytes, int] = {}
        """By fingerprint."""
        self.repeated: list[str] = []
        """The source of each repeat."""
        self.causes: list[tuple[str, str]] = []
        """The source and the cause of each event that had to be wrapped."""
        self._rules, self._drop_repeats = rules, drop_repeats
        for body in self.pack.bodies:
            try:
                self._add(body, decode(body.data, body.header_type))
            except Exception as error:  # Whatever a body does to the decoder, it must not come back for ever.
                self._add(body, [wrap(body.data, body.header_type, describe(error))])

    def _add(self, body: Body, decoded: Iterable[Decoded]) -> None:
        source, received_ms, verdict = body.source, body.received_ms, self._rules.verdict
        events, verdicts, positions = self.events, self.verdicts, self.positions
        for event_type, line, fields, cause in decoded:
            mark = fingerprint(source, event_type, line, fields) if self._drop_repeats else None
            if mark in positions:
                self.repeated.append(source)
                continue
            verdicts.append(verdict(source, event_type, fields))
            if mark is not None:
                positions[mark] = len(events)
            events.append(Event(0, source, event_type, received_ms, line, cause is not None))
            if cause is not None:
                self.causes.append((source, cause))


class Sorted:
    """`routed` is ready to commit."""

    def __init__(
        self,
        opened: Sequence[Opened],
        repeats: Sequence[Collection[bytes]],
        refs: Refs,
        *,
        keep_history: bool,
    ) -> None:
        self._events: list[Event] = []
        self._verdicts: list[Verdict] = []
        counts: Counter[tuple[str, str]] = Counter()
        for one, its_repeats in zip(opened, repeats, strict=True):
            self._keep(one, {one.positions[mark] for mark in its_repeats}, counts)
        for event, ref in zip(self._events, refs.take(len(self._events)), strict=True):
            event.ref = ref
        self.by_destination = self._group(counts)
        self._packed: dict[tuple[int, ...], list[Entry]] = {}
        self._history = self._pack(self._events) if keep_history else []
        self.routed = Routed(
            packs.with_verdicts(self._history, self._verdicts),
            {name: self._pack(events) for name, events in self.by_destination.items()},
            counts,
            {body.source: body.received_ms for one in opened for body in one.pack.bodies},
        )

    def skip(self, destination: str) -> None:
        """Leave out a destination that is full, and have the history say so."""
        del self.routed.outboxes[destination]
        self.routed.skipped[destination] = self.by_destination[destination]
        changed = {
            v: replace(v, skipped=(*v.skipped, destination))
            for v in set(self._verdicts)
            if destination in v.to
        }
        self._verdicts = [changed.get(verdict, verdict) for verdict in self._verdicts]
        self.routed.history = packs.with_verdicts(self._history, self._verdicts)

    def _keep(self, one: Opened, dropped: set[int], counts: Counter[tuple[str, str]]) -> None:
        if dropped:
            self._events += [event for n, event in enumerate(one.events) if n not in dropped]
            self._verdicts += [verdict for n, verdict in enumerate(one.verdicts) if n not in dropped]
        else:
            self._events += one.events
            self._verdicts += one.verdicts
        for source in (*one.repeated, *(one.events[n].source for n in dropped)):
            counts[source, "repeated"] += 1
        for source, _ in one.causes:
            counts[source, "unparsed"] += 1

    def _group(self, counts: Counter[tuple[str, str]]) -> dict[str, list[Event]]:
        by_targets: dict[tuple[str, ...], list[Event]] = {}
        for event, verdict in zip(self._events, self._verdicts, strict=True):
            by_targets.setdefault(verdict.to, []).append(event)
        by_destination: dict[str, list[Event]] = {}
        for targets, events in by_targets.items():
            for source, count in Counter([event.source for event in events]).items():
                counts[source, "routed" if targets else "unrouted"] += count
            for name in targets:
                by_destination.setdefault(name, []).extend(events)
        if len(by_targets) > 1:
            for events in by_destination.values():
                events.sort(key=_ref)
        return by_destination

    def _pack(self, events: list[Event]) -> list[Entry]:
        """Destinations that get the same events share one compression, with the history too."""
        if len(events) == len(self._events):
            key: tuple[int, ...] = ()
            events = self._events
        else:
            key = tuple(map(_ref, events))
        if key not in self._packed:
            self._packed[key] = packs.pack_events(events)
        return self._packed[key]


_ref = attrgetter("ref")
