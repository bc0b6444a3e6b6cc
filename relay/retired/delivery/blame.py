"""Whose fault a failure is, and so what to send next. No I/O and no clock: the caller gives the time.

An event is at fault only if it fails while others pass. If nothing passes, the destination is.

A batch that fails is halved until the failing events stand alone. One that keeps failing alone is
guilty if other events passed between its failures. While nothing passes, the search stops, and one
request at a time asks whether the destination is back.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from relay.config import Retry
from relay.destinations.outcomes import FailureKind, Outcome, Result
from relay.retired.delivery.pieces import Piece, Ruling
from relay.retired.delivery.probes import Probes
from relay.retired.delivery.timing import Gate, Sizing, backoff, shrunk

FEW = 3
"""No more events than this can fail in a row, with none passing, and still be the ones at fault."""
_NARROW = 5
"""A failure of so few events is evidence against each of them."""
_TRIES, _TRIES_IF_SHAKY = 12, 30
"""Failures alone before a verdict. A coin comes up the same 30 times once in a billion."""
_PER_FLUKE = 4
_WHOLE_TRIES, _WHOLE_TRIES_IF_BUSY = 2, 5
_ACCUSED_PER_PASS = 3
"""For each event that passes. A destination that comes up for one request must not condemn a backlog."""
_MEMORY_SECONDS = 3600
_SEARCH_SECONDS = 2.0
_REFUSALS = (Outcome.SPLIT, Outcome.REJECTED)


@dataclass
class _Experience:
    """How far this destination's failures can be trusted to mean something. It lapses at `until`."""

    shaky: bool = False
    """A request has failed and then passed unchanged."""
    fluke: int = 0
    """The most strikes against an event that passed after all."""
    until: float = math.inf
    proven: dict[str, float] = field(default_factory=dict)
    """The kinds of failure that single events have met while others passed, and when last."""

    @property
    def tries_needed(self) -> int:
        return (_TRIES_IF_SHAKY if self.shaky else _TRIES) + _PER_FLUKE * self.fluke

    def is_proven(self, result: Result, now: float) -> bool:
        return now - self.proven.get(_kind(result), -math.inf) < _MEMORY_SECONDS


