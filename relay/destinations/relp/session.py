"""One RELP session on one connection. It raises OSError or NotRelpError, and is of no use after either."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Sequence
from itertools import islice

from relay import __version__
from relay.destinations.relp.frames import Frame, FrameParser, NotRelpError

WINDOW = 128
"""Messages that may be unanswered at once, as in rsyslog's own client. A break repeats no more than these."""

_OFFERS = f"relp_version=0\nrelp_software=gitlab-audit-relay,{__version__}\ncommands=syslog".encode()
_CLOSE_SECONDS = 1.0
_READ_BYTES = 64 * 1024


class RelpSession:
    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, timeout: float) -> None:
        """`timeout` is the wait for the next answer, so a slow receiver gets nothing twice."""
        self._reader, self._writer, self._timeout = reader, writer, timeout
        self._parser, self._number = FrameParser(), 0

    async def open(self) -> Frame:
        """Return the receiver's answer, which lists its own offers."""
        ((_, answer),) = [each async for each in self.exchange(b"open", [_OFFERS])]
        return answer

    async def exchange(self, command: bytes, messages: Sequence[bytes]) -> AsyncIterator[tuple[int, Frame]]:
        """Send each message, and yield its position and its answer, in the order of the answers."""
        first, loop = self._number + 1, asyncio.get_running_loop()
        self._number += len(messages)
        unsent = (Frame(number, command, data) for number, data in enumerate(messages, first))
        unanswered: set[int] = set()
        deadline = loop.time() + self._timeout
        while True:
            # After a break, the answers that have come are still worth reading.
            if (frames := list(islice(unsent, WINDOW - len(unanswered)))) and not self._writer.is_closing():
                self._writer.write(b"".join([frame.encode() for frame in frames]))
            unanswered.update(frame.number for frame in frames)
            if not unanswered:
                return
            async with asyncio.timeout_at(deadline):
                chunk = await self._reader.read(_READ_BYTES)
            if not chunk:
                raise ConnectionResetError
            for frame in self._parser.feed(chunk):
                if frame.command == b"rsp" and frame.number in unanswered:
                    unanswered.remove(frame.number)
                    deadline = loop.time() + self._timeout
                    yield frame.number - first, frame
                elif frame.command == b"serverclose":
                    raise ConnectionResetError
                elif frame.number:  # Number 0 is for hints, which need no answer.
                    raise NotRelpError(frame.encode())

    async def close(self) -> None:
        """rsyslog logs an error for a session that just stops. No delivery depends on this."""
        with contextlib.suppress(OSError, NotRelpError):
            async with asyncio.timeout(_CLOSE_SECONDS):
                async for _ in self.exchange(b"close", [b""]):
                    pass
        self._writer.close()
