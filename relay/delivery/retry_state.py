"""Turns what is known of failed events into what an outbox stores, and back. No I/O and no clock."""

import itertools
from collections.abc import Iterator, Sequence

from relay.delivery.attempts import Attempt, EncodedEvent
from relay.destinations.outcomes import MAX_REPLY_CHARACTERS, FailureKind, Outcome, Result
from relay.events import Event
from relay.secrets import scrub
from relay.store.queues.retry_state import RetryState


def to_stored(
    attempts: Sequence[Attempt], now: float, now_ms: int
) -> tuple[list[Event], list[tuple[Event, RetryState]]]:
    """The events that rejoin the outbox as new, and the others. A failure that nothing saw is not kept."""
    new: list[Event] = []
    failed: list[tuple[Event, RetryState]] = []
    for number, attempt in enumerate(attempts):
        events, failure = [one.event for one in attempt.events], attempt.failure
        if failure is None or failure.sign is FailureKind.UNSEEN:
            new += events
            continue
        state = RetryState(
            failure.outcome.value,
            failure.sign.value,
            scrub(failure.reason)[:MAX_REPLY_CHARACTERS],
            failure.excerpt,
            # Rounded up, so that a pass before the failure can never seem to have come after it.
            failed_ms=now_ms + 2 - int((now - attempt.failed_at) * 1000),
            tries=attempt.failures if attempt.alone else 0,
            strikes=int(attempt.others_passed),
            accused_ms=None,
            failures=attempt.failures,
            points=attempt.points,
            part=number,
        )
        failed += zip(events, itertools.repeat(state))
    return new, failed


def from_stored(events: list[EncodedEvent], state: RetryState, now: float, now_ms: int) -> Iterator[Attempt]:
    """`events` share this state, and fit in one batch."""
    try:
        failure = Result(
            Outcome(state.outcome), state.reason, reply=state.reply, sign=FailureKind(state.sign)
        )
    except ValueError:  # From a later release.
        yield Attempt(events)
        return
    failed_at = now - max(now_ms - state.failed_ms, 0) / 1000
    failures, alone = state.tries or state.failures, state.tries > 0
    for together in [[one] for one in events] if alone else [events]:
        yield Attempt(together, failure, failed_at, failures, alone, state.strikes > 0, state.points)