class Judge:
    """One worker's evidence about one destination. What `take` gives comes back to `hear` or `forget`."""

    def __init__(self, retry: Retry, sizing: Sizing, *, keeps_batches: bool = False) -> None:
        self._retry, self.sizing, self._keeps_batches = retry, sizing, keeps_batches
        # New events have a gate of their own, so that a heap of bad ones cannot keep them waiting.
        self._new, self._old = Gate(retry, retry.max_delay / 4), Gate(retry, retry.max_delay / 2)
        self._failing: dict[int, bool] = {}
        """A few events with a failure since the last pass that no strike explains, and if they have any."""
        self._probes = Probes()
        self._passed_at = self._searched_at = -math.inf
        self._nothing_passed_at = self._outage_until = -math.inf
        """The first becomes the second once a request that failed by then passes unchanged."""
        self._retest = False
        """One of the events that failed alone while nothing passed goes first, to show just that."""
        self._credit = 0
        self._flying: set[Piece] = set()
        self._experience = _Experience()

    @property
    def nothing_passes(self) -> bool:
        return len(self._failing) > FEW

    @property
    def has_seen_a_pass(self) -> bool:
        return self._passed_at > -math.inf

    @property
    def last_passed(self) -> bool:
        """Whether no event has failed since the last pass, other than those with evidence against them."""
        return not self._failing

    def sets_apart(self, piece: Piece) -> bool:
        """Whether these events should stay out of the requests of those that are untried."""
        if piece.failure is None or not (piece.is_suspect or self._may_divide(piece)):
            return False
        accused = piece.is_suspect or piece.strikes > 0 or piece.accused_at < math.inf
        named = piece.failure.outcome is Outcome.REJECTED or piece.failure.sign is FailureKind.BUSY
        return accused or named or (self.nothing_passes and self._old.backing_off)

    def resume(self, piece: Piece) -> Piece:
        """Take up a piece that was set apart, by this worker or another."""
        if piece.is_suspect:
            piece.due = piece.failed_at + self._pause_of(piece)
        return piece

    def wait(self, pieces: Sequence[Piece], now: float) -> float:
        """Seconds until one of `pieces` may go. Infinite while that depends on a request in flight."""
        soonest = math.inf
        for piece in pieces:
            if (soonest := min(soonest, self._due(piece, now))) <= now:
                return 0
        return soonest - now

    def wait_for_new(self, now: float) -> float:
        """The same for events that have not been tried."""
        return self.wait([Piece([])], now)

    def take(self, pieces: list[Piece], now: float) -> Piece | None:
        """Take the next request out of `pieces`."""
        ready = (piece for piece in pieces if self._due(piece, now) <= now)
        if (piece := next(ready, None)) is None:
            return None
        gate, size = self._gate(piece), self.sizing.limit
        if self._is_shut(gate):
            choices = [piece, *(other for other in ready if self._gate(other) is gate)]
            # The newest events are the least like those that shut the gate, unless more such have come.
            piece = self._probes.pick(choices, self._may_divide, newest=gate.probes % 2 == 0)
            if gate is self._old:
                size = 1
            else:
                piece.parcels = piece.parcels[-size:] + piece.parcels[:-size]
        elif self._retest and not self.nothing_passes:
            held = (p for p in pieces if p.is_suspect and p.held_back and self._due(p, now) <= now)
            if first := next(held, None):
                piece, gate, self._retest = first, self._old, False
        if len(piece.parcels) > size and (piece.failure is None or self._may_divide(piece)):
            piece = piece.cut(size)
        else:
            pieces.remove(piece)
        piece.probe = self._is_shut(gate)
        self._flying.add(piece)
        last_try = piece.tries + 1 >= self._experience.tries_needed
        piece.patience = None if gate.backing_off else self.sizing.patience(len(piece.parcels), now, last_try)
        return piece

    def hear(self, piece: Piece, answer: Result | list[Result], began: float, now: float) -> Ruling:
        """Weigh the answer to a request that was sent at `began`."""
        gate, ruling = self._gate(piece), Ruling()
        self.forget(piece)
        groups = piece.by_result(answer)
        kept = [
            g
            for g in groups
            if g.result.outcome is Outcome.DELIVERED or g.result.sign is FailureKind.PARTLY_KEPT
        ]
        if kept:
            ruling.passed = True
            whole = len(groups) == 1 and kept[0].result.outcome is Outcome.DELIVERED
            self._passed(piece if whole else None, sum(len(group.parcels) for group in kept), began, now)
        # The large groups first, so that no single event is judged before all the others have failed too.
        for group in sorted(groups, key=lambda group: -len(group.parcels)):
            result = group.result
            if result.outcome is Outcome.DELIVERED:
                ruling.delivered.append(group)
            elif kept and result.outcome is Outcome.REJECTED:
                ruling.guilty.append(group)
                if result.sign is FailureKind.PARTLY_KEPT:
                    self.sizing.shrink(len(group.parcels))
            elif kept and result.outcome is not Outcome.SPLIT and not _is_blameless(result):
                for parcel, own in group.each():
                    self._failed(replace(piece, parcels=[parcel], strikes=1), [own], began, now, ruling)
            else:
                self._failed(replace(piece, parcels=group.parcels), group.results, began, now, ruling)
        if ruling.unexplained or (piece.probe and not kept):
            if self.nothing_passes:
                self._nothing_passed_at = now
            for each in {gate, self._old}:
                each.failed(now, probe=piece.probe and each is gate)
            if self._old.backing_off:
                self._credit = 0
            if self.nothing_passes and self._old.backing_off:
                ruling.trouble = ruling.unexplained
        return ruling

    def forget(self, piece: Piece) -> None:
        """The request is no longer in flight."""
        self._flying.discard(piece)

    def witness(self, piece: Piece) -> None:
        """Add a strike if other events have passed since a narrow request with this piece failed.

        A failure during what has turned out to be an outage counts for nothing.
        """
        if piece.accused_at <= self._outage_until:
            piece.accused_at = math.inf
        elif self._passed_at > piece.accused_at and (piece.strikes or self._credit > 0):
            self._credit -= 0 if piece.strikes else len(piece.parcels)
            piece.strikes, piece.accused_at = piece.strikes + 1, math.inf
            for parcel in piece.parcels:
                self._failing.pop(parcel.event.ref, None)

    def reopen(self) -> None:
        """The destination works, as a pass here or on another worker has shown."""
        self._failing.clear()
        self._new.open()
        self._old.open()

    def _gate(self, piece: Piece) -> Gate:
        return self._new if piece.failure is None else self._old

    def _is_shut(self, gate: Gate) -> bool:
        return gate.shut and self.nothing_passes

    def _due(self, piece: Piece, now: float) -> float:
        gate = self._gate(piece)
        if self._is_shut(gate):
            probing = any(other.probe and self._gate(other) is gate for other in self._flying)
            return math.inf if probing else max(gate.not_before, piece.due)
        if piece.is_suspect and piece.strikes and piece.due <= now:
            searching = now - self._searched_at < _SEARCH_SECONDS
            room = 1 if searching else max(self.sizing.concurrency - 1, 1)
            return piece.due if sum(other.is_suspect for other in self._flying) < room else math.inf
        # What an outage has held back goes as soon as anything passes.
        return -math.inf if piece.held_back and self._passed_at > piece.failed_at else piece.due

    def _may_divide(self, piece: Piece) -> bool:
        failure = piece.failure
        if failure is None or failure.sign is FailureKind.UNSEEN:
            return False
        if (
            self._keeps_batches
            and failure.outcome is not Outcome.SPLIT
            and failure.sign is not FailureKind.TIMEOUT
        ):
            return False
        return piece.divided or failure.sign is not FailureKind.BUSY or piece.repeats >= _WHOLE_TRIES_IF_BUSY

    def _passed(self, whole: Piece | None, events: int, began: float, now: float) -> None:
        self._retest |= self._old.backing_off
        self.reopen()
        self._passed_at = max(self._passed_at, began)
        self._credit += 0 if whole and whole.is_suspect else events * _ACCUSED_PER_PASS
        if now > self._experience.until:
            self._experience = _Experience()
        if whole is None:
            return
        if whole.probe:
            self._probes.passed(whole)
        self.sizing.passed(events, now - began)
        if whole.repeats and whole.failure and not _is_blameless(whole.failure):
            known = self._experience
            known.shaky, known.until = True, now + _MEMORY_SECONDS
            known.fluke = max(known.fluke, min(whole.strikes, whole.tries - 1))
            if whole.failed_at <= self._nothing_passed_at:
                self._outage_until = self._nothing_passed_at

    def _failed(self, piece: Piece, results: list[Result], began: float, now: float, ruling: Ruling) -> None:
        result, size = results[0], len(piece.parcels)
        self.witness(piece)
        others_passed = self._passed_at > piece.failed_at
        same = piece.failure is None or _kind(piece.failure) == _kind(result)
        if result.outcome is Outcome.REJECTED and same and others_passed:
            ruling.convict(piece, results)
            return
        # Evidence holds for one kind of failure. A suspect that suddenly meets another has met an outage.
        settled = piece.strikes > 0 and piece.tries > 1
        counts = not _is_blameless(result) and (same or others_passed or not settled)
        if counts and not same and not settled:
            piece.tries, piece.strikes, piece.accused_at = 0, 0, math.inf
        elif counts and others_passed and not piece.strikes:
            piece.tries = 0
        if counts and piece.strikes:  # Its usual reply is back, so whatever else the suspects met is over.
            self._failing = {ref: struck for ref, struck in self._failing.items() if not struck}
        else:
            for parcel in piece.parcels[: FEW + 1]:
                if not self.nothing_passes:
                    self._failing[parcel.event.ref] = piece.strikes > 0
            ruling.unexplained = result
            expected = result.outcome in _REFUSALS or (piece.divided and others_passed)
            if not counts or not (expected or self._experience.is_proven(result, now)):
                ruling.trouble = result
        if result.sign is FailureKind.TIMEOUT:
            self._timed_out(piece, now)
        piece.repeats, piece.failed_at = piece.repeats + 1, began
        piece.due = now + backoff(self._retry, piece.repeats)
        piece.held_back = result.sign is not FailureKind.BUSY and not (counts and piece.strikes)
        if counts or not piece.tries:
            piece.failure = result
        if counts and (size <= _NARROW or self._part_size(size, result) == 1):
            piece.accused_at = min(piece.accused_at, began)
        if counts and size == 1 and self._may_divide(piece):
            self._try_alone(piece, result, now, ruling)
        else:
            ruling.again += self._divide(piece, result, now)

    def _timed_out(self, piece: Piece, now: float) -> None:
        cut_short, size = piece.patience is not None, len(piece.parcels)
        self.sizing.timed_out(size, now, cut_short=cut_short, again=piece.tries > 1)
        if size > 1 and not cut_short:
            self._old.close()  # One small request shows how quick the destination can be.

    def _try_alone(self, piece: Piece, result: Result, now: float, ruling: Ruling) -> None:
        piece.tries = max(piece.tries + (not self.nothing_passes), 1)
        ripe = piece.tries >= self._experience.tries_needed
        if piece.strikes and piece.tries > 1:
            self._experience.proven[_kind(result)] = now
        if ripe and not self.nothing_passes and piece.strikes > _PER_FLUKE * self._experience.fluke:
            ruling.convict(piece, [result])
            return
        if not piece.strikes:
            likely = result.outcome in _REFUSALS or self._experience.is_proven(result, now)
            if likely and not self.nothing_passes and (ripe or result.outcome is Outcome.REJECTED):
                ruling.presumed.append(piece)
            if len(self._failing) > 1 and piece.repeats > 1:
                ruling.trouble = result
        piece.due = now + self._pause_of(piece)
        ruling.again.append(piece)

    def _pause_of(self, suspect: Piece) -> float:
        """The tries up to a verdict follow each other closely, the more so as a refusal is no overload."""
        if suspect.tries >= self._experience.tries_needed:
            return backoff(self._retry, suspect.tries)
        refused = suspect.failure is not None and suspect.failure.outcome in _REFUSALS
        most = 2 * self._retry.initial_delay if refused else self._retry.max_delay / 3
        return backoff(self._retry, suspect.tries, most)

    def _divide(self, piece: Piece, result: Result, now: float) -> list[Piece]:
        size = len(piece.parcels)
        if result.sign is FailureKind.BUSY:
            patient = piece.repeats < _WHOLE_TRIES_IF_BUSY
        elif result.outcome is Outcome.REJECTED:
            patient = size > _NARROW  # The reply has named each event, so halves would tell nothing new.
        else:
            at_once = result.outcome is Outcome.SPLIT or result.sign is FailureKind.TIMEOUT or piece.divided
            patient = piece.repeats < _WHOLE_TRIES and not (
                at_once or self._experience.is_proven(result, now)
            )
        if size == 1 or patient or not self._may_divide(piece):
            return [piece]
        self._searched_at = now
        return piece.in_parts(
            self._part_size(size, result), piece.due if result.sign is FailureKind.BUSY else now
        )

    def _part_size(self, size: int, result: Result) -> int:
        """A timeout costs far more than a request, so its parts are much smaller than halves."""
        return shrunk(size) if result.sign is FailureKind.TIMEOUT else math.ceil(size / 2)


def _is_blameless(result: Result) -> bool:
    return result.sign in (FailureKind.UNSEEN, FailureKind.BUSY)


def _kind(result: Result) -> str:
    """Equal for failures that have the same cause, as far as can be told."""
    return f"{result.outcome} {result.sign or result.reason.partition(':')[0]}"
