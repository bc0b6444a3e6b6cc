"""Lets a replay from files go on where an interrupted one stopped.

It passes over events only if they are the very ones that were queued. So a file that came or went, a changed
route or a period that has moved on cannot make it miss an event.
"""

import hashlib
from collections.abc import Sequence

from relay.events import Event
from relay.store import Store
from relay.store.ledger import replays


class OtherEventsError(Exception):
    """The replay does not begin with the events that the interrupted one has queued."""


class Resume:
    def __init__(self, store: Store, command: str) -> None:
        """`command` is the same for each attempt at one replay."""
        self._store, self._id = store, hashlib.sha256(command.encode(errors="replace")).hexdigest()[:16]
        self._events, self._hashed = 0, hashlib.sha256()
        self._earlier: replays.Position | None = None
        self.passed_over = 0

    async def load(self) -> None:
        self._earlier = await replays.position(self._store, self._id)

    async def forget(self) -> None:
        self._events, self._hashed, self._earlier = 0, hashlib.sha256(), None
        await replays.forget(self._store, self._id)

    def already_queued(self, events: Sequence[Event]) -> int:
        """How many of the first of these. Raises OtherEventsError."""
        if self._earlier is None:
            return 0
        known = self._earlier.events - self._events
        position = self._count(events[:known])
        if position.events == self._earlier.events:
            if position != self._earlier:
                raise OtherEventsError
            self._earlier, self.passed_over = None, position.events
        return min(known, len(events))

    async def note_queued(self, events: Sequence[Event]) -> None:
        await replays.advance(self._store, self._id, self._count(events))

    async def finish(self) -> None:
        """Raises OtherEventsError."""
        if self._earlier:
            raise OtherEventsError
        await self.forget()

    def _count(self, events: Sequence[Event]) -> replays.Position:
        self._events += len(events)
        self._hashed.update(b"".join([b"%b %b\n" % (event.source.encode(), event.line) for event in events]))
        return replays.Position(self._events, self._hashed.hexdigest())
