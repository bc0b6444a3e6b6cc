"""Runs the judge against a made-up destination in simulated time, with the default settings."""

import heapq
import itertools
import math
import random
from collections import Counter
from typing import NamedTuple

from relay.config import Retry
from relay.destinations.base import Record
from relay.destinations.outcomes import DELIVERED, FailureKind, Outcome, Result
from relay.events import Event
from relay.retired.delivery.blame import FEW, Judge
from relay.retired.delivery.pieces import Parcel, Piece
from relay.retired.delivery.timing import Sizing

TIMEOUT, SLOTS, BATCH = 30.0, 4, 1000
FAILURES = {
    "400": Result(Outcome.SPLIT, "HTTP 400"),
    "403": Result(Outcome.MISCONFIGURED, "HTTP 403"),
    "500": Result(Outcome.RETRY, "HTTP 500"),
    "reset": Result(Outcome.RETRY, "the connection to siem:443 broke: reset"),
    "hang": Result(Outcome.RETRY, "no reply within 30s", sign=FailureKind.TIMEOUT),
}
BLAMELESS = {
    "429": Result(Outcome.RETRY, "HTTP 429", sign=FailureKind.BUSY),
    "refused": Result(Outcome.RETRY, "cannot connect", sign=FailureKind.UNSEEN),
}
NAMED = Result(Outcome.REJECTED, "item status 400")


class Request(NamedTuple):
    began: float
    refs: list[int]


class Simulation:
    """`answer(refs, now)` gives a result, a list of them, or one of these with the seconds that it takes."""

    def __init__(self, answer, seed=0, batch=BATCH):
        random.seed(seed)
        self.answer, self.now, self._batch = answer, 0.0, batch
        self.judge = Judge(Retry(), Sizing(batch, TIMEOUT, SLOTS))
        self.waiting, self.requests = [], []
        self.delivered, self.dead, self.copies = {}, {}, Counter()
        """The first two give the time for each ref."""
        self.healthy, self.added = True, 0
        self._flying, self._order, self._presumed = [], itertools.count(), 0

    def add(self, count, kind=lambda ref: "sign_in"):
        refs, self.added = range(self.added, self.added + count), self.added + count
        events = [Event(ref, "gitlab", kind(ref), 0, b"{}") for ref in refs]
        parcels = [Parcel(event, Record(event, b"")) for event in events]
        if self.judge.wait_for_new(self.now):  # They gather in the outbox.
            parcels = [p for piece in self.waiting if not piece.failure for p in piece.parcels] + parcels
            self.waiting = [piece for piece in self.waiting if piece.failure]
        fresh = [Piece(parcels[n : n + self._batch]) for n in range(0, len(parcels), self._batch)]
        # As in the engine, untried events do not queue behind suspects.
        self.waiting = sorted(self.waiting + fresh, key=lambda piece: piece.is_suspect)
        return refs

    @property
    def unsettled(self):
        pieces = [*self.waiting, *(flight[2] for flight in self._flying)]
        return [parcel.event.ref for piece in pieces for parcel in piece.parcels]

    def run(self, seconds):
        end = self.now + seconds
        while self.now < end:
            while len(self._flying) < SLOTS and (piece := self.judge.take(self.waiting, self.now)):
                self._send(piece)
            wait = self.judge.wait(self.waiting, self.now) if len(self._flying) < SLOTS else math.inf
            landing = self._flying[0][0] if self._flying else math.inf
            assert not self.waiting or self._flying or wait < math.inf, "it waits for nothing"
            self.now = min(self.now + max(wait, 1e-6), landing, end)
            while self._flying and self._flying[0][0] <= self.now:
                self._hear(*heapq.heappop(self._flying)[2:])
        return self

    def _send(self, piece):
        refs = [parcel.event.ref for parcel in piece.parcels]
        self.requests.append(Request(self.now, refs))
        answer = self.answer(refs, self.now)
        answer, seconds = answer if isinstance(answer, tuple) else (answer, 0.005 + len(refs) / 50_000)
        if answer is DELIVERED:
            self.copies.update(refs)
        if answer is FAILURES["hang"] or seconds > (piece.patience or TIMEOUT):
            answer, seconds = FAILURES["hang"], piece.patience or TIMEOUT
        heapq.heappush(self._flying, (self.now + seconds, next(self._order), piece, answer, self.now))

    def _hear(self, piece, answer, began):
        ruling = self.judge.hear(piece, answer, began, self.now)
        for groups, times in ((ruling.delivered, self.delivered), (ruling.guilty, self.dead)):
            for ref in (parcel.event.ref for group in groups for parcel in group.parcels):
                assert ref not in self.delivered and ref not in self.dead
                times[ref] = self.now
        if ruling.passed:
            self.healthy, self._presumed = True, 0
        self.healthy &= ruling.trouble is None
        for suspect in ruling.presumed[: FEW - self._presumed]:
            self._presumed += 1
            ruling.again.remove(suspect)
            self.dead[suspect.parcels[0].event.ref] = self.now
        self.waiting[:0] = [each for each in ruling.again if not each.is_suspect]
        self.waiting += [each for each in ruling.again if each.is_suspect]
