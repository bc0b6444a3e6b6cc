"""The load generator. It is plain epoll, since every cycle that it uses is taken from what it measures."""

import itertools
import select
import socket
import time
from collections import deque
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


NEW_CONNECTIONS = Shape("one event, new connection each", 1, new_connections=True)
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


def generate(
    port: int, shape: Shape, seconds: float, *, most: int = 10**8, rate: float = 0, numbered: bool = True
) -> Sent:
    """Send for `seconds`, or `most` requests: as fast as replies come, or at `rate` requests a second.

    With a rate, latency counts from when a request was due, so a stall cannot hide by delaying requests.
    """
    templates, clock = _requests(shape, numbered), time.monotonic
    sent, count = Sent(clock()), 0
    end = sent.started + seconds
    idle: deque[socket.socket | None] = deque([None] * CONNECTIONS)
    busy: dict[int, tuple[socket.socket, int, float]] = {}
    with select.epoll() as poller:
        while (now := clock()) < end + _PATIENCE_SECONDS and (busy or (now < end and count < most)):
            while idle and count < most and now < end and (not rate or sent.started + count / rate <= now):
                connection = idle.popleft()
                if connection is None:
                    connection = socket.socket()
                    connection.connect(("127.0.0.1", port))
                    poller.register(connection, select.EPOLLIN)
                serial = next(_serials)
                due = sent.started + count / rate if rate else clock()
                connection.sendall(
                    templates[count % len(templates)].replace(traffic.SERIAL, b"%012x" % serial)
                )
                busy[connection.fileno()] = connection, serial, due
                count += 1
            wait = sent.started + count / rate - clock() if rate and idle and count < most else 0.1
            for descriptor, _ in poller.poll(min(max(wait, 0), 0.1) if now < end else 0.1):
                connection, serial, due = busy.pop(descriptor)
                accepted, now = connection.recv(4096)[9:10] == b"2", clock()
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
