"""The HTTP server that GitLab talks to."""

import asyncio
import socket
import ssl
import time
from collections import Counter

from aiohttp import web

from relay import metrics
from relay.config import Config
from relay.events.jsontext import well_formed
from relay.events.times import now_ms
from relay.ingress import replies
from relay.ingress.bodies import BodyReader, RefusalError
from relay.ingress.commit import Committer
from relay.ingress.connections import Server
from relay.ingress.tokens import Tokens
from relay.logs import Throttle, log
from relay.store.intake import Intake
from relay.store.packs import Body
from relay.tasks import nap

TOKEN_HEADER = "X-Gitlab-Event-Streaming-Token"
TYPE_HEADER = "X-Gitlab-Audit-Event-Type"
REFUSALS = (
    "unauthorized",
    "not_found",
    "too_large",
    "empty",
    "bad_gzip",
    "incomplete",
    "slow",
    "busy",
    "no_room",
)
_PATHS = ("/logs", "/logs/")
_MAX_HEADER_BYTES = 8190
_MAX_HEADERS = 100
_BACKLOG = 4096
_RETRY_AFTER_SECONDS = "5"
_LAST_CALL_SECONDS = 0.25


class Ingress:
    def __init__(self, config: Config, intake: Intake) -> None:
        self._intake = intake
        self._committer = Committer(intake)
        self._bodies = BodyReader(config.limits)
        self._tls = config.tls.context() if config.tls else None
        self._current_tls = self._tls
        self._throttle = Throttle()
        self._listeners: list[asyncio.Server] = []
        self._handling = 0
        self.draining = False
        """Once set, /readyz says no and connections are not kept, but events are still accepted."""
        self.refused: Counter[str] = Counter()
        """By reason, since the heartbeat last emptied it."""
        self._server = Server(
            self._handle,
            access_log=None,
            auto_decompress=False,
            keepalive_timeout=config.limits.idle_timeout,
            lingering_time=2,
            max_line_size=_MAX_HEADER_BYTES,
            max_field_size=_MAX_HEADER_BYTES,
            max_headers=_MAX_HEADERS,
        )
        self._silent: dict[web.RequestHandler, float] = {}
        if self._tls:
            self._tls.sni_callback = self._use_current_certificate
        for reason in REFUSALS:
            metrics.REQUESTS_REFUSED.labels(reason)
        self.configure(config)

    def configure(self, config: Config) -> None:
        self._tokens = Tokens(config.sources)
        self._bodies.limits = config.limits
        if self._tls and config.tls:
            self._current_tls = config.tls.context()
        for source in config.sources:
            metrics.REQUESTS_ACCEPTED.labels(source)

    async def serve(self, sockets: list[socket.socket]) -> None:
        loop = asyncio.get_running_loop()
        handshake = self._bodies.limits.read_timeout if self._tls else None
        for listening in sockets:
            self._listeners.append(
                await loop.create_server(
                    self._server,
                    sock=listening,
                    ssl=self._tls,
                    ssl_handshake_timeout=handshake,
                    backlog=_BACKLOG,
                )
            )

    async def close_silent_connections(self, stop: asyncio.Event) -> None:
        """A new connection gets `read_timeout` for its first headers, not the long `idle_timeout`."""
        while not await nap(stop, min(self._bodies.limits.read_timeout / 4, 2)):
            now = time.monotonic()
            self._silent = {c: self._silent.get(c, now) for c in self._server.fresh()}
            for connection, since in self._silent.items():
                if now - since >= self._bodies.limits.read_timeout:
                    connection.force_close()

    async def close(self, seconds: float) -> None:
        """Stop listening, and finish the requests of the connections that are open."""
        self.draining = True
        for listener in self._listeners:
            listener.close()
        started = time.monotonic()
        while self._server.connections and (waited := time.monotonic() - started) < seconds:
            # A connection that was just accepted has a request on its way.
            fresh = self._server.fresh()
            if not self._handling and waited > (_LAST_CALL_SECONDS * 8 if fresh else _LAST_CALL_SECONDS):
                break
            await asyncio.sleep(0.02)
        self._server.pre_shutdown()
        await self._server.shutdown(0.5)

    def _use_current_certificate(self, connection: ssl.SSLObject | ssl.SSLSocket, *_: object) -> None:
        if self._current_tls:
            connection.context = self._current_tls

    async def _handle(self, request: web.BaseRequest) -> web.StreamResponse:
        self._handling += 1
        try:
            if request.method != "POST" or request.rel_url.raw_path not in _PATHS:
                return self._other(request)
            headers = request.headers
            token = headers.get(TOKEN_HEADER)
            source = self._tokens.source_of(token) if token else None
            if source is None:
                cause = (
                    f"unknown token in {TOKEN_HEADER}" if token else f"the {TOKEN_HEADER} header is missing"
                )
                raise RefusalError(401, "unauthorized", cause)
            data = await self._bodies.read(request)
            try:
                header_type = well_formed(headers.get(TYPE_HEADER, "").strip())
                failure = await self._committer.submit(Body(source, header_type, now_ms(), data))
            finally:
                self._bodies.release(data)
            if failure is not None:
                raise RefusalError(503, "no_room", failure)
            return replies.accepted(request, close=self.draining)
        except RefusalError as refusal:
            return self._refuse(request, refusal)
        finally:
            self._handling -= 1

    def _other(self, request: web.BaseRequest) -> web.Response:
        path, reading = request.rel_url.raw_path, request.method in ("GET", "HEAD")
        if reading and path == "/readyz" and (cause := "stopping" if self.draining else self._intake.trouble):
            return replies.as_json(503, {"error": cause}, close=self.draining)
        if reading and path in ("/healthz", "/readyz"):
            return replies.as_json(200, {"status": "ok"}, close=self.draining)
        status = 405 if path in _PATHS else 404
        raise RefusalError(status, "not_found", "events go to POST /logs")

    def _refuse(self, request: web.BaseRequest, refusal: RefusalError) -> web.Response:
        """GitLab does not read the reply, so the log and the counters are the only sign of a lost event."""
        if refusal.reason != "not_found" or TOKEN_HEADER in request.headers:
            self.refused[refusal.reason] += 1
            metrics.REQUESTS_REFUSED.labels(refusal.reason).inc()
            if requests := self._throttle.due(refusal.reason):
                fields = {"status": refusal.status, "cause": str(refusal), "peer": request.remote}
                log.warning("request_refused", **fields, requests=requests)
        close = self.draining or not request.content.is_eof()
        response = replies.as_json(refusal.status, {"error": str(refusal)}, close=close)
        if refusal.status == 503:
            response.headers["Retry-After"] = _RETRY_AFTER_SECONDS
        elif refusal.status == 405:
            response.headers["Allow"] = "POST"
        return response
