"""The HTTP server on `admin.listen`: health and metrics for anyone, the console and the API for the token."""

import contextlib
import hmac
import socket
from functools import partial
from importlib.resources import files
from pathlib import PurePath

from aiohttp import web
from aiohttp.typedefs import Handler
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest

from relay import metrics
from relay.admin.api import Api, reply
from relay.admin.gauges import Gauges
from relay.admin.sampler import Sampler
from relay.config import Config
from relay.delivery.work_cycle import AddLookUps
from relay.embedded import server as embedded
from relay.errors import BadRequestError, ConflictError
from relay.ingress import descriptors
from relay.ingress.acceptor import Acceptor
from relay.ingress.connection_table import attending
from relay.logs import Throttle, log
from relay.secrets import scrub
from relay.spool import Spool
from relay.spool.intake import Intake
from relay.store import Store, StoreError
from relay.tasks import Supervisor

_SCRAPE_SECONDS = 1.0
_OPEN_PATHS = ("/healthz", "/metrics")
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
        "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"
    ),
    "Cache-Control": "no-store",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}


class AdminServer:
    def __init__(
        self,
        store: Store,
        spool: Spool,
        intake: Intake,
        *,
        ingress: bool = True,
        enrich: AddLookUps | None = None,
    ) -> None:
        self._store, self._spool, self._intake, self._ingress = store, spool, intake, ingress
        self._settings = store.config.admin
        self._sampler = Sampler(store)
        self._tasks = Supervisor()
        self._acceptor = Acceptor("admin", descriptors.for_admin)
        self._throttle = Throttle()
        self._under_way: dict[int, tuple[web.Request, str | None]] = {}
        # The console's files hold no data. Its page asks for the token, and sends it with each API call.
        self._files = {
            f"/{file.name}".removesuffix("index.html"): file
            for file in files(__package__).joinpath("console").iterdir()
            if PurePath(file.name).suffix in _TYPES
        }
        app = web.Application(middlewares=[self._attend, self._guard])
        app.on_response_prepare.append(_add_headers)
        app.add_routes([web.get("/healthz", self._health), web.get("/metrics", self._metrics)])
        app.add_routes([web.get("/api/access", self._tell_access, allow_head=False)])
        app.add_routes([web.get(path, self._file) for path in self._files])
        app.add_routes(Api(store, self._sampler, spool.name, enrich).routes())
        # A search that nobody waits for must end, and every change is safe to interrupt.
        self._runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.5, handler_cancellation=True)

    def configure(self, config: Config) -> None:
        """Take a reloaded configuration. A tail has no end, so a revoked token's requests are cut off."""
        self._settings = config.admin
        for request, access in self._under_way.values():
            if access and request.transport and self._access(request) not in (access, "write"):
                request.transport.abort()

    async def serve(self, sockets: list[socket.socket]) -> None:
        await self._runner.setup()
        assert self._runner.server is not None
        self._acceptor.open(sockets, self._runner.server)
        if sockets:
            self._tasks.start("admin connections", partial(self._acceptor.sweep, self._tasks.stop))
            self._tasks.start("status sampler", partial(self._sampler.run, self._tasks.stop))

    async def close(self) -> None:
        self._acceptor.close()
        await self._runner.cleanup()
        self._sampler.wake()
        await self._tasks.close(0.2)

    def _access(self, request: web.Request) -> str | None:
        """What the request's token allows, if it has one of ours."""
        tokens = {"write": self._settings.token, "read": self._settings.read_token}
        return next((access for access, token in tokens.items() if token and _presents(request, token)), None)

    def _refuse(self, request: web.Request, status: int, cause: str) -> web.Response:
        if requests := self._throttle.due(status):
            log.warning("admin_request_refused", peer=request.remote, requests=requests, status=status)
        return _error(status, cause)

    @web.middleware
    async def _attend(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        access = self._access(request)
        self._under_way[id(request)] = request, access
        try:
            with attending(request, authenticated=bool(access)):
                return await handler(request)
        finally:
            del self._under_way[id(request)]

    @web.middleware
    async def _guard(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        if request.path not in _OPEN_PATHS:
            if not self._settings.has_token:
                return _error(404, "the console and the API are off: set admin.token")
            access = self._access(request)
            if request.path not in self._files and not access:
                response = self._refuse(request, 401, "send the admin token as `Authorization: Bearer TOKEN`")
                response.headers["WWW-Authenticate"] = "Bearer"
                return response
            if access == "read" and request.method not in ("GET", "HEAD"):
                return self._refuse(request, 403, "this token can only read: a change needs admin.token")
        try:
            response_or_stream = await handler(request)
        except BadRequestError as error:
            return _error(400, str(error))
        except ConflictError as error:
            return _error(409, str(error))
        except StoreError as error:
            spooled = sum(lane.bytes for lane in self._spool.summary().values())
            own = {
                "spool_bytes": spooled,
                "accepting": self._intake.trouble is None if self._ingress else None,
            }
            return reply({"error": scrub(str(error)), **own, **self._server_trouble()}, 503)
        except web.HTTPClientError as error:
            return _error(error.status, error.reason.lower())
        if request.method == "POST":
            log.info("admin_action", path=request.path, peer=request.remote)
        return response_or_stream

    async def _tell_access(self, request: web.Request) -> web.Response:
        return reply({"access": self._access(request)})

    async def _health(self, request: web.Request) -> web.Response:
        """Always 200: a liveness probe must not end a relay that is spooling."""
        trouble = self._server_trouble()
        if trouble and not self._access(request):  # The cause names paths, and quotes the server.
            trouble = {"problem": "The embedded server is down.", "advice": "Run `relay status`."}
        return reply({"status": "failing" if trouble else "ok", **trouble})

    def _server_trouble(self) -> dict[str, str]:
        config = self._store.config
        notice = embedded.why_down(config.data_dir) if config.redis.embedded else None
        return {"problem": notice.text, "advice": notice.advice} if notice else {}

    async def _metrics(self, _: web.Request) -> web.Response:
        status = None
        with contextlib.suppress(StoreError):
            status = await self._sampler.fresh(_SCRAPE_SECONDS)
        body = generate_latest(metrics.REGISTRY) + generate_latest(Gauges(self._spool, status))
        return web.Response(body=body, headers={"Content-Type": CONTENT_TYPE_PLAIN_0_0_4})

    async def _file(self, request: web.Request) -> web.Response:
        file = self._files[request.path]
        kind = _TYPES[PurePath(file.name).suffix]
        return web.Response(body=file.read_bytes(), content_type=kind, charset="utf-8")


def _presents(request: web.Request, token: str) -> bool:
    scheme, _, given = request.headers.get("Authorization", "").partition(" ")
    same = hmac.compare_digest(given.strip().encode(errors="surrogateescape"), token.encode())
    return same and scheme.lower() == "bearer"


def _error(status: int, cause: str) -> web.Response:
    return reply({"error": scrub(cause).encode(errors="replace").decode()}, status)


async def _add_headers(_: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)
