"""Detections in a worker: its router's hits go to Redis, and while it has the turn it counts everyone's."""

import asyncio
import contextlib
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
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
from relay.store.detections import LATEST, VERSION, FindingView
from relay.store.queues import own_events
from relay.tasks import Supervisor, wait_or_timeout

_LOOK_SECONDS = 1.0
_ROUND_HITS = 5000
"""From each shard."""

_decode_hits = msgspec.msgpack.Decoder(list[Hit]).decode


class _Counts:
    """The hash of the counts, as this process has last read or written it."""

    def __init__(self, stored: dict[str, bytes]) -> None:
        parts: dict[str, dict[str, bytes]] = defaultdict(dict)
        for field, value in stored.items():
            key, _, rest = field.partition(" ")
            parts[key][rest] = value
        self.versions = [f"{VERSION} {rest}" for rest in parts.pop(VERSION)]
        self.latest = parts.pop(LATEST, {})
        self.windows = {key: Window(groups) for key, groups in parts.items()}

    def __len__(self) -> int:
        return sum(len(one.groups) for one in self.windows.values()) + len(self.latest) + len(self.versions)

    def drop_all_but(self, wanted: dict[str, Detection]) -> Iterator[str]:
        """Yields the fields to delete."""
        for name in self.latest.keys() - map(name_in, wanted):
            del self.latest[name]
            yield f"{LATEST} {name}"
        for key in self.windows.keys() - wanted.keys():
            yield from (f"{key} {group_id}" for group_id in self.windows.pop(key).groups)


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
        more = False
        while not await wait_or_timeout(self._tasks.stop, 0 if more else _LOOK_SECONDS):
            more = False
            # Without detections, it only clears up after the last.
            if self._matcher.detections or self._applied is not self._matcher:
                with contextlib.suppress(StoreError):
                    if await detections.lead(self._store, self._process):
                        more = await self._count_some()
                    else:
                        self._counts, self._applied = None, self._matcher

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
            name, window = detection.name, counts.windows.setdefault(key, Window({}))
            detections.count_loss(move, name, "uncounted", unreadable)
            if key not in by_key:
                continue
            room = detections.room(store.budget.total) // len(matcher.detections)
            try:
                incidents = await asyncio.to_thread(window.count, detection, by_key[key], room)
                findings = [(finding_of(detection, one), one.hit.source) for one in incidents]
            except Exception as error:  # These hits would fail again, and stop every detection.
                log.error("detections_failed", detection=name, cause=describe(error), effect="it starts anew")
                detections.count_loss(move, name, "uncounted", len(by_key[key]))
                window.clear()
                findings = []
            if findings:
                await self._send(move, detection, findings)
                latest = detections.with_findings(counts.latest.get(name), [one for one, _ in findings])
                fields[f"{LATEST} {name}"] = counts.latest[name] = latest
            fields |= {f"{key} {group_id}": window.groups.get(group_id) for group_id in window.changed}
            detections.count_loss(move, name, "forgotten", window.forgotten)
            window.changed, window.forgotten = set(), 0
        counts.versions = [detections.write(move, counts.versions, fields)]
        if committed := await move.commit(admit=True):
            self._counts = counts
        return committed

    async def _send(
        self, move: Transaction, detection: Detection, findings: list[tuple[FindingView, str]]
    ) -> None:
        """Each comes with its source."""
        store, name, wanted = self._store, detection.name, dict.fromkeys(detection.to)
        to = tuple([one for one in wanted if await detections.takes_findings(store, one)])
        events = [(event_of(detection, *one, now_ms()), RoutingDecision((name,), to)) for one in findings]
        own_events.queue(move, events, keep_history=store.config.queue.history > 0)
        move.count(Stat.FINDINGS.of(name), len(findings))
        detections.count_loss(move, name, "unsent", len(findings) if len(to) < len(wanted) else 0)
