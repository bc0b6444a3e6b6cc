"""The proof that an event is at fault. No I/O and no clock.

A lot picks the next request from some failed events and one new event, the control. A failed event gains a
point if it is drawn and fails, or if the control is drawn and passes. It loses all if the control fails.

The destination cannot know how the lot fell. So an event that it would accept gains each point with a chance
of one half at best, whatever the pattern of its outages and limits. A fixed order would not do: it could fall
in step with a rate limit.
"""

import heapq
import random
from collections.abc import Iterable

from relay.delivery.attempts import Attempt
from relay.destinations.outcomes import FailureKind

POINTS_TO_PROVE = 30
"""A coin comes up the same 30 times once in a billion."""
_MOST_ON_TRIAL = 50

Stakes = list[tuple[Attempt, int]]


def can_be_tried(attempt: Attempt) -> bool:
    return attempt.failure is not None and attempt.failure.sign is not FailureKind.BUSY


def draw(control: Attempt, failed: Iterable[Attempt]) -> tuple[Attempt, Stakes]:
    """The next request. If that is the control, the others' points are at stake until `pay_out`."""
    tried = heapq.nlargest(_MOST_ON_TRIAL, filter(can_be_tried, failed), key=lambda one: one.points)
    if (drawn := random.choice([control, *tried])) is not control:
        return drawn, []
    stakes = [(one, one.points) for one in tried]
    for one in tried:
        one.points = 0
    return control, stakes


def pay_out(stakes: Stakes) -> None:
    """The control has passed."""
    for attempt, points in stakes:
        attempt.points = points + 1
