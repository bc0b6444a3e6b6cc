"""Opens listening sockets, before anything else starts, so that a port in use is one clear line."""

import errno
import os
import socket

from relay.config.values import HostPort


class ListenError(Exception):
    pass


def listen(address: HostPort, setting: str) -> list[socket.socket]:
    """A socket for each of the host's addresses. `setting` is the key to change if that fails."""
    sockets: list[socket.socket] = []
    try:
        found = socket.getaddrinfo(address.host, address.port, type=socket.SOCK_STREAM)
        for family, where in dict.fromkeys((item[0], item[4]) for item in found):
            try:
                both = address.host == "::" and socket.has_dualstack_ipv6()
                sockets.append(socket.create_server(where, family=family, dualstack_ipv6=both))
            except OSError as error:
                # `localhost` may name ::1 on a machine without IPv6.
                if error.errno not in (errno.EADDRNOTAVAIL, errno.EAFNOSUPPORT):
                    raise
        if not sockets:
            raise OSError(errno.EADDRNOTAVAIL, "")
    except OSError as error:
        for opened in sockets:
            opened.close()
        cause = error.strerror if isinstance(error, socket.gaierror) else os.strerror(error.errno or 0)
        raise ListenError(f"cannot listen on {address}: {str(cause).lower()}; change '{setting}'") from None
    return sockets


def local_url(address: HostPort, *, tls: bool = False) -> str:
    """How a client on this machine reaches `address`."""
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(address.host, address.host)
    return f"{'https' if tls else 'http'}://{HostPort(host, address.port)}"
