import ssl

import trustme


class Certificates:
    """A CA of its own, and one certificate from it for both 127.0.0.1 and a client."""

    def __init__(self, folder):
        folder.mkdir(parents=True, exist_ok=True)
        self._ca = trustme.CA()
        self._leaf = self._ca.issue_cert("127.0.0.1")
        self.client = {name: str(folder / f"{name}.pem") for name in ("ca", "cert", "key")}
        """The `tls` of a destination."""
        self._ca.cert_pem.write_to_path(self.client["ca"])
        self._leaf.cert_chain_pems[0].write_to_path(self.client["cert"])
        self._leaf.private_key_pem.write_to_path(self.client["key"])

    def server(self, clients=None):
        """A server's context, which demands a certificate from the CA of `clients` if that is given."""
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(self.client["cert"], self.client["key"])
        if clients:
            context.load_verify_locations(clients.client["ca"])
            context.verify_mode = ssl.CERT_REQUIRED
        return context
