"""The HTTP server that GitLab talks to. Each connection starts on the fast path, and aiohttp has the rest."""

import asyncio
import socket
import time
from collections.abc import Callable
from functools import partial

from aiohttp import web

from relay import metrics
from relay.config import Config
from relay.ingress import descriptors, replies, request_checks
from relay.ingress.acceptor import Acceptor
from relay.ingress.bodies import RefusalError, no_room
from relay.ingress.connection_table import connection_of
from relay.ingress.connections import Server
from relay.ingress.fast_path import FastPath
from relay.ingress.request_checks import MAX_HEADER_BYTES, MAX_HEADERS, PATHS, TOKEN_HEADER, TYPE_HEADER
from relay.ingress.tokens import Tokens
from relay.spool.intake import Intake

__all__ = ["REFUSALS", "TOKEN_HEADER", "TYPE_HEADER", "Ingress"]

REFUSALS = (
    "unauthorized",
    "not_found",
    "too_large",
    "headers",
    "empty",
    "bad_gzip",
    "incomplete",
    "slow",
    "busy",
    "no_room",
)
_LAST_CALL_SECONDS = 0.25
_LAST_ANSWER_SECONDS = 0.5
_FIRST_HEADERS_SECONDS = 2.0


class Ingress:
    def __init__(self, config: Config, intake: Intake, most: Callable[[], int] | None = None) -> None:
        """`most` gives the cap on connections."""
        self._intake = intake
        self._tls = config.tls is not None
        self.acceptor = Acceptor("ingress", most or partial(descriptors.for_ingress, config, 1, worker=True))
        self._checks = request_checks.RequestChecks(config, intake, self.acceptor.connections)
        self.refused = self._checks.refused
        """By reason, since the heartbeat last emptied it."""
        self._server = Server(
            self._handle,
            access_log=None,
            auto_decompress=False,
            keepalive_timeout=self._checks.idle_seconds,
            tcp_keepalive=False,
            lingering_time=2,
            max_line_size=MAX_HEADER_BYTES,
            max_field_size=MAX_HEADER_BYTES,
            max_headers=MAX_HEADERS,
        )
        oversized = f"the request has over {MAX_HEADERS} headers, or one of over {MAX_HEADER_BYTES:,} bytes"
        self._server.on_oversized_headers = lambda request: self._checks.count(
            RefusalError(400, "headers", oversized), request.remote
        )
        for reason in REFUSALS:
            metrics.REQUESTS_REFUSED.labels(reason)
        self.configure(config)

    @property
    def draining(self) -> bool:
        """Once set, /readyz says no and connections are not kept, but events are still accepted."""
        return self._checks.draining

    @draining.setter
    def draining(self, value: bool) -> None:
        self._checks.draining = value

    def configure(self, config: Config) -> None:
        self.prepare(config)()

    def prepare(self, config: Config) -> Callable[[], None]:
        """Do all that can fail. The result applies `config`, and cannot."""
        tokens = Tokens(config.sources)
        tls = config.tls.context() if self._tls and config.tls else self.acceptor.tls

        def apply() -> None:
            self._checks.tokens, self._checks.bodies.limits = tokens, config.limits
            self.acceptor.tls, self.acceptor.read_timeout = tls, config.limits.read_timeout
            for source in config.sources:
                metrics.REQUESTS_ACCEPTED.labels(source)

        return apply

    async def serve(self, sockets: list[socket.socket]) -> None:
        self.acceptor.open(sockets, partial(FastPath, self._checks, self._server))

    async def close_silent_connections(self, stop: asyncio.Event) -> None:
        """A new connection gets `read_timeout` for its first headers, not the long `idle_timeout`."""
        await self.acceptor.sweep(stop)

    async def finish_uploads(self, seconds: float) -> None:
        """Wait for the bodies that are arriving now, and go on accepting meanwhile."""
        deadline = time.monotonic() + seconds
        while self._checks.awaited and time.monotonic() < deadline:
            await asyncio.sleep(0.02)
        await asyncio.sleep(0.02)  # What the fast path has just handed over becomes an upload.
        uploads = set(self._checks.bodies.uploads)
        while uploads & self._checks.bodies.uploads and time.monotonic() < deadline:
            await asyncio.sleep(0.02)

    async def close(self, seconds: float, *, handed_over: bool = False) -> None:
        """Stop listening, and finish the requests of the connections that are open.

        If the sockets were `handed_over`, what waits in their queues is left to the next process.
        """
        self.draining = True
        deadline = time.monotonic() + seconds
        if not handed_over:
            await self.acceptor.empty_the_queue(min(seconds / 2, _FIRST_HEADERS_SECONDS))
        self.acceptor.close()
        closed, connections = time.monotonic(), self.acceptor.connections
        while (self._checks.handling or len(connections)) and (now := time.monotonic()) < deadline:
            # A connection that was just accepted has a request on its way.
            expected = any(now - one.since < _FIRST_HEADERS_SECONDS for one in connections.unheard())
            if not self._checks.handling and not expected and now - closed > _LAST_CALL_SECONDS:
                break
            await asyncio.sleep(0.02)
        self._server.pre_shutdown()
        await self._server.shutdown(_LAST_ANSWER_SECONDS)
        deadline = time.monotonic() + _LAST_ANSWER_SECONDS
        while self._checks.handling and time.monotonic() < deadline:
            await asyncio.sleep(0.02)
        for connection in connections.unheard():
            connection.drop()
        for connection in list(connections.authenticated):
            if connection.transport:
                connection.transport.close()

    async def _handle(self, request: web.BaseRequest) -> web.StreamResponse:
        self._checks.handling += 1
        connection = connection_of(request)
        try:
            if request.method != "POST" or request.rel_url.raw_path not in PATHS:
                return self._other(request)
            headers = request.headers
            token = headers.get(TOKEN_HEADER)
            source = self._checks.tokens.source_of(token) if token else None
            if source is None:
                cause = (
                    f"unknown token in {TOKEN_HEADER}" if token else f"the {TOKEN_HEADER} header is missing"
                )
                raise RefusalError(401, "unauthorized", cause)
            if connection:
                connection.authenticate()
            data = await self._checks.bodies.read(request)
            try:
                if connection:
                    connection.working = True
                body = request_checks.received(source, headers.get(TYPE_HEADER, ""), data)
                failure = await self._checks.committer.submit(body)
            finally:
                self._checks.bodies.release(data)
            if failure is not None:
                raise no_room(failure)
            return replies.accepted(request, close=self._checks.closes)
        except RefusalError as refusal:
            return self._refuse(request, refusal)
        finally:
            self._checks.handling -= 1
            if connection:
                connection.answer()

    def _other(self, request: web.BaseRequest) -> web.Response:
        path, reading = request.rel_url.raw_path, request.method in ("GET", "HEAD")
        if reading and path == "/readyz" and (cause := "stopping" if self.draining else self._intake.trouble):
            return replies.as_json(503, {"error": cause}, close=self.draining)
        if reading and path in ("/healthz", "/readyz"):
            return replies.as_json(200, {"status": "ok"}, close=self.draining)
        status = 405 if path in PATHS else 404
        raise RefusalError(status, "not_found", "events go to POST /logs")

    def _refuse(self, request: web.BaseRequest, refusal: RefusalError) -> web.Response:
        if refusal.reason != "not_found" or TOKEN_HEADER in request.headers:
            self._checks.count(refusal, request.remote)
        return replies.refused(request, refusal, close=self.draining or not request.content.is_eof())
