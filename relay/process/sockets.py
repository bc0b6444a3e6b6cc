"""Opens listening sockets, before anything else starts, so that a port in use is one clear line.

systemd may hold them instead, and then they stay open while the relay restarts.
"""

import errno
import os
import socket

from relay.config.values import HostPort

_BACKLOG = 4096
_FIRST_HANDED_DESCRIPTOR = 3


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
                sockets.append(
                    socket.create_server(where, family=family, backlog=_BACKLOG, dualstack_ipv6=both)
                )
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


def handed_over() -> tuple[list[socket.socket], list[socket.socket]]:
    """The sockets in LISTEN_FDS: those for the ingress, and those named `admin`. No child inherits them."""
    pid, count, names = (os.environ.pop(f"LISTEN_{key}", "") for key in ("PID", "FDS", "FDNAMES"))
    ingress: list[socket.socket] = []
    admin: list[socket.socket] = []
    if pid != str(os.getpid()) or not count:
        return ingress, admin
    if not count.isdecimal():
        raise ListenError("LISTEN_FDS is not a number of sockets")
    name_of = dict(enumerate(names.split(":")))
    for index in range(int(count)):
        descriptor = _FIRST_HANDED_DESCRIPTOR + index
        try:
            handed = socket.socket(fileno=descriptor)
            tcp = handed.family in (socket.AF_INET, socket.AF_INET6) and handed.type == socket.SOCK_STREAM
            usable = tcp and handed.getsockopt(socket.SOL_SOCKET, socket.SO_ACCEPTCONN)
        except OSError:
            usable = False
        if not usable:
            raise ListenError(
                f"descriptor {descriptor} of LISTEN_FDS is not a listening TCP socket; "
                "give the socket unit ListenStream=PORT and Accept=no"
            )
        handed.set_inheritable(False)
        (admin if name_of.get(index) == "admin" else ingress).append(handed)
    return ingress, admin


def local_url(address: HostPort, *, tls: bool = False) -> str:
    """How a client on this machine reaches `address`."""
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(address.host, address.host)
    return f"{'https' if tls else 'http'}://{HostPort(host, address.port)}"
