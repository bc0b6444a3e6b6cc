"""Runs the product's policy in simulated time, with the default settings.

`WorkingSet`, all below it, and the stored form of the evidence are the product's. What stands in for Redis,
the engine's loops and the network is here.
"""

import heapq
import itertools
import math
import random
from collections import Counter, deque
from typing import NamedTuple

from relay.config import Retry
from relay.delivery import retry_state
from relay.delivery.attempts import Attempt, EncodedEvent
from relay.delivery.fault_isolation import UNPROVEN_QUOTA, Request, SendLimits
from relay.delivery.working_set import WorkingSet
from relay.destinations.base import Record
from relay.destinations.outcomes import DELIVERED, FailureKind, Outcome, Result
from relay.events import Event
from relay.store.core.packs import cut

TIMEOUT = 30.0
DEFAULTS = SendLimits(Retry(), max_events=1000, max_bytes=1_000_000, timeout=TIMEOUT, concurrency=4)
FAILURES = {
    "400": Result(Outcome.SPLIT, "HTTP 400"),
    "413": Result(Outcome.SPLIT, "HTTP 413"),
    "403": Result(Outcome.MISCONFIGURED, "HTTP 403"),
    "500": Result(Outcome.RETRY, "HTTP 500"),
    "503": Result(Outcome.RETRY, "HTTP 503"),
    "reset": Result(Outcome.RETRY, "the connection broke: reset"),
    "hang": Result(Outcome.RETRY, "no reply within 30s", sign=FailureKind.TIMEOUT),
    "429": Result(Outcome.RETRY, "HTTP 429", sign=FailureKind.BUSY),
    "retry-after": Result(Outcome.RETRY, "HTTP 429", retry_after=2, sign=FailureKind.BUSY),
    "refused": Result(Outcome.RETRY, "cannot connect", sign=FailureKind.UNSEEN),
    "named": Result(Outcome.REJECTED, "item status 400"),
    "partly": Result(Outcome.REJECTED, "it rejected some", sign=FailureKind.PARTLY_KEPT),
}
_MAX_WAIT, _IDLE_SECONDS = 0.1, 20.0


class Entry(NamedTuple):
    events: list
    doubts: list
    queued_at: float
    size: int


class Sent(NamedTuple):
    at: float
    worker: int
    refs: list
    passed: bool


class Worker:
    def __init__(self, number, limits, now):
        self.number, self.set = number, WorkingSet(limits, now)
        self.entries, self.settled, self.side_queue = {}, {}, deque()
        self.wake_at = self.review_at = math.inf


