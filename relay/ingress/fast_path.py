"""The fast path: an ordinary request goes from its bytes to the group commit, with no task or request object.

Ordinary is a small, whole `POST /logs` with a good token and a plain body, while there is plenty of room.
At anything else, aiohttp gets the connection for good, with all bytes that have not been answered.
"""

import asyncio
from collections.abc import Callable
from time import monotonic
from typing import cast

from relay.ingress import fast_path_parser, replies
from relay.ingress.bodies import broken_off, is_plain, no_room
from relay.ingress.connection_table import Connection
from relay.ingress.fast_path_parser import RequestHead
from relay.ingress.request_checks import RequestChecks, received

WAIT_SECONDS = 0.25
"""For the rest of a body, which GitLab writes apart from the head. aiohttp times a slower sender."""
_MOST_PIECES = 256


class FastPath(asyncio.Protocol):
    def __init__(self, desk: RequestChecks, long_way: Callable[[], asyncio.Protocol]) -> None:
        self._checks, self._make_handler = desk, long_way
        self._long_way: asyncio.Protocol | None = None
        self._pieces: list[bytes] = []
        """The unanswered bytes, cut as they came: aiohttp refuses a whole piece if its end is malformed."""
        self._size = 0
        self._head: RequestHead | None = None
        """Of the request in hand. While it is set, the body's room is reserved."""
        self._source = ""
        self._committing = self._blocked = False
        self._wait_timer: asyncio.TimerHandle | None = None
        self._idle_timer: asyncio.TimerHandle | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._connection = cast(Connection, transport.get_protocol())

    def data_received(self, data: bytes) -> None:
        if self._long_way:
            self._long_way.data_received(data)
            return
        self._pieces.append(data)
        self._size += len(data)
        if self._committing:
            self._transport.pause_reading()
        else:
            self._advance()

    def pause_writing(self) -> None:
        self._blocked = True
        if self._long_way:
            self._long_way.pause_writing()

    def resume_writing(self) -> None:
        self._blocked = False
        if self._long_way:
            self._long_way.resume_writing()

    def connection_lost(self, exc: Exception | None) -> None:
        if self._long_way:
            self._long_way.connection_lost(exc)
            return
        self._stop_timers()
        if self._head and not self._committing:
            self._checks.count(broken_off(), self._connection.peer)
            self._let_go(self._head)

    def _advance(self) -> None:
        if (head := self._head or self._begin()) is None:
            return self._hand_over()
        missing = head.head_bytes + head.body_bytes - self._size
        if missing > 0:
            return self._wait()
        if missing < 0 or not is_plain(data := b"".join(self._pieces)[head.head_bytes :]):
            return self._hand_over()
        self._stop_waiting()
        self._pieces, self._size = [], 0
        self._committing = self._connection.working = True
        return self._checks.committer.join(received(self._source, head.header_type, data), self._answer)

    def _begin(self) -> RequestHead | None:
        checks = self._checks
        head = None if self._blocked else fast_path_parser.read_ordinary(self._pieces[0])
        source = checks.tokens.source_of(head.token) if head else None
        if head is None or source is None or not checks.bodies.reserve_if_plenty(head.body_bytes):
            return None
        self._head, self._source = head, source
        checks.handling += 1
        self._connection.authenticate()
        return head

    def _let_go(self, head: RequestHead) -> None:
        self._head = None
        self._checks.handling -= 1
        self._checks.bodies.release_bytes(head.body_bytes)

    def _answer(self, failure: str | None) -> None:
        head, checks, transport = self._head, self._checks, self._transport
        assert head is not None
        self._let_go(head)
        self._committing = False
        self._connection.answer()
        if failure is None:
            close = not head.keep_alive or checks.closes
            reply = replies.accepted_bytes(close=close)
        else:
            close = not head.keep_alive or checks.draining
            checks.count(refusal := no_room(failure), self._connection.peer)
            reply = replies.refused_bytes(refusal, close=close)
        if self._connection.transport is None or transport.is_closing():
            return
        transport.write(reply)
        if close:
            transport.close()
            return
        if self._idle_timer is None:
            self._close_if_idle()
        if self._pieces:
            transport.resume_reading()
            self._advance()

    def _wait(self) -> None:
        # A stop waits for the uploads that aiohttp has.
        if self._checks.draining or len(self._pieces) > _MOST_PIECES:
            self._hand_over()
        elif self._wait_timer is None:
            self._wait_timer = asyncio.get_running_loop().call_later(WAIT_SECONDS, self._hand_over)
            self._checks.awaited += 1

    def _close_if_idle(self) -> None:
        """One timer serves many requests: when it finds that there was another, it is set again."""
        left = self._checks.idle_seconds
        if self._head is None:
            left -= monotonic() - self._connection.since
        if left > 0:
            self._idle_timer = asyncio.get_running_loop().call_later(left, self._close_if_idle)
        else:
            self._transport.close()

    def _stop_waiting(self) -> None:
        if self._wait_timer:
            self._wait_timer.cancel()
            self._wait_timer = None
            self._checks.awaited -= 1

    def _stop_timers(self) -> None:
        self._stop_waiting()
        if self._idle_timer:
            self._idle_timer.cancel()
            self._idle_timer = None

    def _hand_over(self) -> None:
        self._stop_timers()
        if self._transport.is_closing():
            return
        if self._head:
            self._let_go(self._head)
        pieces, self._pieces = self._pieces, []
        self._long_way = self._make_handler()
        self._long_way.connection_made(self._transport)
        if self._blocked:
            self._long_way.pause_writing()
        for piece in pieces:
            self._long_way.data_received(piece)
