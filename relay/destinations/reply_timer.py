"""Notices a destination that has gone silent, long before a request to it times out."""

import contextlib
import time
from collections.abc import Iterator

from relay.events.times import now_ms


class ReplyTimer:
    def __init__(self) -> None:
        self.usual_seconds = 5.0
        """A reply within this time is not late. It grows with a destination that is slow, but delivers."""
        self._waiting, self._since, self._since_ms = 0, 0.0, 0

    @contextlib.contextmanager
    def request(self) -> Iterator[None]:
        if not self._waiting:
            self._restart()
        self._waiting += 1
        try:
            yield
        finally:
            self._waiting -= 1
            self._restart()

    def delivered_in(self, seconds: float) -> None:
        self.usual_seconds = max(self.usual_seconds, 2 * seconds)

    def late_since_ms(self) -> int | None:
        """None unless requests wait, and none has ended for longer than is usual."""
        is_late = self._waiting and time.monotonic() > self._since + self.usual_seconds
        return self._since_ms + int(self.usual_seconds * 1000) if is_late else None

    def _restart(self) -> None:
        self._since, self._since_ms = time.monotonic(), now_ms()
