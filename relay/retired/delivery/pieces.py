"""What the judge works on: the events of a request, with what is known against them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import msgspec

from relay.destinations.base import Record
from relay.destinations.outcomes import Result
from relay.events import Event


class Parcel(msgspec.Struct, gc=False):
    event: Event
    """As stored."""
    record: Record
    """As the destination will send it."""


class Group(NamedTuple):
    """Events of one request that fared alike."""

    parcels: list[Parcel]
    results: list[Result]
    """One for each event, or one for all."""

    @property
    def result(self) -> Result:
        return self.results[0]

    def each(self) -> Iterator[tuple[Parcel, Result]]:
        results = self.results * len(self.parcels) if len(self.results) == 1 else self.results
        return zip(self.parcels, results, strict=True)


@dataclass(eq=False)
class Piece:
    """Events that go in one request."""

    parcels: list[Parcel]
    failure: Result | None = None
    """The latest failure of these events. None while they are untried."""
    failed_at: float = math.inf
    repeats: int = 0
    """Failures of this very request."""
    divided: bool = False
    """It is a part of a request that failed."""
    tries: int = 0
    """Failures of this one event alone that may have been its fault."""
    strikes: int = 0
    """How often these events failed, alone or nearly so, and others then passed."""
    accused_at: float = math.inf
    """When they failed for a strike that no pass has confirmed yet."""
    due: float = -math.inf
    held_back: bool = False
    """An outage would explain its failure, so it need not wait for `due` once something passes."""
    probe: bool = False
    """It is the one request in flight through a gate that is shut."""
    patience: float | None = None
    """Seconds after which to give up on the request, if that is sooner than the destination's timeout."""

    @property
    def is_suspect(self) -> bool:
        return self.tries > 0

    def cut(self, size: int) -> "Piece":
        """Take the first events off as a piece of their own."""
        first = replace(self, parcels=self.parcels[:size], repeats=0, divided=self.failure is not None)
        self.parcels = self.parcels[size:]
        return first

    def in_parts(self, size: int, due: float) -> list["Piece"]:
        """Events that fail tend to be of one type, so each type is kept together."""
        parcels = sorted(self.parcels, key=lambda parcel: parcel.event.type)
        return [
            replace(self, parcels=parcels[start : start + size], repeats=0, divided=True, due=due)
            for start in range(0, len(parcels), size)
        ]

    def by_result(self, answer: Result | list[Result]) -> list[Group]:
        if isinstance(answer, Result):
            return [Group(self.parcels, [answer])]
        groups: dict[object, Group] = {}
        for parcel, result in zip(self.parcels, answer, strict=True):
            group = groups.setdefault((result.outcome, result.sign, result.reason), Group([], []))
            group.parcels.append(parcel)
            group.results.append(result)
        return list(groups.values())


@dataclass
class Ruling:
    """Each event of the request stands in one of the first three lists."""

    delivered: list[Group] = field(default_factory=list)
    guilty: list[Group] = field(default_factory=list)
    again: list[Piece] = field(default_factory=list)
    presumed: list[Piece] = field(default_factory=list)
    """Those of `again` that look guilty, with no other event to compare. A few may become dead letters."""
    passed: bool = False
    """The destination kept something."""
    unexplained: Result | None = None
    """A failure that no evidence lays at an event's door."""
    trouble: Result | None = None
    """A failure that the destination's health should show."""

    def convict(self, piece: Piece, results: list[Result]) -> None:
        self.guilty.append(Group(piece.parcels, results))
