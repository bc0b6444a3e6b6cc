"""Turns the evidence against a piece into what an outbox stores, and back."""

import math
import time

from relay.destinations.outcomes import MAX_REPLY_CHARACTERS, FailureKind, Outcome, Result
from relay.events.times import now_ms
from relay.retired.delivery.pieces import Parcel, Piece
from relay.secrets import scrub
from relay.store.queues.retry_state import RetryState


def to_doubt(piece: Piece, failure: Result) -> RetryState:
    return RetryState(
        failure.outcome.value,
        failure.sign.value,
        scrub(failure.reason)[:MAX_REPLY_CHARACTERS],
        failure.excerpt,
        _stored_time(piece.failed_at),
        piece.tries,
        piece.strikes,
        None if piece.accused_at == math.inf else _stored_time(piece.accused_at),
    )


def to_piece(parcels: list[Parcel], doubt: RetryState) -> Piece:
    try:
        outcome, sign = Outcome(doubt.outcome), FailureKind(doubt.sign)
    except ValueError:  # From a later release.
        return Piece(parcels)
    return Piece(
        parcels,
        failure=Result(outcome, doubt.reason, reply=doubt.reply, sign=sign),
        failed_at=_own_time(doubt.failed_ms),
        repeats=doubt.tries,
        divided=True,
        tries=doubt.tries,
        strikes=doubt.strikes,
        accused_at=math.inf if doubt.accused_ms is None else _own_time(doubt.accused_ms),
        held_back=not doubt.strikes,
    )


def _stored_time(moment: float) -> int:
    """Rounded up, so that a pass before the failure can never seem to have come after it."""
    return now_ms() + 2 - int((time.monotonic() - moment) * 1000)


def _own_time(stored_ms: int) -> float:
    return time.monotonic() - max(now_ms() - stored_ms, 0) / 1000
