"""What a failed connection means for the events, over HTTP and syslog alike."""

from relay.destinations.outcomes import FailureKind, Outcome, Result
from relay.network.errors import NetworkError, tls_error
from relay.network.errors import is_tls_fault as is_tls_fault
from relay.network.errors import refuses_certificate as refuses_certificate


def no_reply(error: NetworkError) -> Result:
    sign = FailureKind.UNSEEN
    if error.sent:
        sign = FailureKind.TIMEOUT if error.timed_out else FailureKind.NONE
    if error.passing:
        return Result(Outcome.RETRY, error.reason, f"{error.advice}; the relay keeps trying", sign=sign)
    return Result(Outcome.MISCONFIGURED, error.reason, error.advice, sign=sign)


def tls_failure(address: object, error: object, *, in_handshake: bool = True) -> Result:
    return no_reply(tls_error(address, error, sent=not in_handshake))
