"""Detections in a worker: its router's hits go to Redis, and while it has the turn it counts everyone's."""

import asyncio
import contextlib
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from functools import partial

import msgspec

from relay.config import Config
from relay.config.detections import Detection
from relay.detections.findings import event_of, finding_of
from relay.detections.hits import Hit, Matcher, name_in
from relay.detections.window import Window
from relay.events import Event
from relay.events.times import now_ms
from relay.logs import Throttle, describe, log
from relay.store import Stat, Store, StoreError, Transaction, detections
from relay.store.core import keys, packs
from relay.store.core.packs import Entry, RoutingDecision
from relay.store.detections import LATEST, VERSION
from relay.store.queues import own_events
from relay.tasks import Supervisor, wait_or_timeout

_LOOK_SECONDS = 1.0
_TURN_SECONDS = 9.0
_ROUND_HITS = 5000
"""From each shard."""
_LATEST_FINDINGS = 5

_decode_hits = msgspec.msgpack.Decoder(list[Hit]).decode


class _Counts:
    """The hash of the counts, as this process has last read or written it."""

    def __init__(self, stored: dict[str, bytes]) -> None:
        parts: dict[str, dict[str, bytes]] = defaultdict(dict)
        for field, value in stored.items():
            key, _, rest = field.partition(" ")
            parts[key][rest] = value
        self.versions = [f"{VERSION} {rest}" for rest in parts.pop(VERSION)]
        self.with_findings = set(parts.pop(LATEST, ()))
        self.windows = {key: Window(groups) for key, groups in parts.items()}

    def __len__(self) -> int:
        groups = sum(len(window.groups) for window in self.windows.values())
        return groups + len(self.with_findings) + len(self.versions)

    def drop_all_but(self, wanted: dict[str, Detection]) -> list[str]:
        """Returns the fields to delete."""
        removed = self.with_findings.difference(map(name_in, wanted))
        self.with_findings -= removed
        fields = [f"{LATEST} {name}" for name in removed]
        for key in self.windows.keys() - wanted.keys():
            fields += [f"{key} {group_id}" for group_id in self.windows.pop(key).groups]
        return fields


