"""Decides whether a small write should wait for company. It has no clock and no I/O."""

SECONDS = 0.014
ENOUGH_BYTES = 16 * 1024
"""About 25 events, among which the cost of a write no longer matters."""
_MOST_SKIPS = 255


class Linger:
    """A write costs as much CPU as ten requests, so a steady stream should share writes.

    Waiting gains nothing when requests are rare, or when the senders all wait for their replies. Either
    shows as a wait in whose second half nothing came, and each such wait doubles the pause before the next.
    """

    def __init__(self) -> None:
        self._pause = self._skips = 0

    def is_worth_it(self) -> bool:
        if self._skips:
            self._skips -= 1
            return False
        return True

    def learn(self, *, kept_coming: bool) -> None:
        self._pause = self._skips = 0 if kept_coming else min(2 * self._pause + 1, _MOST_SKIPS)
