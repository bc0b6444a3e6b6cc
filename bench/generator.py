"""The load generator. It is plain epoll, since every cycle that it uses is taken from what it measures."""

import itertools
import select
import socket
import ssl
import time
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache

from bench import traffic

CONNECTIONS = 64
_PATIENCE_SECONDS = 30
_serials = itertools.count()


@dataclass(frozen=True)
class Shape:
    name: str
    events_each: int
    new_connections: bool
    tls: bool = False


NEW_CONNECTIONS = Shape("one event, new connection each", 1, new_connections=True)
NEW_TLS_CONNECTIONS = Shape("one event, new TLS connection each", 1, new_connections=True, tls=True)
KEPT_ALIVE = Shape("one event, kept alive", 1, new_connections=False)
ARRAYS = Shape("arrays of 100", 100, new_connections=False)


@dataclass
class Sent:
    started: float
    events: int = 0
    refused: int = 0
    latencies: list[float] = field(default_factory=list)
    answered: dict[int, float] = field(default_factory=dict)
    """When each request was accepted, by its number."""


@cache
def _requests(shape: Shape, numbered: bool) -> list[bytes]:
    return traffic.requests(shape.events_each, close=shape.new_connections, numbered=numbered)


@cache
def _tls() -> ssl.SSLContext:
    """No session is resumed, as with GitLab. Checking the certificate would only load the generator."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    # OpenSSL's default. A machine's configuration may prefer P-384, which costs several times as much.
    context.set_ecdh_curve("X25519")
    return context


def _connect(port: int, shape: Shape) -> socket.socket:
    connection = socket.socket()
    connection.connect(("127.0.0.1", port))
    if not shape.tls:
        return connection
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    connection.setblocking(False)
    return _tls().wrap_socket(connection, do_handshake_on_connect=False)


def _send(connection: socket.socket, request: bytes) -> bytes:
    """Return the request if it has to wait for the TLS handshake."""
    try:
        if isinstance(connection, ssl.SSLSocket):
            # GitLab writes the body apart from the head, which makes two records.
            body = request.index(b"\r\n\r\n") + 4
            connection.sendall(request[:body])
            connection.sendall(request[body:])
        else:
            connection.sendall(request)
    except ssl.SSLWantReadError:
        return request
    return b""


def generate(
    port: int,
    shape: Shape,
    seconds: float,
    *,
    most: int = 10**8,
    rate: float = 0,
    numbered: bool = True,
    templates: Sequence[bytes] = (),
) -> Sent:
    """Send for `seconds`, or `most` requests: as fast as replies come, or at `rate` requests a second.

    With a rate, latency counts from when a request was due, so a stall cannot hide by delaying requests.
    """
    templates, clock = templates or _requests(shape, numbered), time.monotonic
    sent, count = Sent(clock()), 0
    end = sent.started + seconds
    idle: deque[socket.socket | None] = deque([None] * CONNECTIONS)
    busy: dict[int, tuple[socket.socket, int, float, bytes]] = {}
    with select.epoll() as poller:
        while (now := clock()) < end + _PATIENCE_SECONDS and (busy or (now < end and count < most)):
            while idle and count < most and now < end and (not rate or sent.started + count / rate <= now):
                connection = idle.popleft()
                if connection is None:
                    connection = _connect(port, shape)
                    poller.register(connection, select.EPOLLIN)
                serial = next(_serials)
                due = sent.started + count / rate if rate else clock()
                request = templates[count % len(templates)].replace(traffic.SERIAL, b"%012x" % serial)
                busy[connection.fileno()] = connection, serial, due, _send(connection, request)
                count += 1
            wait = sent.started + count / rate - clock() if rate and idle and count < most else 0.1
            for descriptor, _ in poller.poll(min(max(wait, 0), 0.1) if now < end else 0.1):
                connection, serial, due, unsent = busy[descriptor]
                if unsent:
                    busy[descriptor] = connection, serial, due, _send(connection, unsent)
                    continue
                try:
                    accepted, now = connection.recv(4096)[9:10] == b"2", clock()
                except ssl.SSLWantReadError:
                    continue  # Only session tickets have come.
                del busy[descriptor]
                sent.latencies.append(now - due)
                sent.events += shape.events_each * accepted
                sent.refused += not accepted
                if rate:
                    sent.answered[serial] = now
                if shape.new_connections or not accepted:
                    connection.close()
                    idle.append(None)
                else:
                    idle.append(connection)
    for left_open in filter(None, (*idle, *(item[0] for item in busy.values()))):
        left_open.close()
    if sent.refused or busy:
        raise RuntimeError(f"{sent.refused} requests were refused and {len(busy)} not answered")
    return sent
