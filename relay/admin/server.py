"""The HTTP server on `admin.listen`."""

import socket

from aiohttp import web
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest

from relay import metrics
from relay.config import Config
from relay.store import Store
from relay.store.intake import Intake
from relay.store.spool import Spool


class AdminServer:
    def __init__(self, store: Store, spool: Spool, intake: Intake) -> None:
        app = web.Application()
        app.add_routes([web.get("/healthz", self._health), web.get("/metrics", self._metrics)])
        self._runner = web.AppRunner(app, access_log=None, shutdown_timeout=1)

    def configure(self, config: Config) -> None:
        """Take a reloaded configuration."""

    async def serve(self, sockets: list[socket.socket]) -> None:
        await self._runner.setup()
        for listening in sockets:
            await web.SockSite(self._runner, listening).start()

    async def close(self) -> None:
        await self._runner.cleanup()

    async def _health(self, _: web.Request) -> web.Response:
        return web.json_response({"status": "ok"})

    async def _metrics(self, _: web.Request) -> web.Response:
        body = generate_latest(metrics.REGISTRY)
        return web.Response(body=body, headers={"Content-Type": CONTENT_TYPE_PLAIN_0_0_4})
