import contextlib
import json
import re
import socketserver
import threading

from tests.destinations.certificates import Certificates
from tests.destinations.standins.base import StandIn, Stored, millis
from tests.harness.waiting import free_port

_MESSAGE = re.compile(rb"<\d{1,3}>1 (\S+) [!-~]{1,255} [!-~]{1,48} - [!-~]{1,32} - (.*)")


class _Server(socketserver.ThreadingTCPServer):
    allow_reuse_address = daemon_threads = True


class Syslog(StandIn):
    """Octet counting over TLS with a client certificate, or over TCP if `secure` is false.

    `override` gets the connection in the receiver's place.
    """

    TYPE, EVENT_BYTES, READS_EVENTS = "syslog", 8096, False

    def __init__(self, folder):
        self.stored, self.secrets, self.refusing, self.override, self.secure = [], [], False, None, True
        self._ours, self._theirs = Certificates(folder / "ours"), Certificates(folder / "theirs")
        self.port, self._server = free_port(), None
        self.start()

    def settings(self):
        if self.secure:
            return {"url": f"tls://127.0.0.1:{self.port}", "tls": self._ours.client}
        return {"url": f"tcp://127.0.0.1:{self.port}"}

    def start(self):
        self._server = _Server(("127.0.0.1", self.port), lambda connection, *_: self._serve(connection))
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()

    def stop(self):
        if self._server:
            self._server.shutdown()
            self._server.server_close()
            self._server = None

    close = stop

    def _serve(self, connection):
        with contextlib.suppress(OSError), contextlib.ExitStack() as stack:
            if self.secure:
                context = self._ours.server(clients=self._theirs if self.refusing else self._ours)
                connection = stack.enter_context(context.wrap_socket(connection, server_side=True))
            (self.override or self._read)(connection)

    def _read(self, connection):
        with connection.makefile("rb") as stream:
            while length := b"".join(iter(lambda: stream.read(1).strip(), b"")):
                time, text = _MESSAGE.fullmatch(stream.read(int(length))[: self.EVENT_BYTES]).groups()
                self.stored.append(Stored(millis(time.decode()), json.loads(text)))
