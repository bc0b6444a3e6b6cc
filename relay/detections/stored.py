"""Runs detections over stored events, without Redis."""

import contextlib
import sqlite3
from collections import defaultdict
from collections.abc import AsyncIterable, AsyncIterator, Sequence

import msgspec

from relay.config import Config
from relay.detections.findings import event_of, finding_of
from relay.detections.hits import Hit, Matcher
from relay.detections.window import Window
from relay.events import Event
from relay.store import detections
from relay.store.detections import FindingView

_ROUND_HITS = 5000

_encode, _decode = msgspec.msgpack.encode, msgspec.msgpack.Decoder(Hit).decode


class Recount:
    def __init__(self, config: Config) -> None:
        self._matcher = Matcher(config.detections)
        self._room = detections.room(config.queue.max_memory) // len(config.detections)
        self.windows = {key: Window({}) for key in self._matcher.detections}
        self.events = self.found = 0

    async def findings(
        self, stored: AsyncIterable[Sequence[Event]]
    ) -> AsyncIterator[tuple[FindingView, Event]]:
        """Oldest first. Files come in any order, so the hits are sorted in a temporary one.

        Raises sqlite3.Error if there is no room for that.
        """
        with contextlib.closing(sqlite3.connect("")) as database:
            database.execute("CREATE TABLE hits (at_ms, hit)")
            async for events in stored:
                self.events += len(events)
                new = [(hit.occurrence.at_ms, _encode(hit)) for hit in self._matcher.hits(events)]
                database.executemany("INSERT INTO hits VALUES (?, ?)", new)
            ordered = database.execute("SELECT hit FROM hits ORDER BY at_ms, rowid")
            while rows := ordered.fetchmany(_ROUND_HITS):
                for found in self._count([_decode(hit) for (hit,) in rows]):
                    self.found += 1
                    yield found

    def _count(self, hits: list[Hit]) -> list[tuple[FindingView, Event]]:
        by_key = defaultdict(list)
        for hit in hits:
            by_key[hit.key].append(hit)
        found = []
        for key, own in by_key.items():
            detection, window = self._matcher.detections[key], self.windows[key]
            for incident in window.count(detection, own, self._room):
                finding = finding_of(detection, incident)
                found.append((finding, event_of(detection, finding, incident.hit.source, 0)))
            window.changed.clear()
        return sorted(found, key=lambda pair: pair[0].last_at)
