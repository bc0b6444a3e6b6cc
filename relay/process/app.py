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

from relay import logs
from relay.admin.server import AdminServer
from relay.backup import restore_cleanup
from relay.config import Config
from relay.config.load import Loaded, Needs
from relay.config.values import HostPort
from relay.delivery import Engines
from relay.embedded import server as embedded
from relay.ingress import Ingress, descriptors
from relay.logs import log
from relay.process import runtime
from relay.process.capabilities import Capabilities
from relay.process.heartbeat import Heartbeat
from relay.process.reload import Reloader
from relay.process.sockets import ListenError, handed_over, listen
from relay.routing.router import Router
from relay.spool import Spool
from relay.spool.intake import Intake
from relay.store import Store
from relay.store.queues.maintenance import Maintenance
from relay.tasks import Supervisor, wait_or_timeout

_INGRESS_DELAY_SECONDS = 5.0
"""An ingress of its own stands behind a proxy, which needs a moment to see that it is not ready."""
_LAST_STEP_SECONDS = 3.0
"""What the last requests and the last flush each get, even if a destination has used up shutdown.timeout."""


@dataclass(frozen=True)
class ProcessRoles:
    ingress: bool
    worker: bool

    @property
    def names(self) -> list[str]:
        return (["ingress"] if self.ingress else []) + (["worker"] if self.worker else [])

    @property
    def needs(self) -> Needs:
        needs = Needs.ADMIN | (Needs.INGRESS if self.ingress else Needs.NOTHING)
        return needs | (Needs.DESTINATIONS | Needs.GITLAB if self.worker else Needs.NOTHING)


Ready = Callable[[HostPort | None, HostPort | None], None]
"""Gets the addresses of the ingress and of the admin server, as bound."""


