"""The loads that a worker holds for one destination, and when each goes back. No I/O and no clock."""

import math
from collections.abc import Sequence

from relay.delivery.attempts import Attempt, Decision, Load, by_load
from relay.delivery.fault_isolation import FaultIsolator, Request, SendLimits
from relay.destinations.outcomes import FailureKind, Result

_COMMIT_SECONDS = 2.0
"""From a load's first progress to its end. A crash repeats what was delivered in that time."""
_HANGING_TIMEOUTS = 4
_LEAST_ROOM_BYTES = 8 * 1024 * 1024
_MOST_LOADS = 200
_LATE_DELAYS = 10


class WorkingSet:
    def __init__(self, limits: SendLimits, now: float) -> None:
        self.isolator, self._limits = FaultIsolator(limits), limits
        self.loads: dict[Load, bool] = {}
        """Each with whether all its events had failed alone. Such loads have a room of their own."""
        self._started_at = now
        self._trouble: Result | None = None
        """The destination's latest failure, until a pass."""
        self._returned_at = -math.inf
        """When events that no fault of their own holds up last went back to the outbox."""

    def has_room(self, now: float, *, alone: bool) -> bool:
        if not (alone or self.isolator.wants_events(now)):
            return False
        sizes = [load.size for load, kind in self.loads.items() if kind == alone]
        batches = 0 if alone else (self._limits.concurrency + 1) * self._limits.max_bytes
        return len(sizes) < _MOST_LOADS and sum(sizes) < max(batches, _LEAST_ROOM_BYTES)

    def new_load(self, size: int, queued_at: float, now: float) -> Load:
        """Even with no progress it goes back in the end, so that other events and workers get a turn."""
        return Load(size, queued_at, due=now + max(2 * self._limits.retry.max_delay, 1))

    def add(self, load: Load, attempts: Sequence[Attempt]) -> None:
        self.loads[load] = all(attempt.alone for attempt in attempts)
        load.unsettled = sum(len(attempt.events) for attempt in attempts)
        for attempt in attempts:
            if attempt.failure and attempt.failed_at > self._started_at and not load.once:
                attempt.due = attempt.failed_at + self.isolator.pause_of(attempt)
        self.isolator.add(attempts)

    def take(self, now: float) -> Request | float:
        request = self.isolator.take(now)
        if isinstance(request, Request):
            at_stake = [attempt.events[0].load for attempt, _ in request.stakes]
            request.loads = [*(load for load, _ in by_load(request.attempt.events)), *at_stake]
            for load in request.loads:
                load.in_flight, load.tried = load.in_flight + 1, True
        return request

    def on_result(self, request: Request, answer: Result | list[Result], now: float) -> Decision:
        """Call `finish` next, once it is known what becomes of `unproven`."""
        decision = self.isolator.on_result(request, answer, now)
        if decision.delivered or decision.dead:
            self._trouble = None
        self._trouble = decision.trouble or self._trouble
        return decision

    def finish(self, request: Request, decision: Decision, now: float) -> None:
        attempt, limits = request.attempt, self._limits
        settled = [one for events, _ in decision.delivered for one in events] + [e for e, _ in decision.dead]
        for load, events in by_load(settled):
            load.unsettled -= len(events)
        for load, _ in by_load(attempt.events):
            load.hangs |= attempt.failure is not None and attempt.failure.sign is FailureKind.TIMEOUT
            if load.once:
                load.due = now
            elif decision.make_way or settled:
                soon = 4 * limits.retry.initial_delay if attempt.failure else math.inf
                load.due = min(load.due, now + min(soon, _COMMIT_SECONDS))
        for load in request.loads:
            load.in_flight -= 1
            self.review(load, now)

    def review(self, load: Load, now: float) -> float:
        """Close the load if it is due. Return the seconds until it should be looked at again."""
        due = load.due
        if load.hangs and load.in_flight:  # Its other events would wait for that request.
            due += _HANGING_TIMEOUTS * self._limits.timeout
        if self._limits.keeps_batches and load.tried and not load.once:  # The outbox would regroup a batch.
            own = (attempt for attempt in self.isolator.attempts if attempt.events[0].load is load)
            due = due if all(attempt.alone for attempt in own) else math.inf
        if load.closed or now >= due:
            self.close(load, now)
        return 0 if load.is_done else math.inf if load.closed else due - now

    def close(self, load: Load, now: float) -> None:
        load.closed = True
        load.left += self.isolator.withdraw(load) if load.unsettled else []
        if not all(attempt.is_suspect for attempt in load.left):
            self._returned_at = now

    def on_idle(self, now: float) -> None:
        """The outbox has nothing for this worker. A destination that holds up no event is healthy.

        Events that went back may wait at another worker, which needs some time to fail on them itself.
        """
        handed_over = now > self._returned_at + self._limits.retry.max_delay
        if self._trouble and handed_over and all(attempt.is_suspect for attempt in self.isolator.attempts):
            self._trouble = None

    def trouble(self, now: float) -> Result | None:
        """Why the destination is not healthy. Passes do not help while failures keep other events late."""
        if self._trouble:
            return self._trouble
        late = now - _LATE_DELAYS * self._limits.retry.max_delay
        failed = (one for one in self.isolator.attempts if one.failure and not one.is_suspect)
        return next((one.failure for one in failed if one.events[0].load.queued_at < late), None)
