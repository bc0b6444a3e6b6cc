"""The sliding window of one detection.

A group is over the threshold at each moment at which the last `within` holds `at_least` different values.
Such moments belong to one incident, unless more than `within` lies between them.

Nothing is forgotten by `created_at`, which may be anything. Age goes by the time of receipt, and is
measured from the oldest event that was counted lately, since a spool drains beside new events.
"""

from collections import OrderedDict, defaultdict
from collections.abc import Iterator, Sequence
from itertools import chain
from operator import attrgetter
from typing import NamedTuple

import msgspec
from xxhash import xxh3_128_hexdigest

from relay.config.detections import Detection
from relay.detections.hits import Hit, Occurrence

LATE_MS = 3_600_000
"""How long an event waits for late neighbours, at least."""
_SPARE = 200
"""A group keeps this many occurrences, and four times `at_least`. In the order of time, twice is enough."""
_FIELD_BYTES = 120
"""What a group's name and its place in a hash cost Redis."""
_KEPT_WHEN_FULL = 0.75

_Span = tuple[int, int]


class _Group(msgspec.Struct, array_like=True):
    """The order of the fields is part of the stored format. Each list is in the order of time."""

    received_ms: int = 0
    occurrences: list[Occurrence] = []
    incidents: list[_Span] = []
    dropped: list[_Span] = []
    """The times of occurrences for which it had no room."""


_encode, _decode = msgspec.msgpack.encode, msgspec.msgpack.Decoder(_Group).decode


class Incident(NamedTuple):
    hit: Hit
    """One of the group's."""
    occurrences: list[Occurrence]
    """Those that reached the threshold: the latest of each value, oldest first."""


class Window:
    def __init__(self, groups: dict[str, bytes]) -> None:
        self.groups = groups
        self.changed: set[str] = set()
        """The groups that were written or deleted. The caller clears it, and `forgotten`."""
        self.forgotten = 0
        """Groups that were dropped for room, and events that came too late for their group's room."""
        self._size = sum(len(stored) + _FIELD_BYTES for stored in groups.values())
        self._period_ms = 0
        """When this period began. One lasts `LATE_MS`, or through a time without hits."""
        self._oldest_ms = [0, 0]
        """The earliest receipt that was counted in the period before, and in this one."""

    def count(self, detection: Detection, hits: Sequence[Hit], room: int) -> list[Incident]:
        """The incidents that begin with these hits, of which there must be one. `room` is in bytes."""
        received = [hit.occurrence.received_ms for hit in hits]
        self._oldest_ms[1] = min(self._oldest_ms[1], *received)
        if new_period := max(received) - self._period_ms > LATE_MS:
            self._period_ms, self._oldest_ms = max(received), [self._oldest_ms[1], min(received)]
        floor_ms = min(self._oldest_ms) - 2 * detection.within_ms
        by_group = defaultdict(list)
        for hit in hits:
            by_group[repr([value if value is None else str(value) for value in hit.group])].append(hit)
        incidents = []
        for values, own in by_group.items():
            group_id = xxh3_128_hexdigest(values.encode())
            group = _decode(self.groups[group_id]) if group_id in self.groups else _Group()
            group.occurrences = [one for one in group.occurrences if one.received_ms >= floor_ms]
            found = self._add(detection, group, [hit.occurrence for hit in own])
            incidents += [Incident(own[-1], occurrences) for occurrences in found]
            self._store(group_id, _encode(group))
        if new_period or self._size > room:
            self._tidy(detection, floor_ms, min(received) - 2 * detection.within_ms, room)
        return incidents

    def clear(self) -> None:
        for group_id in list(self.groups):
            self._store(group_id, None)

    def _add(self, detection: Detection, group: _Group, new: list[Occurrence]) -> list[list[Occurrence]]:
        within, most = detection.within_ms, 4 * detection.at_least + _SPARE
        group.received_ms = max(group.received_ms, *[one.received_ms for one in new])
        kept = _needed(group.occurrences + new, within)
        found, known = [], list(group.incidents)
        for span, first in _incidents(kept, detection.at_least, within):
            if not _is_near(known, span, within):
                found.append(first)
            group.incidents = _joined(group.incidents, span, within)
        for one in new if group.dropped else ():
            moment = (one.at_ms, one.at_ms)
            if _is_near(group.dropped, moment, within) and not _is_near(group.incidents, moment, 0):
                self.forgotten += 1
        # What lies furthest from the latest arrival goes first, be it long past or far in the future.
        latest_ms = new[-1].at_ms
        part = _nearest([one.at_ms for one in kept], latest_ms, most)
        for one in chain(kept[: part.start], kept[part.stop :]):
            group.dropped = _joined(group.dropped, (one.at_ms, one.at_ms), within)
        group.occurrences = kept[part]
        for spans in (group.incidents, group.dropped):
            spans[:] = spans[_nearest([end for _, end in spans], latest_ms, 2 * most)]
        return found

    def _store(self, group_id: str, stored: bytes | None) -> None:
        if before := self.groups.pop(group_id, None):
            self._size -= len(before) + _FIELD_BYTES
        if stored:
            self.groups[group_id] = stored
            self._size += len(stored) + _FIELD_BYTES
        self.changed.add(group_id)

    def _tidy(self, detection: Detection, floor_ms: int, active_ms: int, room: int) -> None:
        """Drop the groups that have been quiet since `floor_ms`, and then as many as `room` demands.

        Half of those that stay are the latest, and half the closest to the threshold. So a flood of new
        groups hides an incident only if it is both faster and further along.
        """
        ranks = {}
        for group_id, stored in list(self.groups.items()):
            group = _decode(stored)
            if group.received_ms < floor_ms:
                self._store(group_id, None)
            else:
                level = min(len({one.value for one in group.occurrences}), detection.at_least)
                ranks[group_id] = (group.received_ms >= active_ms, level, group.received_ms)
        if self._size > room:
            closest = sorted(ranks, key=ranks.__getitem__, reverse=True)
            latest = sorted(ranks, key=lambda group_id: ranks[group_id][-1], reverse=True)
            for group_id in reversed(dict.fromkeys(chain.from_iterable(zip(closest, latest, strict=True)))):
                if self._size > room * _KEPT_WHEN_FULL:
                    self._store(group_id, None)
                    self.forgotten += ranks[group_id][0]