class App:
    def __init__(self, loaded: Loaded, roles: ProcessRoles, listen_on: HostPort, admin_on: HostPort) -> None:
        """Claim the data and the ports. Raises EmbeddedError, ListenError or OSError."""
        config = self._config = loaded.config
        self._roles, self._listen_on, self._admin_on = roles, listen_on, admin_on
        handed, handed_admin = handed_over()
        self._handed_over = bool(handed)
        runtime.raise_descriptor_limit()
        self._server = embedded.EmbeddedServer(config.data_dir) if config.redis.embedded else None
        if self._server:
            self._server.configure(config)
        self._sockets = self._listen_for_events(handed)
        self._admin_sockets = handed_admin or self._listen_for_admin()
        self._store = Store(config, embedded.socket_path(config.data_dir) if self._server else None)
        self._spool = Spool(config, ingress=roles.ingress, worker=roles.worker)
        self._intake = Intake(self._store, self._spool)
        self._ingress = Ingress(config, self._intake, self._most_connections) if roles.ingress else None
        self._router = Router(self._store, self._spool) if roles.worker else None
        self._capabilities = Capabilities(self._store, self._spool.name)
        enrich = self._capabilities.enrich
        self._engines = Engines(self._store, self._spool.name, enrich)
        self._admin = AdminServer(
            self._store, self._spool, self._intake, ingress=roles.ingress, enrich=enrich
        )
        self._reloader = Reloader(loaded, roles.needs, self._apply)
        refused = self._ingress.refused if self._ingress else Counter[str]()
        self._heartbeat = Heartbeat(
            self._store, self._spool, roles.names, self._engines.health, lambda: self._reloader.error, refused
        )
        self._stop = asyncio.Event()
        self._services, self._drainer, self._ports = Supervisor(), Supervisor(), Supervisor()
        self._maintenance = Maintenance(self._store)
        self._deadline = 0.0

    async def run(self, ready: Ready) -> None:
        """Serve until SIGTERM or SIGINT."""
        loop = asyncio.get_running_loop()
        loop.add_signal_handler(signal.SIGTERM, self._stop.set)
        loop.add_signal_handler(signal.SIGINT, self._interrupt)
        loop.add_signal_handler(signal.SIGHUP, self._reloader.asked.set)
        self._reloader.report()
        try:
            await self._open_ports()
            await asyncio.gather(self._start_server(), self._reloader.keep_outline())
            if not self._stop.is_set():
                self._start_work()
                runtime.tune()
                ready(_bound(self._listen_on, self._sockets), _bound(self._admin_on, self._admin_sockets))
            await self._stop.wait()
            log.info("stopping")
            await self._finish_work()
        finally:
            await self._close()
        log.info("stopped", spooled=sum(lane.count for lane in self._spool.summary().values()))

    def _listen_for_events(self, handed: list[socket.socket]) -> list[socket.socket]:
        if not self._roles.ingress:
            if handed:
                raise ListenError("a worker takes no events: name its socket `admin`, or pass it none")
            return []
        if not handed:
            return listen(self._listen_on, "listen")
        addresses = [HostPort(*one.getsockname()[:2]) for one in handed]
        log.info("sockets_handed_over", addresses=", ".join(map(str, addresses)))
        if self._listen_on.port not in [address.port for address in addresses]:
            log.warning("listen_ignored", listen=str(self._listen_on), effect="the socket's address is used")
        self._listen_on = addresses[0]
        return handed

    def _listen_for_admin(self) -> list[socket.socket]:
        try:
            return listen(self._admin_on, "admin.listen")
        except ListenError as error:
            if self._roles.ingress and self._roles.worker:
                raise
            # Several single-role processes on one host may share a file. Events matter more than metrics.
            log.warning("admin_unavailable", cause=f"{error}, or pass --admin-listen")
            return []

    async def _open_ports(self) -> None:
        """From here on events are accepted, into the spool until Redis answers."""
        if not self._server:
            await self._maintenance.prepare()
        self._drainer.start("spool adoption", partial(self._intake.adopt, self._drainer.stop))
        if self._ingress:
            await self._ingress.serve(self._sockets)
            self._ports.start(
                "connections", partial(self._ingress.close_silent_connections, self._ports.stop)
            )
        await self._admin.serve(self._admin_sockets)

    def _most_connections(self) -> int:
        return descriptors.for_ingress(self._config, len(self._store.shards), worker=self._roles.worker)

    async def _start_server(self) -> None:
        """Return once the embedded server has been tried, or at once on a signal to stop."""
        if self._server:
            tried = asyncio.Event()
            self._services.start("embedded server", partial(self._keep_server, self._server, tried))
            while not await wait_or_timeout(tried, 0.1) and not self._stop.is_set():
                pass
            if not self._stop.is_set():
                await self._maintenance.prepare()

    async def _keep_server(self, server: embedded.EmbeddedServer, tried: asyncio.Event) -> None:
        """A server that cannot start is no reason to turn GitLab away."""
        try:
            await server.start()
        finally:
            tried.set()
        await server.watch(self._services.stop)

    def _start_work(self) -> None:
        start = self._services.start
        start("upkeep", partial(self._maintenance.run, self._services.stop))
        start("heartbeat", partial(self._heartbeat.run, self._services.stop))
        start("reload", partial(self._reloader.run, self._stop))
        self._drainer.start("spool drain", partial(self._intake.drain, self._drainer.stop))
        if self._server:
            start("restores", partial(restore_cleanup.keep_settling, self._store, self._services.stop))
        if self._router:
            self._capabilities.configure(self._config, self._router)
            self._router.consumers.start()
            self._engines.configure(self._config)

    def _apply(self, config: Config, renew: set[str]) -> None:
        """All that can fail comes before the first change."""
        # A login that comes with another server's address is not for the server in use.
        redis = config.redis if config.redis.fixed == self._config.redis.fixed else self._config.redis
        changes = [self._store.link.prepare(redis)] if redis is config.redis else []
        config = replace(config, redis=redis, data_dir=self._config.data_dir)
        if self._ingress:
            changes.append(self._ingress.prepare(config))
        if self._router:
            changes.append(self._engines.prepare(config, renew))
            self._router.configure(config)  # The last step that can fail, and then it changes nothing.
        for change in changes:
            change()
        if self._server:
            self._server.configure(config)
        self._store.configure(config)
        self._admin.configure(config)
        self._config = self._spool.config = config
        if self._router:
            self._capabilities.configure(config, self._router)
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
            await wait_or_timeout(asyncio.Event(), default if settings.delay is None else settings.delay)
        self._deadline = time.monotonic() + settings.timeout
        await self._capabilities.stop_queueing()
        if self._router:
            await asyncio.gather(
                self._router.consumers.close(self._left()), self._engines.close(self._left())
            )
        await self._capabilities.close()
        await self._drainer.close(min(self._left(), 2))
        # This disk may never be mounted again, unless it holds the embedded server's data too.
        if not self._server:
            await self._intake.flush(self._left())
            await self._close_ingress()
            if not await self._intake.flush(max(self._left(), _LAST_STEP_SECONDS)):
                advice = "start a relay on this data_dir again, or run `relay drain` on it"
                log.warning("spool_not_empty", folder=str(self._spool.folder), advice=advice)

    def _left(self) -> float:
        return max(self._deadline - time.monotonic(), 0)

    async def _close_ingress(self) -> None:
        ingress, self._ingress = self._ingress, None
        if ingress and self._handed_over:
            # Once it stops accepting, GitLab waits for the next process, and for 8 s at most.
            await ingress.finish_uploads(self._left())
            await ingress.close(_LAST_STEP_SECONDS, handed_over=True)
        elif ingress:
            await ingress.close(max(self._left(), _LAST_STEP_SECONDS))

    async def _close(self) -> None:
        self._stop.set()
        self._reloader.asked.set()
        try:
            await self._services.close(1)
            await self._heartbeat.sign_off()
            await self._intake.leave_redis()
            await self._admin.close()
            if self._server:
                await self._server.close()
        finally:
            await self._close_ingress()
            await self._ports.close(1)
            await self._spool.close()
            await self._store.close()


def _bound(address: HostPort, sockets: list[socket.socket]) -> HostPort | None:
    return HostPort(address.host, sockets[0].getsockname()[1]) if sockets else None
