"""What the policy works on: the events of a request, and the load that they came in."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from operator import attrgetter

import msgspec

from relay.destinations.base import Record
from relay.destinations.outcomes import FailureKind, Outcome, Result
from relay.events import Event
from relay.store.queues.steps import Settled


@dataclass(eq=False)
class Load:
    """Outbox entries that are taken together, and leave the outbox in one step."""

    size: int
    queued_at: float
    due: float
    """When it goes back to the outbox, unless all its events are settled before."""
    unsettled: int = 0
    in_flight: int = 0
    tried: bool = False
    hangs: bool = False
    once: bool = False
    """It takes much memory, so it goes back after one request."""
    closed: bool = False
    """None of its events is sent any more. They gather in `left`."""
    left: list["Attempt"] = field(default_factory=list)
    settled: Settled = field(default_factory=Settled)

    @property
    def is_done(self) -> bool:
        return not self.in_flight and (self.closed or not self.unsettled)


class EncodedEvent(msgspec.Struct, gc=False):
    event: Event
    """As stored."""
    record: Record
    """As the destination will send it."""
    load: Load


@dataclass(eq=False)
class Attempt:
    """Events that go in one request. They are new while they have no `failure`."""

    events: list[EncodedEvent]
    failure: Result | None = None
    """The latest failure of these events, or of the request that they were cut from."""
    failed_at: float = math.inf
    failures: int = 0
    """How often in a row this very request has failed in that way."""
    alone: bool = False
    """It is one event, which has failed alone in a way that may be its own fault."""
    others_passed: bool = False
    """The destination took other events between two such failures."""
    points: int = 0
    """See `trial.py`."""
    due: float = -math.inf

    @property
    def is_suspect(self) -> bool:
        return self.alone and self.others_passed

    def part(self, events: list[EncodedEvent]) -> "Attempt":
        return self if len(events) == len(self.events) else replace(self, events=events, failures=0)

    def cut(self, start: int, end: int) -> "Attempt":
        """Take some of the events off, but not all."""
        taken = self.part(self.events[start:end])
        self.events, self.failures = self.events[:start] + self.events[end:], 0
        return taken


@dataclass
class Decision:
    """What a reply has settled. The other events of the request wait again."""

    delivered: list[tuple[list[EncodedEvent], Result]] = field(default_factory=list)
    dead: list[tuple[EncodedEvent, Result]] = field(default_factory=list)
    unproven: Attempt | None = None
    """A dead letter if the quota for those without proof allows it. Otherwise it must be added again."""
    make_way: bool = False
    """The failed events should soon go back to the outbox, where operators and other workers find them."""
    trouble: Result | None = None
    """A failure that is taken to be the destination's."""


def by_load(events: list[EncodedEvent]) -> Iterator[tuple[Load, list[EncodedEvent]]]:
    return ((load, list(run)) for load, run in itertools.groupby(events, attrgetter("load")))


def kind_of(result: Result) -> tuple[str, str]:
    """Equal for failures that have the same cause, as far as can be told."""
    return result.outcome, result.sign or result.reason.partition(":")[0]


def is_refusal(result: Result) -> bool:
    return result.outcome in (Outcome.SPLIT, Outcome.REJECTED) and result.sign is not FailureKind.BUSY
