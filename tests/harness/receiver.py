"""An HTTP receiver on a thread of its own."""

import asyncio
import inspect
import json
import threading
from dataclasses import dataclass

from aiohttp import web

from tests.harness.waiting import free_port, until


@dataclass
class Request:
    method: str
    path: str
    headers: dict
    body: bytes
    """Already unpacked, if it was gzip."""
    raw: web.BaseRequest

    @property
    def events(self):
        if self.body.startswith(b"["):
            return json.loads(self.body)
        return [json.loads(line) for line in self.body.split(b"\n") if line]


class Receiver:
    """`answer` is a status, or a function (plain or async) from a Request to a status or a response.

    `requests` holds every request, and `accepted` those that were answered with 2xx.
    """

    def __init__(self, answer=200, *, tls=None):
        self.answer, self.tls, self.port = answer, tls, free_port()
        self.requests, self.accepted = [], []
        self._runner = None
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()

    @property
    def url(self):
        return f"{'https' if self.tls else 'http'}://127.0.0.1:{self.port}"

    @property
    def events(self):
        return [event for request in list(self.accepted) for event in request.events]

    def wait_for(self, count, timeout=30):
        until(lambda: len(self.events) >= count, lambda: f"{count} events, has {len(self.events)}", timeout)
        return self.events

    def start(self):
        self._call(self._start())
        return self

    def stop(self):
        """Close the port. `start` opens it again."""
        if self._runner is not None:
            self._call(self._runner.cleanup())
            self._runner = None

    def close(self):
        self.stop()
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def _call(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result(30)

    async def _start(self):
        server = web.Server(self._handle, handler_cancellation=True, access_log=None)
        self._runner = web.ServerRunner(server, shutdown_timeout=0.1)
        await self._runner.setup()
        await web.TCPSite(self._runner, "127.0.0.1", self.port, ssl_context=self.tls).start()

    async def _handle(self, raw):
        request = Request(raw.method, raw.raw_path, raw.headers, await raw.content.read(), raw)
        self.requests.append(request)
        response = self.answer(request) if callable(self.answer) else self.answer
        if inspect.isawaitable(response):
            response = await response
        if isinstance(response, int):
            response = web.Response(status=response)
        if 200 <= response.status < 300:
            self.accepted.append(request)
        return response
