"""Lets a command find the ingress that runs on its configuration, wherever that was told to listen.

Each ingress keeps a small file in `data_dir/ingress`, and holds a lock on it for as long as it lives.
"""

import contextlib
import fcntl
import os
import secrets
import socket
from collections.abc import Iterator
from pathlib import Path

import msgspec

from relay.config.load import Loaded
from relay.config.values import HostPort
from relay.files import make_private_folder, open_private, write_all
from relay.logs import log
from relay.process.sockets import local_url


class _Record(msgspec.Struct):
    machine: str
    config_file: str
    address: HostPort
    tls: bool


def ingress_url(address: HostPort, *, tls: bool) -> str:
    """Where a client on this machine posts. A wildcard, however it is spelt, stands for loopback."""
    with contextlib.suppress(OSError, UnicodeError):
        found = socket.getaddrinfo(address.host, None, flags=socket.AI_NUMERICHOST)
        if (host := str(found[0][4][0])) in ("0.0.0.0", "::"):
            address = HostPort(host, address.port)
    return f"{local_url(address, tls=tls)}/logs"


@contextlib.contextmanager
def published(loaded: Loaded, address: HostPort) -> Iterator[None]:
    """A disk that takes no file is no reason to turn GitLab away."""
    folder, name = _folder(loaded), secrets.token_hex(8)
    # Not the real path: in Kubernetes, that changes with each version of the file.
    config_file = os.fsencode(loaded.path.absolute()).decode(errors="replace")
    record = _Record(socket.gethostname(), config_file, address, loaded.config.tls is not None)
    with contextlib.ExitStack() as cleanup:
        try:
            make_private_folder(folder)
            for path in folder.glob("*.json"):
                if _read_if_held(path) is None:
                    _remove(path)
            draft, final = folder / f"{name}.new", folder / f"{name}.json"
            descriptor = open_private(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL)
            cleanup.callback(os.close, descriptor)
            cleanup.callback(_remove, draft)
            cleanup.callback(_remove, final)
            fcntl.flock(descriptor, fcntl.LOCK_EX)
            write_all(descriptor, msgspec.json.encode(record))
            draft.rename(final)
        except OSError as error:
            log.warning(
                "address_not_kept",
                folder=str(folder),
                cause=error.strerror,
                effect="`relay send` may need --url",
            )
        yield


def running_ingress(loaded: Loaded) -> str | None:
    """Its URL. Among several, the one at the configured address comes first."""
    records = []
    with contextlib.suppress(OSError):
        for path in sorted(_folder(loaded).glob("*.json")):
            with contextlib.suppress(OSError, ValueError):
                record = msgspec.json.decode(_read_if_held(path) or b"", type=_Record)
                if record.machine == socket.gethostname() and loaded.path.samefile(record.config_file):
                    records.append(record)
    chosen = min(records, key=lambda record: record.address != loaded.config.listen, default=None)
    return ingress_url(chosen.address, tls=chosen.tls) if chosen else None


def _folder(loaded: Loaded) -> Path:
    return loaded.config.data_dir / "ingress"


def _read_if_held(path: Path) -> bytes | None:
    """None if its process has ended, since the port may then be anyone's."""
    with contextlib.suppress(FileNotFoundError), path.open("rb") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return file.read()
    return None


def _remove(path: Path) -> None:
    with contextlib.suppress(OSError):
        path.unlink()