class Simulator:
    """`answer(events, now)` gives a result or a list of them, or one of these with the seconds it takes."""

    def __init__(self, answer, seed=0, workers=1, **limits):
        random.seed(seed)
        self.answer, self.now, self.limits = answer, 0.0, DEFAULTS._replace(**limits)
        self.workers = [Worker(number, self.limits, 0) for number in range(workers)]
        self.outbox, self.requests, self.copies = deque(), [], Counter()
        self.added, self.arrived, self.delivered, self.dead = [], {}, {}, {}
        """The time for each ref: when it was queued, first kept, committed as delivered, and as dead."""
        self.unproven, self.most_held = set(), 0
        self._timers, self._order, self._quota = [], itertools.count(), UNPROVEN_QUOTA

    @property
    def healthy(self):
        return not any(worker.set.trouble(self.now) for worker in self.workers)

    @property
    def waiting(self):
        held = (e for w in self.workers for entries in (*w.entries.values(), w.side_queue) for e in entries)
        return sorted(event.ref for entry in (*self.outbox, *held) for event in entry.events)

    def at(self, moment, action, *arguments):
        heapq.heappush(self._timers, (moment, next(self._order), action, arguments))

    def add(self, count, size=500, kind=lambda ref: "sign_in"):
        refs, line = range(len(self.added), len(self.added) + count), bytes(size)
        self.added += [self.now] * count
        self._append([Event(ref, "gitlab", kind(ref), 0, line) for ref in refs], [], self.now)
        self.at(self.now + _MAX_WAIT, self._wake_all)
        return refs

    def restart(self, number=0):
        """As after a kill: what it has not committed is taken again."""
        old = self.workers[number]
        for entries in (*old.entries.values(), old.side_queue):
            self.outbox.extendleft(entries)
        self.workers[number] = Worker(number, self.limits, self.now)
        self._wake_all()

    def run(self, seconds):
        end = self.now + seconds
        while self._timers and self._timers[0][0] <= end:
            self.now, _, action, arguments = heapq.heappop(self._timers)
            action(*arguments)
        self.now = end
        return self

    def _append(self, events, doubts, queued_at):
        sizes = [len(event.line) for event in events]
        for part in cut(sizes, 1000, 1024 * 1024):
            self.outbox.append(Entry(events[part], doubts[part], queued_at, sum(sizes[part])))

    def _wake_all(self):
        for worker in random.sample(self.workers, len(self.workers)):
            self._step(worker)

    def _wake(self, worker, moment):
        if moment == worker.wake_at:
            worker.wake_at = math.inf
            self._step(worker)

    def _step(self, worker):
        if worker is not self.workers[worker.number]:
            return
        if self.now >= worker.review_at:
            worker.review_at = self._review(worker, worker.entries)
            self._commit(worker, list(worker.entries))
        self._fill(worker)
        while isinstance(request := worker.set.take(self.now), Request):
            self._send(worker, request)
            self._fill(worker)
        wake_at = min(request, worker.review_at)
        if not self.outbox:
            worker.set.on_idle(self.now)
        elif request > self.now + 1:  # The engine looks for room all the time.
            wake_at = min(wake_at, request - 0.25)
        if worker.set.trouble(self.now):
            wake_at = min(wake_at, self.now + _IDLE_SECONDS)
        if wake_at < worker.wake_at:
            assert wake_at > self.now, "it spins"
            worker.wake_at = wake_at
            self.at(wake_at, self._wake, worker, wake_at)

    def _review(self, worker, loads):
        waits = filter(None, [worker.set.review(load, self.now) for load in loads])
        return self.now + min(waits, default=math.inf) + 1e-6

    def _fill(self, worker):
        while self.outbox and worker.set.has_room(self.now, alone=False):
            new, events, size = [], 0, 0
            while self.outbox and events < max(self.limits.max_events, 100) and size < self.limits.max_bytes:
                entry = self.outbox.popleft()
                events, size = events + len(entry.events), size + entry.size
                if not entry.doubts:
                    new.append(entry)
                elif entry.doubts[0].tries:
                    worker.side_queue.append(entry)
                else:
                    self._open(worker, [entry])
            if new:
                self._open(worker, new)
        while worker.side_queue and worker.set.has_room(self.now, alone=True):
            self._open(worker, [worker.side_queue.popleft()])

    def _open(self, worker, entries):
        size, queued_at = sum(entry.size for entry in entries), min(entry.queued_at for entry in entries)
        load = worker.set.new_load(size, queued_at, self.now)
        events = [EncodedEvent(e, Record(e, e.line), load) for entry in entries for e in entry.events]
        if doubts := entries[0].doubts:
            attempts = [
                attempt
                for doubt, pairs in itertools.groupby(zip(events, doubts, strict=True), lambda pair: pair[1])
                for attempt in retry_state.from_stored([e for e, _ in pairs], doubt, self.now, self._now_ms)
            ]
        else:
            sizes = [len(one.record.data) + 1 for one in events]
            attempts = [Attempt(events[p]) for p in cut(sizes, self.limits.max_events, self.limits.max_bytes)]
        worker.entries[load], worker.settled[load] = entries, []
        worker.set.add(load, attempts)
        worker.review_at = min(worker.review_at, load.due)
        self.most_held = max(self.most_held, sum(one.size for one in worker.entries))

    @property
    def _now_ms(self):
        return int(self.now * 1000)

    def _send(self, worker, request):
        events = [one.event for one in request.attempt.events]
        answer = self.answer(events, self.now)
        answer, seconds = answer if type(answer) is tuple else (answer, 0.005 + len(events) / 50_000)
        if isinstance(answer, list):
            kept = [event.ref for event, result in zip(events, answer, strict=True) if result is DELIVERED]
        else:
            kept = [e.ref for e in events] if answer is DELIVERED or answer is FAILURES["partly"] else []
        self.copies.update(kept)
        for ref in kept:
            self.arrived.setdefault(ref, self.now)
        self.requests.append(Sent(self.now, worker.number, [event.ref for event in events], bool(kept)))
        if answer is FAILURES["hang"] or seconds > (request.patience or TIMEOUT):
            answer, seconds = FAILURES["hang"], request.patience or TIMEOUT
        self.at(self.now + seconds, self._reply, worker, request, answer)

    def _reply(self, worker, request, answer):
        if worker is not self.workers[worker.number]:
            return
        decision = worker.set.on_result(request, answer, self.now)
        if decision.delivered:
            self._quota = UNPROVEN_QUOTA
        if unproven := decision.unproven:
            if self._quota:
                self._quota -= 1
                decision.dead.append((unproven.events[0], unproven.failure))
                self.unproven.add(unproven.events[0].event.ref)
            else:
                worker.set.isolator.add([unproven])
        for events, _ in decision.delivered:
            for one in events:
                worker.settled[one.load].append((self.delivered, one.event.ref))
        for one, _ in decision.dead:
            worker.settled[one.load].append((self.dead, one.event.ref))
        worker.set.finish(request, decision, self.now)
        loads = dict.fromkeys(request.loads)
        worker.review_at = min(worker.review_at, self._review(worker, loads))
        self._commit(worker, loads)
        self._step(worker)

    def _commit(self, worker, loads):
        for load in [load for load in loads if load.is_done]:
            del worker.set.loads[load]
            entries, settled = worker.entries.pop(load), worker.settled.pop(load)
            for times, ref in settled:
                assert ref not in self.delivered and ref not in self.dead
                times[ref] = self.now
            new, failed = retry_state.to_stored(load.left, self.now, self._now_ms)
            if not settled and not (failed and load.tried):
                self.outbox.extendleft(reversed(entries))
            else:
                assert len(settled) + len(new) + len(failed) == sum(len(entry.events) for entry in entries)
                self._append(new, [], load.queued_at)
                for alone in (False, True):
                    alike = [pair for pair in failed if bool(pair[1].tries) == alone]
                    self._append([e for e, _ in alike], [d for _, d in alike], load.queued_at)
            if load.left and len(self.workers) > 1:
                self._fill(random.choice(self.workers))
                self.at(self.now, self._wake_all)
