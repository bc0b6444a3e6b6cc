"""Builds a process's roles from the configuration, supervises them, and stops them in order."""

import asyncio
import os
import signal
import socket
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from msgspec.structs import replace

from relay import logs, runtime
from relay.admin.server import AdminServer
from relay.config import Config
from relay.config.load import Loaded, Needs
from relay.config.values import HostPort
from relay.delivery import Engines
from relay.heartbeat import Heartbeat
from relay.ingress import Ingress
from relay.listening import ListenError, listen
from relay.logs import log
from relay.reload import Reloader
from relay.routing.router import Router
from relay.store import Store, embedded
from relay.store.intake import Intake
from relay.store.spool import Spool
from relay.store.upkeep import Upkeep
from relay.tasks import Crew, nap

_INGRESS_DELAY_SECONDS = 5.0
"""An ingress of its own stands behind a proxy, which needs a moment to see that it is not ready."""


@dataclass(frozen=True)
class Roles:
    ingress: bool
    worker: bool

    @property
    def names(self) -> list[str]:
        return ["ingress"] * self.ingress + ["worker"] * self.worker

    @property
    def needs(self) -> Needs:
        needs = Needs.ADMIN | (Needs.INGRESS if self.ingress else Needs.NOTHING)
        return needs | (Needs.DESTINATIONS if self.worker else Needs.NOTHING)


Ready = Callable[[HostPort | None, HostPort | None], None]
"""Gets the addresses of the ingress and of the admin server, as bound."""


class App:
    def __init__(self, loaded: Loaded, roles: Roles, listen_on: HostPort, admin_on: HostPort) -> None:
        """Claim the data and the ports. Raises EmbeddedError, ListenError or OSError."""
        config = self._config = loaded.config
        self._roles, self._listen_on, self._admin_on = roles, listen_on, admin_on
        self._server = embedded.EmbeddedServer(config.data_dir) if config.redis.embedded else None
        self._sockets = listen(listen_on, "listen") if roles.ingress else []
        self._admin_sockets = self._listen_for_admin()
        self._store = Store(config, embedded.socket_path(config.data_dir) if self._server else None)
        self._spool = Spool(config, ingress=roles.ingress, worker=roles.worker)
        self._intake = Intake(self._store, self._spool)
        self._ingress = Ingress(config, self._intake) if roles.ingress else None
        self._router = Router(self._store, self._spool) if roles.worker else None
        self._engines = Engines(self._store, self._spool.name)
        self._admin = AdminServer(self._store, self._spool, self._intake)
        self._reloader = Reloader(loaded, roles.needs, self._apply)
        refused = self._ingress.refused if self._ingress else Counter[str]()
        self._heartbeat = Heartbeat(
            self._store, self._spool, roles.names, self._engines.health, lambda: self._reloader.error, refused
        )
        self._stop = asyncio.Event()
        self._services, self._drainer = Crew(), Crew()

    async def run(self, ready: Ready) -> None:
        """Serve until SIGTERM or SIGINT."""
        loop = asyncio.get_running_loop()
        loop.add_signal_handler(signal.SIGTERM, self._stop.set)
        loop.add_signal_handler(signal.SIGINT, self._interrupt)
        loop.add_signal_handler(signal.SIGHUP, self._reloader.asked.set)
        try:
            await self._start()
            runtime.tune()
            ready(_bound(self._listen_on, self._sockets), _bound(self._admin_on, self._admin_sockets))
            await self._stop.wait()
            log.info("stopping")
            await self._finish_work()
        finally:
            await self._close()
        log.info("stopped", spooled=sum(lane.count for lane in self._spool.summary().values()))

    def _listen_for_admin(self) -> list[socket.socket]:
        try:
            return listen(self._admin_on, "admin.listen")
        except ListenError as error:
            if self._roles.ingress and self._roles.worker:
                raise
            # Several single-role processes on one host may share a file. Events matter more than metrics.
            log.warning("admin_unavailable", cause=f"{error}, or pass --admin-listen")
            return []

    async def _start(self) -> None:
        start = self._services.start
        if self._server:
            await self._server.start()
            start("embedded server", partial(self._server.watch, self._services.stop))
        upkeep = Upkeep(self._store)
        await upkeep.prepare()
        start("upkeep", partial(upkeep.run, self._services.stop))
        start("heartbeat", partial(self._heartbeat.run, self._services.stop))
        start("reload", partial(self._reloader.run, self._stop))
        self._drainer.start("spool adoption", partial(self._intake.adopt, self._drainer.stop))
        self._drainer.start("spool drain", partial(self._intake.drain, self._drainer.stop))
        if self._router:
            self._router.shift.start()
            self._engines.configure(self._config)
        if self._ingress:
            await self._ingress.serve(self._sockets)
            start("connections", partial(self._ingress.close_silent_connections, self._services.stop))
        await self._admin.serve(self._admin_sockets)

    def _apply(self, config: Config, renew: set[str]) -> None:
        if self._stop.is_set():
            return
        config = replace(config, redis=self._config.redis, data_dir=self._config.data_dir)
        if self._ingress:
            self._ingress.configure(config)
        if self._router:
            self._engines.configure(config, renew)
            self._router.configure(config)
        self._store.configure(config)
        self._admin.configure(config)
        self._config = self._spool.config = config
        logs.configure(config.log.level, config.log.format)

    def _interrupt(self) -> None:
        if self._stop.is_set():
            os._exit(1)  # A second Ctrl-C. This is as safe as a crash, which is safe.
        self._stop.set()

    async def _finish_work(self) -> None:
        settings = self._config.shutdown
        if self._ingress:
            self._ingress.draining = True
            default = 0 if self._roles.worker else _INGRESS_DELAY_SECONDS
            await nap(asyncio.Event(), default if settings.delay is None else settings.delay)
        deadline = time.monotonic() + settings.timeout

        def left() -> float:
            return max(deadline - time.monotonic(), 0)

        if self._ingress:
            await self._ingress.close(left())
        if self._router:
            await asyncio.gather(self._router.shift.close(left()), self._engines.close(left()))
        await self._drainer.close(min(left(), 2))
        # This disk may never be mounted again, unless it holds the embedded server's data too.
        if not self._server and not await self._intake.flush(left()):
            advice = "start a relay on this data_dir again, or run `relay drain` on it"
            log.warning("spool_not_empty", folder=str(self._spool.folder), advice=advice)

    async def _close(self) -> None:
        self._stop.set()
        self._reloader.asked.set()
        await self._admin.close()
        await self._services.close(1)
        await self._heartbeat.sign_off()
        await self._spool.close()
        await self._store.close()
        if self._server:
            await self._server.close()


def _bound(address: HostPort, sockets: list[socket.socket]) -> HostPort | None:
    return HostPort(address.host, sockets[0].getsockname()[1]) if sockets else None
