"""Explains the files that no digest lists.

Every object is announced before it is written. So one that no digest knows is either newer than the
last digest, or not the relay's. Only a file's own time tells which, and that proves nothing.
"""

import re
from collections.abc import Callable

from relay.events.times import now_ms, rfc3339
from relay.seal import layout
from relay.seal.storage import Item
from relay.seal.verify.period import Period
from relay.seal.verify.report import Unsealed
from relay.store.seals import Head

_COARSE_MS = 2000
"""A store rounds its times."""
CLOCKS_DIFFER_MS = 900_000
"""S3 refuses a client whose clock is further off."""
_ON_THE_WAY_MS = 3_600_000
_MAY_HOLD_EVENTS = re.compile(r"\.(nd)?json|\.gz$|^\d{4}/(.*/)?[^./][^/]*$", re.IGNORECASE)


class Unlisted:
    def __init__(
        self, last: Head, older: Head | None, modified_ms: Callable[[int], int | None], period: Period
    ) -> None:
        """`last` is the newest digest that lists all that was written before it.

        In a fresh copy of a live archive its file's time still looks right. That of `older` does not.
        """
        self._last, self._period = last, period
        lags_ms = [(modified_ms(one.number) or one.time_ms) - one.time_ms for one in (last, older or last)]
        self._times_kept = max(lags_ms) < CLOCKS_DIFFER_MS
        """False for a copy whose files all bear the time of copying."""
        self._newer_from_ms = last.time_ms - _COARSE_MS + max(min(lags_ms[0], 0), -CLOCKS_DIFFER_MS)

    def matters(self, item: Item) -> bool:
        """A name that the relay does not give belongs to no time, so no period leaves it out."""
        if (first_ms := layout.first_event_ms(item.name)) is None:
            return True
        if not self._times_kept:
            return self._period.holds(item.name, first_ms)
        return self._period.holds(item.name, max(item.modified_ms, min(first_ms, self._last.time_ms)))

    def is_backdated(self, item: Item) -> bool:
        """Whether it is filed among events that were sealed long ago. Its file's time cannot change that."""
        return (layout.first_event_ms(item.name) or 0) < self._last.time_ms - _ON_THE_WAY_MS

    def explain(self, item: Item) -> tuple[Unsealed, str]:
        first_ms = layout.first_event_ms(item.name)
        if first_ms is None:
            if _MAY_HOLD_EVENTS.search(item.name):
                return "unexplained", "is in no digest, and is not named like the relay's files"
            return "other_file", "is no part of the archive"
        if not self._times_kept:
            if not self.is_backdated(item):
                return "newer", "is newer than the last digest, going by its name"
            lost = "The files have lost their times, as in a plain copy, so it may just be late"
            return "unexplained", f"is in no digest, although its events are older than the last one. {lost}"
        if item.modified_ms > now_ms() + CLOCKS_DIFFER_MS:
            return "unexplained", "is in no digest, and its time lies in the future"
        if item.modified_ms >= self._newer_from_ms:
            return "newer", "is newer than the last digest"
        written = rfc3339(max(item.modified_ms, 0))
        return "unexplained", f"is in no digest, although it dates from {written}, before the last one"
