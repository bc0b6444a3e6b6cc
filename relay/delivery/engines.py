"""Keeps one engine running for each configured destination."""

import asyncio
from collections.abc import Collection

from relay import destinations
from relay.config import Config
from relay.delivery.engine import Engine
from relay.logs import log
from relay.store import Store
from relay.store.registry import Health


class Engines:
    def __init__(self, store: Store, process: str) -> None:
        self._store, self._process = store, process
        self._engines: dict[str, Engine] = {}
        self._handovers: dict[str, asyncio.Task[None]] = {}

    def configure(self, config: Config, renew: Collection[str] = ()) -> None:
        """Replace the engines whose settings changed, and those in `renew`. An error changes nothing."""
        current = {name: engine.destination.settings for name, engine in self._engines.items()}
        fresh = {
            name: Engine(self._store, self._process, destinations.build(name, settings))
            for name, settings in config.destinations.items()
            if name in renew or current.get(name) != settings
        }
        for name in (*fresh, *(current.keys() - config.destinations.keys())):
            old, new = self._engines.pop(name, None), fresh.get(name)
            if new is not None:
                self._engines[name] = new
            handover = self._hand_over(self._handovers.get(name), old, new, config.shutdown.timeout)
            self._handovers[name] = asyncio.create_task(handover)

    def health(self) -> dict[str, Health]:
        return {name: engine.pace.health for name, engine in self._engines.items()}

    async def close(self, seconds: float) -> None:
        async def close_one(name: str) -> None:
            await self._handovers[name]
            if name in self._engines:
                await self._engines[name].close(seconds)

        await asyncio.gather(*map(close_one, self._handovers))

    async def _hand_over(
        self, earlier: asyncio.Task[None] | None, old: Engine | None, new: Engine | None, seconds: float
    ) -> None:
        """The two share a consumer name, so the new one starts only when the old one has let go."""
        if earlier is not None:
            await earlier
        try:
            if old is not None:
                await old.close(seconds)
        except Exception:
            log.exception("destination_close_failed")
        if new is not None:
            new.start()
