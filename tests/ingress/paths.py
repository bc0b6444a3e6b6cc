"""An ingress inside the test's process, with or without its short way, and a client that talks in pieces."""

import asyncio
import contextlib
import re
import socket
import ssl
from functools import cache
from typing import NamedTuple

import trustme

from relay.config import Config
from relay.config.schema import Limits, Source
from relay.ingress import Ingress
from relay.spool.intake import NoRoomError
from relay.store.core import packs

TOKEN, OTHER_TOKEN = b"a-token-of-the-test", b"another+token/too"
UNWANTED = b"no room for this"
_COMPARED = (b"retry-after", b"allow")


class Keeper:
    """In place of Redis and the spool."""

    trouble = None

    def __init__(self):
        self.bodies, self.writes = [], 0
        self.open = asyncio.Event()
        self.open.set()

    async def put(self, entry, since):
        await self.open.wait()
        bodies = packs.open_bodies(entry).bodies
        if any(UNWANTED in body.data for body in bodies):
            raise NoRoomError("everything is full")
        self.writes += 1
        self.bodies += [(body.source, body.header_type, body.data) for body in bodies]


class Outcome(NamedTuple):
    replies: list
    closed_by_relay: bool
    stored: list
    refused: dict


@cache
def _tls():
    authority, server, client = (
        trustme.CA(),
        ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER),
        ssl.create_default_context(),
    )
    authority.issue_cert("127.0.0.1").configure_cert(server)
    authority.configure_trust(client)
    return server, client


async def turns(count=12):
    """On loopback, a few turns of the loop take bytes to the other end and as far as they will go."""
    for _ in range(count):
        await asyncio.sleep(0)


class Client(asyncio.Protocol):
    def __init__(self):
        self.heard, self.closed = b"", False

    def connection_made(self, transport):
        self.transport = transport

    def data_received(self, data):
        self.heard += data

    def connection_lost(self, exc):
        self.closed = True

    def replies(self):
        """The status, the headers that matter and the JSON body of each."""
        rest, found = self.heard, []
        while rest:
            head, _, rest = rest.partition(b"\r\n\r\n")
            headers = dict(re.findall(rb"\r\n([^:]+): ([^\r]*)", head.lower()))
            length = int(headers.get(b"content-length", 0))
            body, rest = rest[:length], rest[length:]
            is_json = headers.get(b"content-type") == b"application/json"
            found.append(
                (int(head[9:12]), [headers.get(name) for name in _COMPARED], body if is_json else None)
            )
        return found

    def statuses(self):
        return [status for status, _, _ in self.replies()]


class Door:
    def __init__(self, ingress, keeper, port, tls):
        self.ingress, self.keeper, self._port, self._tls = ingress, keeper, port, tls
        self.desk = ingress._checks

    @property
    def handed_over(self):
        """How many requests aiohttp has seen."""
        return self.ingress._server.requests_count

    async def connect(self):
        context = _tls()[1] if self._tls else None
        loop = asyncio.get_running_loop()
        return (await loop.create_connection(Client, "127.0.0.1", self._port, ssl=context))[1]

    async def settle(self, client):
        seen = None
        while seen != (seen := (client.heard, client.closed, self.keeper.writes)):
            await turns(30)

    async def talk(self, pieces, *, held=False):
        """With `held`, nothing is confirmed until all pieces are sent."""
        client = await self.connect()
        if held:
            self.keeper.open.clear()
        for piece in pieces:
            if not client.transport.is_closing():
                client.transport.write(piece)
            await self.settle(client)
        self.keeper.open.set()
        await self.settle(client)
        closed = client.closed
        client.transport.close()
        while len(self.ingress.acceptor.connections) or self.desk.handling:
            await turns()
        return Outcome(client.replies(), closed, self.keeper.bodies, dict(self.ingress.refused))


@contextlib.asynccontextmanager
async def door(*, short=True, tls=False, **limits):
    sources = {"one": Source(tokens=(TOKEN.decode(),)), "two": Source(tokens=(OTHER_TOKEN.decode(),))}
    config, keeper = Config(sources=sources, destinations={}, routes=(), limits=Limits(**limits)), Keeper()
    ingress = Ingress(config, keeper, lambda: 100)
    ingress.acceptor.tls = _tls()[0] if tls else None
    listening = socket.create_server(("127.0.0.1", 0))
    if short:
        await ingress.serve([listening])
    else:
        ingress.acceptor.open([listening], ingress._server)
    try:
        yield Door(ingress, keeper, listening.getsockname()[1], tls)
    finally:
        ingress.acceptor.close()
        for connection in [
            *ingress.acceptor.connections.strangers,
            *ingress.acceptor.connections.authenticated,
        ]:
            connection.drop()
        await turns()


def request(body=b"{}", *more, token=TOKEN):
    lines = [b"POST /logs HTTP/1.1", b"Host: x", b"X-Gitlab-Event-Streaming-Token: " + token, *more]
    return b"\r\n".join([*lines, b"Content-Length: %d" % len(body), b"", body])
