"""What to send next, and whose fault a failure is. The rules stand in `__init__.py`. No I/O and no clock."""

import math
import random
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from relay.config import Retry
from relay.delivery import trial
from relay.delivery.attempts import Attempt, Decision, EncodedEvent, Load, is_refusal, kind_of
from relay.delivery.pacing import TIMEOUT_PARTS, BatchLimit, CircuitBreaker, Spacing, backoff
from relay.destinations.outcomes import FailureKind, Outcome, Result

UNPROVEN_QUOTA = 3
"""The most events that become dead letters without proof between two deliveries, on all workers together."""
_FAILURES_WITHOUT_PROOF = 6
_CONTROL_WAITS_SECONDS = 2.0
_FAILURES_TO_TURN = 4
_PARTS_KEPT = 2
_LEAST_AHEAD = 100
_MOST_ALONE_IN_AN_OUTAGE = 10
_LONG = 10
"""Times `retry.max_delay`: a suspect's longest pause, and how long a fluke is remembered."""


class SendLimits(NamedTuple):
    retry: Retry
    max_events: int
    max_bytes: int
    timeout: float
    concurrency: int
    keeps_batches: bool = False


@dataclass(eq=False)
class Request:
    attempt: Attempt
    began: float
    patience: float | None = None
    """Seconds after which to give up, if that is sooner than the destination's timeout."""
    is_probe: bool = False
    in_trial: bool = False
    stakes: trial.Stakes = field(default_factory=list)
    loads: list[Load] = field(default_factory=list)
    """Those that must wait for the reply."""


