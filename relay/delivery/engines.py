"""Keeps one engine running for each configured destination."""

import asyncio
import secrets
from collections.abc import Callable, Collection

from relay import destinations
from relay.config import Config
from relay.delivery.engine import Engine
from relay.delivery.work_cycle import AddLookUps
from relay.logs import log
from relay.store import Store
from relay.store.core import packs
from relay.store.core.processes import Health
from relay.tasks import ByteSemaphore

_LONGEST_SEND_SECONDS = 3600
"""A send ends by itself. This is for one that does not, such as a write to a pipe that nobody reads."""
_HANDOVER_SECONDS = 2.0
_SILENT_ADVICE = "check that it runs and is not overloaded; its events are kept until it answers"


class Engines:
    def __init__(self, store: Store, process: str, enrich: AddLookUps | None = None) -> None:
        self._store, self._process, self._enrich = store, process, enrich
        self._engines: dict[str, Engine] = {}
        self._leaving: dict[Engine, asyncio.Task[None]] = {}
        self._starting: dict[str, asyncio.Task[None]] = {}
        self._memory = ByteSemaphore(packs.HEAVY_AT_ONCE_BYTES)

    def configure(self, config: Config, renew: Collection[str] = ()) -> None:
        """Replace the engines whose settings changed, and those in `renew`. An error changes nothing."""
        self.prepare(config, renew)()

    def prepare(self, config: Config, renew: Collection[str] = ()) -> Callable[[], None]:
        """Build what `configure` needs, which may raise. The result applies it, and cannot fail."""
        current = {name: engine.destination.settings for name, engine in self._engines.items()}
        fresh = {
            name: Engine(
                self._store, self._process, destinations.build(name, settings), self._memory, self._enrich
            )
            for name, settings in config.destinations.items()
            if name in renew or current.get(name) != settings
        }

        def apply() -> None:
            for name in {*fresh, *(current.keys() - config.destinations.keys())}:
                if name in self._engines:
                    self._starting.pop(name).cancel()
                    old = self._engines.pop(name)
                    self._leaving[old] = asyncio.create_task(self._retire(old))
                if name in fresh:
                    self._engines[name] = fresh[name]
                    self._starting[name] = asyncio.create_task(self._start(fresh[name]))

        return apply

    def health(self) -> dict[str, Health]:
        return {name: _health(engine) for name, engine in self._engines.items()}

    async def close(self, seconds: float) -> None:
        for task in self._starting.values():
            task.cancel()
        await asyncio.gather(*(engine.close(seconds) for engine in (*self._engines.values(), *self._leaving)))

    async def _start(self, engine: Engine) -> None:
        """An engine lets go of all that its consumer holds, so one that overlaps another needs its own."""
        name = engine.destination.name
        earlier = {task for old, task in self._leaving.items() if old.destination.name == name}
        if earlier:
            _, earlier = await asyncio.wait(earlier, timeout=_HANDOVER_SECONDS)
        engine.start(f"{self._process}+{secrets.token_hex(3)}" if earlier else None)

    async def _retire(self, engine: Engine) -> None:
        """Its sends finish, however long they take."""
        try:
            await engine.close(_LONGEST_SEND_SECONDS)
        except Exception:
            log.exception("destination_close_failed")
        finally:
            del self._leaving[engine]


def _health(engine: Engine) -> Health:
    """A request that hangs has not failed yet. With suspects, the cause may be one of them."""
    health, timer = engine.health(), engine.destination.reply_timer
    if health.state == "healthy" and not health.suspects and (since_ms := timer.late_since_ms()):
        return Health("retrying", f"no reply for over {timer.usual_seconds:.0f}s", _SILENT_ADVICE, since_ms)
    return health
