"""How the relay connects to anything. No other module opens an HTTP connection or chooses a proxy.

- Trust: every TLS context of a client comes from `ClientTls.context`, and so is the same on every Python.
- Proxies: `proxies.proxy_for` chooses, for HTTP alone. A metadata service is never asked through one.
- Limits: `http.HttpClient` bounds a reply's headers and a connection's life. `blocking` serves the
  vendors' sign-in libraries, with a new connection for each request.
- Errors: `errors.NetworkError` says what failed, and names a host but never a whole address, which may
  be a secret.

Syslog, RELP and Redis open their own sockets, with the same trust and the same words for TLS. Kafka's
library has a TLS of its own. `tests/network/test_every_client.py` lists all clients.
"""
