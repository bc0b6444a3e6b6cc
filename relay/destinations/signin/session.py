"""The HTTP client that Google's and Azure's libraries are given."""

import re
import warnings
from typing import Any
from urllib.parse import parse_qsl, quote_plus

import requests
from requests.adapters import HTTPAdapter
from urllib3.exceptions import InsecureRequestWarning
from yarl import URL

from relay import secrets
from relay.destinations.http_client import WebSettings, proxy_for
from relay.destinations.outcomes import SendError
from relay.destinations.signin.calls import KEEPS_TRYING, failure, is_passing
from relay.destinations.tls import tls_failure
from relay.logs import describe

_SECRET_FIELDS = ("assertion", "client_assertion", "client_secret", "refresh_token", "subject_token")
_SECRET_HEADERS = ("Authorization", "X-Identity-Header", "Secret")
_TOKEN = re.compile(r'"(?:access_?token|id_token|refresh_token)"\s*:\s*"([^"]+)', re.IGNORECASE)


class LibrarySession(requests.Session):
    """Follows the destination's `tls`, `proxy` and `timeout`, and learns the secrets that pass through.

    It notes how its last request ended, which the libraries' exceptions often do not say.
    """

    def __init__(self, settings: WebSettings) -> None:
        super().__init__()
        self.trust_env = False
        self.mount("https://", _Adapter(settings))
        self._settings = settings
        self._host = ""
        self._last: requests.Response | Exception | None = None

    def send(self, request: requests.PreparedRequest, **options: Any) -> requests.Response:
        target = URL(request.url or "")
        # From a metadata service, a proxy would see the token or get its own machine's. Google's has TLS too.
        for_metadata = target.scheme != "https" or "Metadata-Flavor" in request.headers
        proxy = None if for_metadata else proxy_for(target, self._settings.proxy)
        options |= {"proxies": {"https": proxy} if proxy else {}, "allow_redirects": False, "stream": False}
        if not isinstance(options.get("timeout"), int | float) or options["timeout"] > self._settings.timeout:
            options["timeout"] = self._settings.timeout
        _remember_sent(request)
        self._host = f"{target.host}:{target.port}"
        try:
            self._last = response = super().send(request, **options)
        except Exception as error:
            self._last = error
            raise
        for token in _TOKEN.findall(response.text):
            secrets.remember(token, temporary=True)
        return response

    def failure(self, error: Exception, advice: str) -> SendError:
        """What `error` from a library means. `advice` names the settings of this way to sign in."""
        last, missing = self._last, "no access token"
        if isinstance(last, requests.exceptions.SSLError):
            return SendError(tls_failure(self._host, _root(last)))
        if isinstance(last, requests.RequestException):
            reason = f"{missing}: no reply from {self._host}"
            return failure(reason, f"{KEEPS_TRYING}; {advice}", describe(_root(last)), passing=True)
        if not isinstance(last, requests.Response):
            return failure(f"{missing}: {describe(error)}", advice)
        if last.status_code == 200:  # The library may quote a broken reply, with a part of a token in it.
            cause = describe(error) if isinstance(error, OSError) else "its reply holds none"
            return failure(f"{missing} from {self._host}: {cause}", advice)
        passing = is_passing(last.status_code)
        reason = f"{missing}: HTTP {last.status_code} from {self._host}"
        return failure(reason, KEEPS_TRYING if passing else advice, last.text, passing=passing)


class _Adapter(HTTPAdapter):
    """Trusts the CAs of `tls`, where requests would trust its own list."""

    def __init__(self, settings: WebSettings) -> None:
        super().__init__()
        self._tls = settings.tls
        if not self._tls.verify:  # Else it would be written among the lines of the log.
            warnings.simplefilter("ignore", InsecureRequestWarning)

    def build_connection_pool_key_attributes(
        self, request: requests.PreparedRequest, verify: Any, cert: Any = None
    ) -> tuple[Any, Any]:
        host, pool = super().build_connection_pool_key_attributes(request, self._tls.verify, cert)
        return host, {**pool, "ssl_context": self._tls.context()}

    def cert_verify(self, conn: Any, url: str, verify: Any, cert: Any) -> None:
        """The context holds all of it."""


def _remember_sent(request: requests.PreparedRequest) -> None:
    body = request.body.decode(errors="replace") if isinstance(request.body, bytes) else request.body
    found = [value for key, value in parse_qsl(str(body or "")) if key in _SECRET_FIELDS]
    found += [str(request.headers.get(name, "")).rpartition(" ")[2] for name in _SECRET_HEADERS]
    for secret in found:
        secrets.remember(secret, temporary=True)
        secrets.remember(quote_plus(secret), temporary=True)


def _root(error: BaseException) -> BaseException:
    """requests wraps a cause in several layers, some of which quote the whole address."""
    while cause := error.__cause__ or error.__context__:
        error = cause
    return error
