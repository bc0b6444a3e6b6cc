"""What a failure of TLS means, over HTTP and syslog alike."""

import re
import ssl

from relay.destinations.outcomes import FailureKind, Outcome, Result

_CERTIFICATE_ALERT = re.compile(r"_ALERT_\w*(CERTIFICATE|UNKNOWN_CA|HANDSHAKE_FAILURE|ACCESS_DENIED)")


def is_tls_fault(error: object) -> bool:
    """As opposed to a connection that merely ended, which the `ssl` module also reports as its own error."""
    ended = isinstance(error, ssl.SSLEOFError | ssl.SSLZeroReturnError)
    return isinstance(error, ssl.SSLError) and not ended


def refuses_certificate(error: object) -> bool:
    """With TLS 1.3 the server's verdict on a client certificate comes after the handshake has ended."""
    return isinstance(error, OSError) and bool(_CERTIFICATE_ALERT.search(str(error)))


def tls_failure(address: object, error: object, *, in_handshake: bool = True) -> Result:
    advice = "check the server's certificate, 'tls.ca' and the client certificate"
    if "WRONG_VERSION_NUMBER" in str(error):
        advice = "this port does not speak TLS: check the scheme and the port of the address"
    sign = FailureKind.UNSEEN if in_handshake or refuses_certificate(error) else FailureKind.NONE
    return Result(Outcome.MISCONFIGURED, f"TLS with {address} failed: {error}", advice, sign=sign)
