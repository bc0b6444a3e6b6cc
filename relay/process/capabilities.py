"""The parts of a worker that only some configurations use. Each is imported when one first does."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from relay.config import Config
from relay.config.schema import Enrich
from relay.events import Event
from relay.routing.router import Router
from relay.store import Store

if TYPE_CHECKING:
    from relay.detections.live import Detector
    from relay.enrich.enricher import Enricher
    from relay.gitlab.pollers import Pollers


class Capabilities:
    def __init__(self, store: Store, process: str) -> None:
        self._store, self._process = store, process
        self._pollers: Pollers | None = None
        self._enricher: Enricher | None = None
        self._detector: Detector | None = None

    def configure(self, config: Config, router: Router) -> None:
        if self._pollers or any(source.api for source in config.sources.values()):
            from relay.gitlab.pollers import Pollers

            self._pollers = self._pollers or Pollers(self._store, self._process)
            router.screen = self._pollers.configure(config)
        if self._enricher or any(one.enrich.active for one in config.destinations.values()):
            from relay.enrich.enricher import Enricher

            self._enricher = self._enricher or Enricher(self._store)
            self._enricher.configure(config)
            router.observe = self._enricher.notice_changes
        router.hold_back = None
        if any(one.summarize for one in config.destinations.values()):
            from relay.summarize.step import Summarizer

            router.hold_back = Summarizer(self._store, config)
        if self._detector or config.detections:
            from relay.detections.live import Detector

            self._detector = self._detector or Detector(self._store, self._process)
            self._detector.configure(config)
            router.watch = self._detector.watch if config.detections else None

    async def enrich(self, settings: Enrich, events: Sequence[Event]) -> tuple[list[Event], set[int]]:
        if self._enricher is None:
            return list(events), {event.ref for event in events}
        return await self._enricher.add(settings, events)

    async def stop_queueing(self) -> None:
        for part in (self._pollers, self._detector):
            if part:
                await part.close()

    async def close(self) -> None:
        """After the last delivery."""
        if self._enricher:
            await self._enricher.close()
