"""Why a connection failed, in words for an operator.

`prefix` is where the client's `tls` and `proxy` stand in the configuration, such as `api.`.
"""

import re
import ssl

CHECK_THE_SERVER = "check that it is up and reachable"
CHECK_THE_TOKEN_SERVICE = "check the token service's address and certificate, and 'tls.ca'"

_CERTIFICATE_ALERT = re.compile(r"_ALERT_\w*(CERTIFICATE|UNKNOWN_CA|HANDSHAKE_FAILURE|ACCESS_DENIED)")


class NetworkError(Exception):
    """No reply came from the server."""

    def __init__(
        self, reason: str, advice: str, *, passing: bool, sent: bool = False, timed_out: bool = False
    ) -> None:
        super().__init__(f"{reason}; {advice}")
        self.reason, self.advice = reason, advice
        self.passing = passing
        """It may end by itself."""
        self.sent = sent
        """The server may have read the request."""
        self.timed_out = timed_out


class TlsError(NetworkError):
    """One side refuses the other's certificate, or the port does not speak TLS."""


def is_passing(status: int) -> bool:
    """Whether an HTTP error may mend itself. 501, 505, 510 and 511 last until somebody changes a setting."""
    return status in (408, 425, 429) or (status >= 500 and status not in (501, 505, 510, 511))


def root_cause(error: BaseException) -> BaseException:
    """Libraries wrap a cause in several layers, some of which quote the whole address."""
    while not is_tls_fault(error) and (cause := error.__cause__ or error.__context__):
        error = cause
    return error


def is_tls_fault(error: object) -> bool:
    """As opposed to a connection that merely ended, which the `ssl` module also reports as its own error."""
    ended = isinstance(error, ssl.SSLEOFError | ssl.SSLZeroReturnError)
    return isinstance(error, ssl.SSLError) and not ended


def refuses_certificate(error: object) -> bool:
    """With TLS 1.3 the server's verdict on a client certificate comes after the handshake has ended."""
    return isinstance(error, OSError) and bool(_CERTIFICATE_ALERT.search(str(error)))


def tls_advice(error: object, prefix: str = "") -> str:
    if "WRONG_VERSION_NUMBER" in str(error):
        return "this port does not speak TLS: check the scheme and the port of the address"
    if "mismatch, certificate is not valid for" in str(error):
        return f"use a name that the server's certificate has, in the address or in '{prefix}tls.server_name'"
    return f"check the server's certificate, '{prefix}tls.ca' and the client certificate"


def tls_error(peer: object, error: object, prefix: str = "", *, sent: bool = False) -> TlsError:
    reason, sent = f"TLS with {peer} failed: {error}", sent and not refuses_certificate(error)
    return TlsError(reason, tls_advice(error, prefix), passing=False, sent=sent)


def proxy_advice(status: int | None, prefix: str = "") -> str:
    """`status` is the proxy's answer, if it gave one."""
    setting = f"'{prefix}proxy', or in HTTPS_PROXY and HTTP_PROXY"
    if status is None:
        return f"check that the proxy is up, and its address in {setting}"
    if status == 407:
        return f"check the login in {setting}"
    return f"check that the proxy lets the relay reach this host, or go round it ('{prefix}proxy', NO_PROXY)"


def proxy_error(proxy: str, host: str, status: int, prefix: str = "") -> NetworkError:
    reason = f"the proxy answered HTTP {status} for {host} (it is at {proxy})"
    return NetworkError(reason, proxy_advice(status, prefix), passing=is_passing(status))