class Detector:
    def __init__(self, store: Store, process: str) -> None:
        self._store, self._process = store, process
        self._matcher = Matcher(())
        self._applied: Matcher | None = None
        """The detections after whose removal or change nothing is left for this process to delete."""
        self._counts: _Counts | None = None
        self._throttle = Throttle()
        self._tasks = Supervisor()
        self._tasks.start("detections", self._run)

    def configure(self, config: Config) -> None:
        self._matcher = Matcher(config.detections)

    async def close(self) -> None:
        await self._tasks.close(2)

    async def watch(self, shard: int, events: Sequence[Event]) -> Callable[[Transaction], None]:
        """What a router's step must write for its events. It never waits for room. Raises StoreError."""
        matcher, hits, lost = self._matcher, [], Counter[str]()
        try:
            hits = await packs.work_on(sum([len(e.line) for e in events]), partial(matcher.hits, events))
            entries = [
                packs.pack_items(hits[start : start + packs.PACK_EVENTS], now_ms())
                for start in range(0, len(hits), packs.PACK_EVENTS)
            ]
        except Exception as error:
            hits, entries, lost = [], [], Counter(dict.fromkeys(matcher.detections, len(events)))
            if self._throttle.due():
                log.error("detections_failed", cause=describe(error), effect="events are not counted")
        matched = Counter([hit.key for hit in hits])
        if hits and not await detections.takes_hits(self._store, shard):
            entries, lost = [], matched

        def write(move: Transaction) -> None:
            move.add(keys.HITS, entries)
            for key, amount in matched.items():
                move.count(Stat.DETECTION_MATCHED.of(name_in(key)), amount)
            for key, amount in lost.items():
                detections.count_loss(move, name_in(key), "uncounted", amount)

        return write

    async def _run(self) -> None:
        store, renew_at, leads = self._store, 0.0, False
        try:
            while True:
                more = False
                with contextlib.suppress(StoreError):
                    # Without detections, it only clears up after the last.
                    if self._matcher.detections or self._applied is not self._matcher:
                        if time.monotonic() > renew_at:
                            seconds = min(store.config.queue.lease, _TURN_SECONDS)
                            leads = await detections.lead(store, self._process, seconds)
                            renew_at = time.monotonic() + seconds / 3
                        if leads:
                            more = await self._count_some()
                        else:
                            self._counts, self._applied = None, self._matcher
                if await wait_or_timeout(self._tasks.stop, 0 if more else _LOOK_SECONDS):
                    return
        finally:
            if leads:
                with contextlib.suppress(StoreError, TimeoutError):
                    async with asyncio.timeout(0.5):
                        await detections.lead(store, self._process, 0)

    async def _count_some(self) -> bool:
        """Return whether more hits wait."""
        store, matcher = self._store, self._matcher
        taken = {shard: await self._oldest(shard) for shard in store.shards}
        by_key: dict[str, list[Hit]] = defaultdict(list)
        unreadable = 0
        for entry in [entry for entries in taken.values() for entry in entries]:
            try:
                for hit in _decode_hits(packs.decompress(entry.pack)):
                    by_key[hit.key].append(hit)
            except (packs.PackError, ValueError):
                unreadable += entry.count
        has_work = any(taken.values()) or self._applied is not matcher
        if has_work and not await self._commit(matcher, by_key, unreadable):
            return False
        for shard, entries in taken.items():
            if entries:
                move = store.move(shard)
                move.remove(keys.HITS, entries)
                await move.commit()
        more = any(sum(entry.count for entry in entries) >= _ROUND_HITS for entries in taken.values())
        self._applied = None if more and not matcher.detections else matcher
        return more

    async def _oldest(self, shard: int) -> list[Entry]:
        """A shard that is away does not hold up the others."""
        entries: list[Entry] = []
        hits = 0
        with contextlib.suppress(StoreError):
            async for page in self._store.scan(shard, keys.HITS):
                for entry in page:
                    entries.append(entry)
                    if (hits := hits + entry.count) >= _ROUND_HITS:
                        return entries
        return entries

    async def _commit(self, matcher: Matcher, by_key: dict[str, list[Hit]], unreadable: int) -> bool:
        """False if someone else has written the counts. Unless it succeeds, they are read anew."""
        store, counts, self._counts = self._store, self._counts, None
        # A restore adds fields, and takes no version away.
        if counts is None or len(counts) != await detections.field_count(store):
            counts = _Counts(await detections.read_all(store))
        move = store.move(detections.SHARD)
        fields: dict[str, bytes | None] = dict.fromkeys(counts.drop_all_but(matcher.detections))
        for key, detection in matcher.detections.items():
            detections.count_loss(move, detection.name, "uncounted", unreadable)
            if key in by_key:
                room = detections.room(store.budget.total) // len(matcher.detections)
                window = counts.windows.setdefault(key, Window({}))
                if latest := await self._count(move, detection, window, by_key[key], room):
                    fields[f"{LATEST} {detection.name}"] = latest
                    counts.with_findings.add(detection.name)
                fields |= {f"{key} {group_id}": window.groups.get(group_id) for group_id in window.changed}
                detections.count_loss(move, detection.name, "forgotten", window.forgotten)
                window.changed, window.forgotten = set(), 0
        counts.versions = [detections.write(move, counts.versions, fields)]
        if committed := await move.commit(admit=True):
            self._counts = counts
        return committed

    async def _count(
        self, move: Transaction, detection: Detection, window: Window, hits: list[Hit], room: int
    ) -> bytes | None:
        """Add the findings to `move`. If there are any, return the detection's latest."""
        store, name = self._store, detection.name
        try:
            incidents = await asyncio.to_thread(window.count, detection, hits, room)
        except Exception as error:  # These hits would fail again, and stop every detection.
            log.error("detections_failed", detection=name, cause=describe(error), effect="it starts anew")
            detections.count_loss(move, name, "uncounted", len(hits))
            window.clear()
            return None
        if not incidents:
            return None
        to = tuple(
            [one for one in dict.fromkeys(detection.to) if await detections.takes_findings(store, one)]
        )
        findings = [finding_of(detection, incident) for incident in incidents]
        events = [
            (event_of(detection, finding, incident.hit.source, now_ms()), RoutingDecision((name,), to))
            for finding, incident in zip(findings, incidents, strict=True)
        ]
        own_events.queue(move, events, keep_history=store.config.queue.history > 0)
        move.count(Stat.FINDINGS.of(name), len(findings))
        detections.count_loss(move, name, "unsent", len(findings) if set(detection.to) - set(to) else 0)
        findings.sort(key=lambda finding: finding.last_at, reverse=True)
        [earlier] = await detections.latest(store, [name])
        return msgspec.json.encode((findings + earlier)[:_LATEST_FINDINGS])
