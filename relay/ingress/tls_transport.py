"""The server's end of a TLS connection, for peers that make a new one for each request.

The loop's own TLS transport costs each connection a task, buffers of 256 KiB and several turns of the loop.
This one does not time the handshake: the acceptor's sweep does.
"""

import asyncio
import contextlib
import socket
import ssl

GOODBYE_SECONDS = 5.0
_RECEIVE_BYTES = 64 * 1024
_RECORD_BYTES = 16 * 1024
"""The most that a record holds, so a read leaves nothing behind in OpenSSL."""


class TlsTransport(asyncio.Transport):
    """The protocol is connected at once, before the handshake, which the first reads carry out."""

    def __init__(
        self, accepted: socket.socket, peer: object, context: ssl.SSLContext, protocol: asyncio.Protocol
    ) -> None:
        super().__init__({"socket": accepted, "sslcontext": context, "peername": peer})
        self._loop, self._socket, self._protocol = asyncio.get_running_loop(), accepted, protocol
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._tls = context.wrap_bio(self._incoming, self._outgoing, server_side=True)
        self._unsent = b""
        self._blocked = self._closing = self._ended = False
        self._deadline: asyncio.TimerHandle | None = None
        accepted.setblocking(False)
        accepted.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.resume_reading()
        protocol.connection_made(self)

    def get_protocol(self) -> asyncio.Protocol:
        return self._protocol

    def is_closing(self) -> bool:
        return self._closing

    def pause_reading(self) -> None:
        if not self._closing:
            self._loop.remove_reader(self._socket.fileno())

    def resume_reading(self) -> None:
        if not self._closing:
            self._loop.add_reader(self._socket.fileno(), self._receive)

    def write(self, data: bytes | bytearray | memoryview) -> None:
        if self._closing:
            return
        try:
            while data:
                data = data[self._tls.write(data) :]
        except ssl.SSLError:
            self.abort()
        else:
            self._send()

    def close(self) -> None:
        """Say goodbye, and discard what comes until the peer closes: a reset could cost it the answer."""
        if self._closing:
            return
        self.resume_reading()
        self._closing, self._deadline = True, self._loop.call_later(GOODBYE_SECONDS, self.abort)
        with contextlib.suppress(ssl.SSLError):
            self._tls.unwrap()
        self._send()

    def abort(self) -> None:
        if self._ended:
            return
        self._closing = self._ended = True
        if self._deadline:
            self._deadline.cancel()
        self._loop.remove_reader(self._socket.fileno())
        self._loop.remove_writer(self._socket.fileno())
        self._socket.close()
        self._loop.call_soon(self._protocol.connection_lost, None)

    def _receive(self) -> None:
        try:
            if not (received := self._socket.recv(_RECEIVE_BYTES)):
                self.abort()
            elif not self._closing:
                self._decrypt(received)
        except BlockingIOError:
            pass
        except Exception as error:
            self.abort()
            if not isinstance(error, OSError):  # Any stranger can cause a reset.
                raise

    def _decrypt(self, received: bytes) -> None:
        self._incoming.write(received)
        records, is_open = [], True
        try:
            while is_open and self._incoming.pending:
                records.append(self._tls.read(_RECORD_BYTES))
                is_open = records[-1] != b""
        except ssl.SSLError as error:
            is_open = isinstance(error, ssl.SSLWantReadError)
        if data := b"".join(records):
            self._protocol.data_received(data)
        if not is_open:
            self.close()
        elif self._outgoing.pending:
            self._send()

    def _send(self) -> None:
        self._unsent += self._outgoing.read()
        try:
            self._unsent = self._unsent[self._socket.send(self._unsent) :]
            if self._closing and not self._unsent:
                self._socket.shutdown(socket.SHUT_WR)
        except BlockingIOError:
            pass
        except OSError:
            self.abort()
            return
        if self._unsent and not self._blocked:
            self._blocked = True
            self._loop.add_writer(self._socket.fileno(), self._send)
            self._protocol.pause_writing()
        elif self._blocked and not self._unsent:
            self._blocked = False
            self._loop.remove_writer(self._socket.fileno())
            self._protocol.resume_writing()
