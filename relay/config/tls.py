"""The TLS settings of a server and of a client, and the contexts that they make."""

import re
import ssl
from pathlib import Path

from relay.config.errors import SettingError
from relay.config.values import FilePath, Section, Text

_HOST = re.compile(r"[\w-]{1,63}(\.[\w-]{1,63})*|[0-9A-Fa-f]*:[0-9A-Fa-f]*:[0-9A-Fa-f:.]*", re.ASCII)


def _load_pair(context: ssl.SSLContext, cert: Path, key: Path | None) -> None:
    try:
        context.load_cert_chain(cert, key, password=lambda: "")
    except OSError as error:
        cause = getattr(error, "reason", None) or "not PEM, or the key is encrypted"
        raise SettingError("cert", f"cannot load the certificate with its key: {cause}") from None


class ServerTls(Section, kw_only=True, frozen=True):
    cert: FilePath
    """The certificate and its chain, as PEM."""
    key: FilePath
    """The private key, as PEM without a password."""

    def __post_init__(self) -> None:
        self.context()

    def context(self) -> ssl.SSLContext:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.num_tickets = 0  # GitLab resumes no session, and tickets are a large part of a handshake.
        _load_pair(context, self.cert, self.key)
        return context


class ClientTls(Section, kw_only=True, frozen=True):
    ca: FilePath | None = None
    """The CAs to trust, as PEM, in place of the system's."""
    cert: FilePath | None = None
    """A client certificate, as PEM."""
    key: FilePath | None = None
    """The client certificate's private key."""
    verify: bool = True
    """Whether the server's certificate is checked."""
    server_name: Text | None = None
    """The name to ask the server for and to expect in its certificate, in place of the address's host."""

    def __post_init__(self) -> None:
        if self.server_name and not _HOST.fullmatch(self.server_name):
            raise SettingError("server_name", "is not a host's name, such as siem.example.com")
        if self.key and not self.cert:
            raise SettingError("key", "needs 'cert' too")
        if self.ca or self.cert:
            self.context()

    def context(self, more_cas: str | Path | None = None) -> ssl.SSLContext:
        try:
            context = ssl.create_default_context(cafile=self.ca)
            if more_cas:
                context.load_verify_locations(more_cas)
        except OSError:
            raise SettingError("ca", "holds no PEM certificate") from None
        # Python's defaults for these two changed in 3.13. An issuing CA is enough without its root,
        # and a CA may lack extensions, as those that products make for themselves often do.
        context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT
        if self.cert:
            _load_pair(context, self.cert, self.key)
        if not self.verify:
            context.check_hostname = False
            context.verify_mode = ssl.CERT_NONE
        return context
