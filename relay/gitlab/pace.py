"""Keeps requests within GitLab's rate limits: the known ones, and those that its replies announce."""

import asyncio
import time
from collections import deque
from collections.abc import Mapping
from email.utils import parsedate_to_datetime

INSTANCE_A_MINUTE = 180
"""GitLab's default for the instance's audit events is 200."""
GROUP_A_MINUTE = 600
"""GitLab.com allows a user 2,000 in all, and 600 for a group's list of projects."""
_LEFT_TO_OTHERS = 0.1
_UNTOLD_SECONDS = 60.0
_LONGEST_SECONDS = 3600.0


class RateLimiter:
    def __init__(self, a_minute: int, left_to_others: float = _LEFT_TO_OTHERS) -> None:
        self._left_to_others = left_to_others
        self._sent: deque[float] = deque(maxlen=a_minute)
        self._held_until = 0.0

    @property
    def held_for(self) -> float:
        """The seconds for which GitLab has asked for quiet."""
        return max(self._held_until - time.monotonic(), 0)

    async def turn(self) -> None:
        while (seconds := max(self.held_for, self._full_for())) > 0:
            await asyncio.sleep(seconds)
        self._sent.append(time.monotonic())

    def hear(self, status: int, headers: Mapping[str, str]) -> None:
        """Every header is optional, and times are by GitLab's clock."""
        now = http_time(headers.get("Date")) or time.time()
        reset = _number(headers.get("RateLimit-Reset")) or http_time(headers.get("RateLimit-ResetTime"))
        if status == 429:
            retry = headers.get("Retry-After")
            reset = http_time(retry) or reset
            seconds = _number(retry)
            if seconds is None:
                seconds = reset - now if reset else _UNTOLD_SECONDS
            self._hold(max(seconds, 1))
            return
        limit, left = (_number(headers.get(f"RateLimit-{name}")) for name in ("Limit", "Remaining"))
        if reset and left is not None and left <= (limit or 0) * self._left_to_others:
            self._hold(reset - now)

    def _hold(self, seconds: float) -> None:
        self._held_until = max(self._held_until, time.monotonic() + min(seconds, _LONGEST_SECONDS))

    def _full_for(self) -> float:
        return self._sent[0] + 60 - time.monotonic() if len(self._sent) == self._sent.maxlen else 0


def http_time(text: str | None) -> float | None:
    """Seconds since the epoch."""
    try:
        return parsedate_to_datetime(text or "").timestamp()
    except (ValueError, OverflowError):
        return None


def _number(text: str | None) -> float | None:
    return float(text) if text and text.isascii() and text.isdigit() else None
