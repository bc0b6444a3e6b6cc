"""The requests of the vendors' sign-in libraries, which block. Each of them brings urllib3 along."""

import io
import re
import ssl
import warnings
from collections.abc import Callable
from typing import Any

import urllib3
from urllib3 import exceptions
from yarl import URL

from relay.config import SettingError
from relay.logs import describe
from relay.network import errors
from relay.network.errors import NetworkError
from relay.network.proxies import host_and_port

_MOST_BYTES = 4 * 1024 * 1024
_NO_TUNNEL = re.compile(r"Tunnel connection failed: (\d+)")


def request(
    prepared: Any, trust: Callable[[], ssl.SSLContext], proxy: str | None, timeout: float
) -> urllib3.HTTPResponse:
    """One try on a new connection, and its reply, already read. Raises NetworkError.

    `prepared` is a prepared request of requests or of botocore. `tls.server_name` does not apply: it names
    the destination, and this is its token service.
    """
    method, url = prepared.method, prepared.url
    try:
        with _pool(url, trust, proxy) as pool:
            reply = pool.urlopen(
                method,
                url,
                body=prepared.body,
                headers=dict(prepared.headers),
                timeout=timeout,
                retries=False,
                redirect=False,
                preload_content=False,
            )
            with reply:
                data = io.BytesIO(reply.read(_MOST_BYTES, decode_content=False))
                reply.read(1, decode_content=False)  # Only a read at the end notices a body that broke off.
    except (exceptions.HTTPError, OSError, SettingError, ValueError) as error:
        raise _explain(error, host_and_port(url), proxy) from None
    return urllib3.HTTPResponse(
        data, reply.headers, reply.status, reason=reply.reason, preload_content=False, request_method=method
    )


def _pool(url: str, trust: Callable[[], ssl.SSLContext], proxy: str | None) -> urllib3.PoolManager:
    context = trust() if "https" in (URL(url).scheme, URL(proxy or "").scheme) else None
    if context and not context.check_hostname:  # Else it would be written among the lines of the log.
        warnings.simplefilter("ignore", exceptions.InsecureRequestWarning)
    tls: dict[str, Any] = {"ssl_context": context, "cert_reqs": context.verify_mode} if context else {}
    if not proxy:
        return urllib3.PoolManager(**tls)
    via = URL(proxy)
    login = f"{via.user}:{via.password or ''}" if via.user else None
    headers = urllib3.make_headers(proxy_basic_auth=login)
    return urllib3.ProxyManager(str(via.origin()), proxy_headers=headers, proxy_ssl_context=context, **tls)


def _explain(error: Exception, host: str, proxy: str | None) -> NetworkError:
    cause, via = errors.root_cause(error), host_and_port(proxy or "")
    if found := _NO_TUNNEL.match(str(cause)):
        return errors.proxy_error(via, host, int(found[1]))
    if isinstance(error, exceptions.ProxyError):
        peer, advice = f"the proxy {via}", errors.proxy_advice(None)
    else:
        peer, advice = f"{host} through the proxy {via}" if proxy else host, errors.CHECK_THE_SERVER
    if isinstance(error, SettingError) or errors.is_tls_fault(cause):
        reason = errors.tls_error(peer, error if isinstance(error, SettingError) else cause).reason
        return errors.TlsError(reason, errors.CHECK_THE_TOKEN_SERVICE, passing=False)
    if isinstance(error, exceptions.ProxyError) and isinstance(cause, OSError):
        return NetworkError(f"cannot connect to {peer}: {cause.strerror or cause}", advice, passing=True)
    return NetworkError(f"no reply from {peer}: {describe(cause)}", advice, passing=True)
