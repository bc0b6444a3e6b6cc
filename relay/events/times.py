"""Times inside the relay are milliseconds since the epoch."""

import time
from datetime import UTC, datetime, timedelta
from functools import lru_cache

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_LATEST_MS = 9_000_000_000_000  # Later times overflow the 64-bit nanoseconds of some destinations.


def now_ms() -> int:
    return time.time_ns() // 1_000_000


def parse_ms(value: object) -> int | None:
    """Read an RFC 3339 time, taking UTC where it names no zone. Anything else gives None."""
    if not isinstance(value, str):
        return None
    try:
        moment = datetime.fromisoformat(value.strip().upper().removesuffix(" UTC"))
    except ValueError:
        return None
    if moment.tzinfo is None:
        moment = moment.replace(tzinfo=UTC)
    return milliseconds if 0 <= (milliseconds := to_ms(moment)) <= _LATEST_MS else None


def to_ms(moment: datetime) -> int:
    since = moment - EPOCH  # Dividing this by a millisecond takes far longer.
    return (since.days * 86_400 + since.seconds) * 1000 + since.microseconds // 1000


def rfc3339(milliseconds: int) -> str:
    """Write a time as GitLab does: UTC, with milliseconds."""
    minute, rest = divmod(int(milliseconds), 60_000)
    digits = str(rest).zfill(5)
    return f"{_whole_minute(minute)}:{digits[:2]}.{digits[2:]}Z"


@lru_cache(maxsize=256)
def _whole_minute(minute: int) -> str:
    """Most of the work, and the same for events that come close together."""
    return (EPOCH + timedelta(0, minute * 60)).isoformat()[:16]
