"""How soon a request may go, how large it may be, and how long to wait for it. No I/O and no clock."""

import math
import random
from collections import deque

from relay.config import Retry

_FAILURES_TO_SHUT = 4
_PROBES_AT_ONCE = 2
"""In a search, several failures in a row are chance. A probe that follows at once usually shows that."""
_SHRINK_BY = 8
_PASSES_TO_GROW = 8
_WARY_TIMEOUTS = 10
_HANGS_TO_PROVE = 3


def backoff(retry: Retry, failures: int, most: float = math.inf) -> float:
    """Seconds to wait after this many failures in a row: doubling, capped, with jitter."""
    delay = retry.initial_delay * 2.0 ** min(failures - 1, 30)
    return min(delay, retry.max_delay, max(most, retry.initial_delay)) * random.uniform(0.5, 1)


def shrunk(events: int) -> int:
    return max(events // _SHRINK_BY, 1)


class Gate:
    """Shuts after some failures in a row. It then lets one probe through at a time, ever more rarely."""

    def __init__(self, retry: Retry, longest_wait: float) -> None:
        self._retry, self._longest_wait = retry, longest_wait
        self.open()

    @property
    def shut(self) -> bool:
        return self._failures >= _FAILURES_TO_SHUT

    @property
    def backing_off(self) -> bool:
        return self.probes >= _PROBES_AT_ONCE

    def open(self) -> None:
        self._failures = self.probes = 0
        self.not_before = -math.inf

    def close(self) -> None:
        self._failures = max(self._failures, _FAILURES_TO_SHUT)

    def failed(self, now: float, *, probe: bool) -> None:
        self._failures += 1
        self.probes += probe
        if probe and self.backing_off:
            self.not_before = now + backoff(
                self._retry, self.probes - _PROBES_AT_ONCE + 1, self._longest_wait
            )


class Sizing:
    """Batches shrink after a timeout, and grow again while they pass with time to spare."""

    def __init__(self, most_events: int, timeout: float, concurrency: int) -> None:
        self._most, self._timeout, self.concurrency = most_events, timeout, concurrency
        self.limit = most_events
        self._quick_passes = self._hangs = 0
        self._recent: deque[tuple[int, float]] = deque(maxlen=32)
        """Events and seconds of the latest requests that passed."""
        self._wary_until = -math.inf

    def passed(self, events: int, seconds: float) -> None:
        self._recent.append((events, seconds))
        if seconds > self._timeout / 4:
            self._quick_passes = 0
        elif events * 2 > self.limit:
            self._quick_passes += 1
            if self._quick_passes >= _PASSES_TO_GROW:
                self.limit, self._quick_passes = min(self.limit * 2, self._most), 0

    def shrink(self, events: int) -> None:
        """A batch of so many was too large."""
        if events > 1:
            self.limit, self._quick_passes = min(self.limit, shrunk(events)), 0

    def timed_out(self, events: int, now: float, *, cut_short: bool, again: bool) -> None:
        """`again` if it was one event that has timed out alone before."""
        self.shrink(events)
        if not cut_short:
            self._hangs = (self._hangs if now < self._wary_until else 0) + again
            if events > 1:
                self._recent.clear()
        if again or not cut_short:
            self._wary_until = now + _WARY_TIMEOUTS * self._timeout

    def patience(self, events: int, now: float, last_try: bool) -> float | None:
        """After a timeout, a request that takes far longer than those that pass is taken to hang.

        Else a few events that hang would fill every slot. An event's last try gets the whole timeout,
        until some have shown that waiting changes nothing.
        """
        if now > self._wary_until or not self._recent or (last_try and self._hangs < _HANGS_TO_PROVE):
            return None
        expected = max(seconds * max(events / size, 1) for size, seconds in self._recent)
        patience = max(4 * max(self.concurrency, 2) * expected, self._timeout / 60, 0.25)
        return patience if patience < self._timeout else None
