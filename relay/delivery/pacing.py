"""How soon a request may go, how large it may be, and how long to wait for it. No I/O and no clock."""

import math
import random
from collections import deque

from relay.config import Retry

_FAILURES_TO_OPEN = 8
_PROBES_AT_ONCE = 2
"""In a search, many failures in a row are chance. A probe that follows at once usually shows that."""
_LONGEST_RETRY_AFTER_SECONDS = 3600
TIMEOUT_PARTS = 8
"""A timeout costs far more than a request, so what has timed out is cut much smaller than in halves."""
_WARY_TIMEOUTS = 10
_PATIENCE = 16
"""How many times longer than the slowest recent pass a request may take while events hang."""


def backoff(retry: Retry, failures: int, most: float) -> float:
    """Seconds to wait after this many failures in a row: doubling, capped, with jitter."""
    delay = retry.initial_delay * 2.0 ** min(failures - 1, 30)
    return min(delay, most) * random.uniform(0.5, 1)


class CircuitBreaker:
    """Opens after some failures in a row. One probe then goes at a time, ever more rarely, until a pass."""

    def __init__(self, retry: Retry) -> None:
        self._retry = retry
        self.close()

    @property
    def is_open(self) -> bool:
        return self.failures >= _FAILURES_TO_OPEN

    @property
    def is_pausing(self) -> bool:
        return self.probes >= _PROBES_AT_ONCE

    def close(self) -> None:
        self.failures = self.probes = 0
        self.not_before = -math.inf

    def failed(self, now: float, *, probe: bool) -> None:
        self.failures += 1
        self.probes += probe and self.is_open
        if probe and self.is_pausing:
            pauses = self.probes - _PROBES_AT_ONCE + 1
            self.not_before = now + backoff(self._retry, pauses, self._retry.max_delay / 2)


class Spacing:
    """Requests start one gap apart, normally none. Under a limit on requests, a gap lets batches grow."""

    def __init__(self, retry: Retry) -> None:
        self._retry = retry
        self.gap, self.not_before = 0.0, -math.inf
        self._widened_at = -math.inf

    def hold(self, seconds: float, now: float) -> None:
        self.not_before = max(self.not_before, now + min(seconds, _LONGEST_RETRY_AFTER_SECONDS))

    def widen(self, failed_at: float, now: float) -> None:
        """A failure from before the last widening says nothing of today's gap."""
        if failed_at >= self._widened_at:
            self.gap = min(max(2 * self.gap, self._retry.initial_delay / 4), self._retry.max_delay / 8)
            self._widened_at = now

    def narrow(self, *, full: bool) -> None:
        """A full batch cannot grow, so it gains little from the gap."""
        self.gap *= 0.5 if full else 0.93
        if self.gap < self._retry.initial_delay / 32:
            self.gap = 0.0


class BatchLimit:
    """Batches shrink after a timeout, and grow again while they pass with time to spare."""

    def __init__(self, most_events: int, timeout: float) -> None:
        self._most, self._timeout = most_events, timeout
        self.events = most_events
        self._passes: deque[tuple[int, float]] = deque(maxlen=16)
        self._timed_out_at = -math.inf

    def passed(self, events: int, seconds: float) -> None:
        self._passes.append((events, seconds))
        if events >= self.events and seconds < self._timeout * 3 / 4:
            factor = 2 if seconds < self._timeout / 4 else 1.125
            self.events = min(math.ceil(self.events * factor), self._most)

    def shrink(self, events: int) -> None:
        self.events = min(self.events, max(events // TIMEOUT_PARTS, 1))

    def timed_out(self, events: int, now: float, *, probe: bool) -> None:
        self._timed_out_at = now
        if events > max(self.events / 2, 1) and not probe:
            self.shrink(events)

    def patience(self, events: int, now: float) -> float | None:
        """Seconds after which to give up early, or a few events that hang would fill every slot."""
        if now > self._timed_out_at + _WARY_TIMEOUTS * self._timeout or not self._passes:
            return None
        largest, slowest = map(max, zip(*self._passes, strict=True))
        seconds = max(_PATIENCE * slowest * max(events / largest, 1), self._timeout / 60, 0.25)
        return seconds if seconds < self._timeout else None
