"""Certificates as companies and products make them, a TLS port that speaks no protocol, and a proxy."""

import contextlib
import ipaddress
import select
import socket
import socketserver
import ssl
import threading
from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from tests.harness.waiting import free_port

SPLUNK = "SplunkServerDefaultCert"
_PEM = serialization.Encoding.PEM


def _issue(common_name, issuer, *extensions, strict=True):
    """A certificate and its key. Without `strict` it lacks what RFC 5280 demands beyond `extensions`."""
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, common_name)])
    signer, signing_key = (issuer[0].subject, issuer[1]) if issuer else (name, key)
    builder = x509.CertificateBuilder(
        signer, name, key.public_key(), x509.random_serial_number(), now - timedelta(1), now + timedelta(1)
    )
    is_ca = any(isinstance(each, x509.BasicConstraints) for each in extensions)
    for extension in extensions:
        builder = builder.add_extension(extension, critical=is_ca)
    if strict:
        own = x509.SubjectKeyIdentifier.from_public_key(key.public_key())
        issuers = x509.AuthorityKeyIdentifier.from_issuer_public_key(signing_key.public_key())
        usage = x509.KeyUsage(True, False, False, False, False, is_ca, is_ca, False, False)
        builder = builder.add_extension(own, False).add_extension(issuers, False).add_extension(usage, True)
    return builder.sign(signing_key, hashes.SHA256()), key


class Pki:
    """`ca` is the file to trust, and `pair` holds the server's certificate and key.

    `kind` is `usual`, `issuing` (`ca` lacks the root), `bare` (no keyUsage) or `splunk` (no SAN either).
    """

    def __init__(self, folder, kind="usual"):
        folder.mkdir(parents=True, exist_ok=True)
        self.ca, self.pair = folder / "ca.pem", folder / "pair.pem"
        strict, is_ca = kind in ("usual", "issuing"), x509.BasicConstraints(True, None)
        ca = _issue(f"{folder.name} root", None, is_ca, strict=strict)
        if kind == "issuing":
            ca = _issue(f"{folder.name} issuing", ca, is_ca)
        if kind == "splunk":
            certificate, key = _issue(SPLUNK, ca, strict=False)
        else:
            here = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
            certificate, key = _issue("server", ca, here, strict=strict)
        self.ca.write_bytes(ca[0].public_bytes(_PEM))
        private = key.private_bytes(_PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
        self.pair.write_bytes(certificate.public_bytes(_PEM) + private)

    def server(self):
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(self.pair)
        return context


class _Server(socketserver.ThreadingTCPServer):
    allow_reuse_address = daemon_threads = True

    def __init__(self):
        self.port = free_port()
        self.address = f"127.0.0.1:{self.port}"
        super().__init__(("127.0.0.1", self.port), None)
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def finish_request(self, request, _):
        request.settimeout(20)
        with contextlib.suppress(OSError):
            self.serve(request)

    def close(self):
        self.shutdown()
        self.server_close()


class TlsPort(_Server):
    """Hangs up once a client has spoken. A client speaks only to a server that it trusts."""

    def __init__(self, pki):
        self.spoken_to, self._context = False, pki.server()
        super().__init__()

    def serve(self, connection):
        with self._context.wrap_socket(connection, server_side=True) as secured:
            if secured.recv(65536):
                self.spoken_to = True


class Proxy(_Server):
    """Makes tunnels to the ports of 127.0.0.1 in `allowed`, and refuses all else as Squid does."""

    def __init__(self, *allowed):
        self.allowed, self.asked = {f"127.0.0.1:{port}": port for port in allowed}, []
        super().__init__()
        self.url = f"http://{self.address}"

    def serve(self, connection):
        with connection.makefile("rb") as stream:
            method, target, _ = stream.readline().decode().split()
            lines = (line.decode().partition(":") for line in iter(lambda: stream.readline().strip(), b""))
            headers = {name.lower(): value.strip() for name, _, value in lines}
            stream.read(int(headers.get("content-length", 0)))
        self.asked.append((target, headers))
        if method != "CONNECT" or target not in self.allowed:
            head = "HTTP/1.1 403 Forbidden\r\nX-Squid-Error: ERR_ACCESS_DENIED 0\r\nConnection: close\r\n"
            connection.sendall(f"{head}Content-Length: 0\r\n\r\n".encode())
            return
        with socket.create_connection(("127.0.0.1", self.allowed[target])) as server:
            connection.sendall(b"HTTP/1.1 200 Connection established\r\n\r\n")
            other = {connection: server, server: connection}
            while (ready := select.select(other, [], [], 20)[0]) and (data := ready[0].recv(65536)):
                other[ready[0]].sendall(data)