class FaultIsolator:
    """One worker's events for one destination. Each request from `take` comes back to `on_result`."""

    def __init__(self, limits: SendLimits) -> None:
        self.limits = limits
        self._new: list[Attempt] = []
        self._parts: list[Attempt] = []
        """With the trial's control, if one is held."""
        self._alone: list[Attempt] = []
        self._in_flight: list[Request] = []
        self._breaker, self._spacing = CircuitBreaker(limits.retry), Spacing(limits.retry)
        self._batch = BatchLimit(limits.max_events, limits.timeout)
        self._alone_not_before = self._passed_at = self._fluke_at = -math.inf
        self._fluke_kind = ("", "")

    @property
    def attempts(self) -> list[Attempt]:
        return [*self._new, *self._parts, *self._alone, *(request.attempt for request in self._in_flight)]

    def wants_events(self, now: float) -> bool:
        """While nothing passes, events gather in the outbox, where a worker that can deliver finds them."""
        enough = 1 if self.limits.keeps_batches else max(self._batch.events, _LEAST_AHEAD)
        few = len(self._new) < enough and sum(len(attempt.events) for attempt in self._new) < enough
        return few and self.may_send_soon(now)

    def may_send_soon(self, now: float) -> bool:
        return now >= self._breaker.not_before - self.limits.retry.initial_delay

    def add(self, attempts: Iterable[Attempt]) -> None:
        for attempt in attempts:
            self._queue_of(attempt).append(attempt)

    def pause_of(self, attempt: Attempt) -> float:
        retry = self.limits.retry
        most = _LONG * retry.max_delay if attempt.is_suspect else retry.max_delay
        return backoff(retry, attempt.failures, most) if attempt.failures else 0

    def withdraw(self, load: Load) -> list[Attempt]:
        """Take out the waiting events of a load."""
        taken = []
        for queue in (self._new, self._parts, self._alone):
            for attempt in [one for one in queue if one.events[0].load is load or len(one.events) > 1]:
                if own := [one for one in attempt.events if one.load is load]:
                    taken.append(attempt.part(own))
                    if taken[-1] is attempt:
                        queue.remove(attempt)
                    else:
                        attempt.events = [one for one in attempt.events if one.load is not load]
                        attempt.failures = 0
        return taken

    def take(self, now: float) -> Request | float:
        """The next request, or else when to ask again. A reply or new events may bring that forward."""
        if now < (not_before := max(self._spacing.not_before, self._breaker.not_before)):
            return not_before
        if len(self._in_flight) >= self.limits.concurrency or not (self._new or self._parts or self._alone):
            return math.inf
        request = self._probe(now) if self._breaker.is_open else self._choose(now)
        if isinstance(request, Request):
            self._in_flight.append(request)
            self._spacing.hold(self._spacing.gap, now)
        return request

    def on_result(self, request: Request, answer: Result | list[Result], now: float) -> Decision:
        self._in_flight.remove(request)
        attempt, decision = request.attempt, Decision()
        if attempt.alone or request.stakes:  # However long they take, they leave time for the others.
            self._alone_not_before = now + (now - request.began)
        groups, was_new = _by_result(attempt.events, answer), attempt.failure is None
        self._spacing.hold(max(result.retry_after or 0 for _, results in groups for result in results), now)
        kept = any(
            r[0].outcome is Outcome.DELIVERED or r[0].sign is FailureKind.PARTLY_KEPT for _, r in groups
        )
        if kept:
            self._passed(request, now, whole=len(groups) == 1 and groups[0][1][0].sign is FailureKind.NONE)
        failed = []
        for events, results in groups:
            if results[0].outcome is Outcome.DELIVERED:
                decision.delivered.append((events, results[0]))
            elif kept and results[0].outcome is Outcome.REJECTED:
                each = results if len(results) == len(events) else results * len(events)
                decision.dead += zip(events, each, strict=True)
                if results[0].sign is FailureKind.PARTLY_KEPT:
                    self._batch.shrink(len(events))
            else:
                failed.append((attempt.part(events), results[0]))
        for part, result in failed:
            self._failed(part, result, request, now, decision)
        if failed and not kept and not (attempt.is_suspect and attempt.failed_at == request.began):
            self._breaker.failed(now, probe=request.is_probe)
            if self._breaker.is_pausing:
                decision.trouble = failed[0][1]
                decision.make_way |= was_new
        return decision

    def _queue_of(self, attempt: Attempt) -> list[Attempt]:
        return self._new if attempt.failure is None else self._alone if attempt.alone else self._parts

    def _choose(self, now: float) -> Request | float:
        """New events, the search, and those that fail alone take turns by lot."""
        choices: list[Callable[[], Request]] = []
        alone_due = math.inf
        if self._alone and not any(r.attempt.alone or r.stakes for r in self._in_flight):
            control = self._control(now)
            alone_due = max(now if control else min(one.due for one in self._alone), self._alone_not_before)
            if alone_due <= now:
                choices.append(lambda: self._retry_alone(control, now))
        if self._new:
            choices.append(lambda: self._hasty(self._next_batch(), now))
        if parts := [part for part in self._parts if part.due <= now]:
            # A run of bad events would keep the search from all the rest.
            pick = max if self._breaker.failures >= _FAILURES_TO_TURN and not self._spacing.gap else min
            part = pick(parts, key=lambda one: len(one.events))
            choices.append(lambda: self._hasty(self._take_part(part), now))
        return random.choice(choices)() if choices else min([alone_due, *(part.due for part in self._parts)])

    def _hasty(self, attempt: Attempt, now: float) -> Request:
        return Request(attempt, now, self._batch.patience(len(attempt.events), now))

    def _next_batch(self) -> Attempt:
        batch, size = self._new[0], 0
        if len(batch.events) > self._batch.events:
            return batch.cut(0, self._batch.events)
        del self._new[0]
        while self._new and len(batch.events) + len(self._new[0].events) <= self._batch.events:
            size = (size or _size(batch)) + _size(self._new[0])
            if size > self.limits.max_bytes or self.limits.keeps_batches:
                break
            batch.events += self._new.pop(0).events
        return batch

    def _take_part(self, part: Attempt) -> Attempt:
        if len(part.events) > self._batch.events and self._may_divide(part.failure):
            return part.cut(0, self._batch.events)
        self._parts.remove(part)
        return part

    def _control(self, now: float) -> Attempt | None:
        """While all goes well, one new event waits a moment, so that a trial can go on."""
        calm = not self._breaker.failures and self._spacing.gap < self.limits.retry.initial_delay
        if not calm or not any(map(trial.can_be_tried, self._alone)):
            return None
        control = next((part for part in self._parts if part.failure is None), None)
        if control is None and self._new and not self.limits.keeps_batches:
            control = self._new[0].cut(0, 1) if len(self._new[0].events) > 1 else self._new.pop(0)
            control.due = now + _CONTROL_WAITS_SECONDS
            self._parts.append(control)
        return control

    def _retry_alone(self, control: Attempt | None, now: float) -> Request:
        due = [one for one in self._alone if one.due <= now and not (control and trial.can_be_tried(one))]
        if control and not due:
            attempt, stakes = trial.draw(control, self._alone)
            (self._parts if attempt is control else self._alone).remove(attempt)
            return Request(attempt, now, in_trial=True, stakes=stakes)
        self._alone.remove(attempt := min(due, key=lambda one: one.failures))
        return Request(attempt, now)

    def _probe(self, now: float) -> Request | float:
        """A new batch takes turns with one event of a part, which is likelier to pass if some are bad."""
        if any(request.is_probe for request in self._in_flight):
            return math.inf
        if self._new and not (self._parts and (self._breaker.probes % 2 or not self._breaker.is_pausing)):
            random.shuffle(self._new)  # Bad events often come in a row.
            attempt = self._next_batch()
        elif self._parts:
            attempt = self._sample()
        elif due := [one for one in self._alone if one.due <= now]:
            self._alone.remove(attempt := min(due, key=lambda one: one.failures))
        else:
            return min(one.due for one in self._alone)
        return Request(attempt, now, is_probe=True)

    def _sample(self) -> Attempt:
        """One event of a part. Events that fail tend to be of one type, so each type has the same chance."""
        kind = random.choice(sorted({one.event.type for part in self._parts for one in part.events}))
        # By events, not by parts: a search leaves many small parts where the bad events are.
        counts = [sum(one.event.type == kind for one in part.events) for part in self._parts]
        (part,) = random.choices(self._parts, counts)
        position = random.choice([n for n, one in enumerate(part.events) if one.event.type == kind])
        if len(part.events) > 1 and self._may_divide(part.failure):
            return part.cut(position, position + 1)
        self._parts.remove(part)
        return part

    def _may_divide(self, failure: Result | None) -> bool:
        if failure is None or failure.sign is FailureKind.UNSEEN:
            return False
        too_large = failure.outcome is Outcome.SPLIT or failure.sign is FailureKind.TIMEOUT
        return too_large or not self.limits.keeps_batches

    def _is_fluky(self, failure: Result, now: float) -> bool:
        lately = now < self._fluke_at + _LONG * self.limits.retry.max_delay
        return lately and kind_of(failure) == self._fluke_kind

    def _passed(self, request: Request, now: float, *, whole: bool) -> None:
        attempt, self._passed_at = request.attempt, now
        full = len(attempt.events) >= self.limits.max_events
        self._spacing.narrow(full=full)
        fluke = whole and attempt.failures > 0
        if not full and (fluke or self._breaker.is_pausing):
            self._spacing.widen(attempt.failed_at if fluke else now, now)
        self._breaker.close()
        if not whole:
            return
        trial.pay_out(request.stakes)
        self._batch.passed(len(attempt.events), now - request.began)
        if attempt.failure and fluke:
            self._fluke_kind, self._fluke_at = kind_of(attempt.failure), now
            self._forgive(2 * attempt.failures)

    def _forgive(self, most_failures: int) -> None:
        """Events that have met the same failure are new again. The narrowest search goes on."""
        if self.limits.keeps_batches:
            return
        self._parts.sort(key=lambda part: len(part.events))
        for attempt in [*self._parts[_PARTS_KEPT:], *self._alone]:
            alike = attempt.failure and kind_of(attempt.failure) == self._fluke_kind
            if alike and attempt.failures <= most_failures and not attempt.points:
                self._queue_of(attempt).remove(attempt)
                self._new.insert(0, Attempt(attempt.events))

    def _failed(
        self, attempt: Attempt, result: Result, request: Request, now: float, decision: Decision
    ) -> None:
        before, was = attempt.failure, (attempt.alone, attempt.is_suspect)
        same = before is not None and kind_of(before) == kind_of(result)
        others_passed = self._passed_at > attempt.failed_at
        if result.sign is FailureKind.TIMEOUT:
            self._batch.timed_out(len(attempt.events), now, probe=request.is_probe)
        if attempt.is_suspect and not same and not others_passed:  # It has met an outage.
            attempt.failures += 1
            attempt.due = now + min(self.pause_of(attempt), self.limits.retry.max_delay)
            decision.trouble = result
            self._alone.append(attempt)
            return
        attempt.failure, attempt.failed_at = result, request.began
        attempt.failures = attempt.failures + 1 if same else 1
        attempt.others_passed = others_passed or (same and attempt.others_passed)
        # An outage must not take a backlog apart, one probe after another.
        crowded = request.is_probe and not attempt.alone and len(self._alone) >= _MOST_ALONE_IN_AN_OUTAGE
        attempt.alone = len(attempt.events) == 1 and self._may_divide(result) and not crowded
        tried = request.in_trial and trial.can_be_tried(attempt)
        attempt.points = attempt.points + tried if attempt.alone else 0
        attempt.due = now + self.pause_of(attempt)
        decision.make_way |= was != (attempt.alone, attempt.is_suspect)
        if not attempt.others_passed and not is_refusal(result):
            decision.trouble = result
        if not attempt.alone:
            self._parts += [attempt] if request.is_probe else self._divide(attempt, result, same, now)
        elif attempt.points >= trial.POINTS_TO_PROVE and tried:
            decision.dead.append((attempt.events[0], result))
        elif not others_passed and self._has_nothing_to_compare(attempt, result, now):
            decision.unproven = attempt
        else:
            self._alone.append(attempt)

    def _divide(self, attempt: Attempt, result: Result, same: bool, now: float) -> list[Attempt]:
        """A failure that may be a fluke must come twice."""
        events, timed_out = attempt.events, result.sign is FailureKind.TIMEOUT
        doubtful = (
            result.sign is FailureKind.BUSY or self._is_fluky(result, now) or not (same or is_refusal(result))
        )
        if not self._may_divide(result) or (attempt.failures == 1 and doubtful and not timed_out):
            return [attempt]
        size = math.ceil(len(events) / (TIMEOUT_PARTS if timed_out else 2))
        attempt = replace(attempt, due=attempt.due if result.sign is FailureKind.BUSY else now)
        events = sorted(events, key=lambda one: one.event.type)  # Events that fail tend to be of one type.
        return [attempt.part(events[start : start + size]) for start in range(0, len(events), size)]

    def _has_nothing_to_compare(self, attempt: Attempt, result: Result, now: float) -> bool:
        return (
            is_refusal(result)
            and attempt.failures >= _FAILURES_WITHOUT_PROOF
            and now > self._passed_at + self.limits.retry.max_delay
            and not self._is_fluky(result, now)
            and not (self._new or self._parts)
            and (attempt.is_suspect or len(self._alone) + len(self._in_flight) < UNPROVEN_QUOTA)
        )


def _size(attempt: Attempt) -> int:
    """Each record takes one more byte, for what separates it from the next."""
    return sum(len(one.record.data) + 1 for one in attempt.events)


def _by_result(
    events: list[EncodedEvent], answer: Result | list[Result]
) -> list[tuple[list[EncodedEvent], list[Result]]]:
    """The events that fared alike, with one result for each or one for all."""
    if isinstance(answer, Result):
        return [(events, [answer])]
    groups: dict[object, tuple[list[EncodedEvent], list[Result]]] = {}
    for event, result in zip(events, answer, strict=True):
        group = groups.setdefault((result.outcome, result.sign, result.reason), ([], []))
        group[0].append(event)
        group[1].append(result)
    return list(groups.values())