def _needed(occurrences: list[Occurrence], within: int) -> list[Occurrence]:
    """In the order of time and then of arrival, without repeats or one that two of its value cover."""
    ordered = sorted(occurrences, key=attrgetter("at_ms", "received_ms"))
    places: dict[str, list[int]] = defaultdict(list)
    for place, one in enumerate(ordered):
        same = places[one.value]
        if same and ordered[same[-1]].at_ms == one.at_ms:
            continue
        if len(same) > 1 and one.at_ms - ordered[same[-2]].at_ms <= within:
            same.pop()
        same.append(place)
    return [ordered[place] for place in sorted(chain.from_iterable(places.values()))]


def _incidents(
    occurrences: Sequence[Occurrence], at_least: int, within: int
) -> Iterator[tuple[_Span, list[Occurrence]]]:
    """Each incident's time over the threshold, with the occurrences that first reached it."""
    latest: OrderedDict[str, Occurrence] = OrderedDict()
    first: list[Occurrence] = []
    end = 0
    for one in occurrences:
        latest[one.value] = one
        latest.move_to_end(one.value)
        if len(latest) > at_least:
            latest.popitem(last=False)
        if len(latest) == at_least and (until := next(iter(latest.values())).at_ms + within) >= one.at_ms:
            if first and one.at_ms - end > within:
                yield (first[-1].at_ms, end), first
                first = []
            first, end = first or list(latest.values()), until
    if first:
        yield (first[-1].at_ms, end), first


def _is_near(spans: Sequence[_Span], span: _Span, gap: int) -> bool:
    return any(start - gap <= span[1] and span[0] <= end + gap for start, end in spans)


def _joined(spans: Sequence[_Span], span: _Span, gap: int) -> list[_Span]:
    near = [span, *(other for other in spans if _is_near([other], span, gap))]
    whole = (min(start for start, _ in near), max(end for _, end in near))
    return sorted([whole, *(other for other in spans if other not in near)])


def _nearest(times: Sequence[int], moment: int, most: int) -> slice:
    """Of sorted times, the `most` that are closest to `moment`."""
    start, stop = 0, len(times)
    while stop - start > most:
        if moment - times[start] >= times[stop - 1] - moment:
            start += 1
        else:
            stop -= 1
    return slice(start, stop)
