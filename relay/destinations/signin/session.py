"""The HTTP client that Google's and Azure's libraries are given."""

import re
from typing import Any
from urllib.parse import parse_qsl, quote_plus

import requests
from requests.adapters import HTTPAdapter
from yarl import URL

from relay import secrets
from relay.destinations.http_client import WebSettings
from relay.destinations.outcomes import SendError
from relay.destinations.signin.calls import KEEPS_TRYING, failure, is_passing, unreachable
from relay.logs import describe
from relay.network import blocking
from relay.network.errors import NetworkError, root_cause
from relay.network.proxies import host_and_port, proxy_for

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
        for scheme in ("http://", "https://"):
            self.mount(scheme, _Adapter(settings))
        self._settings = settings
        self._host = ""
        self._last: requests.Response | BaseException | None = None

    def send(self, request: requests.PreparedRequest, **options: Any) -> requests.Response:
        options |= {"proxies": {}, "allow_redirects": False, "stream": False}
        if not isinstance(options.get("timeout"), int | float) or options["timeout"] > self._settings.timeout:
            options["timeout"] = self._settings.timeout
        _remember_sent(request)
        self._host = host_and_port(request.url or "")
        try:
            self._last = response = super().send(request, **options)
        except Exception as error:
            self._last = error.__cause__ if isinstance(error.__cause__, NetworkError) else error
            raise
        for token in _TOKEN.findall(response.text):
            secrets.remember(token, temporary=True)
        return response

    def failure(self, error: Exception, advice: str) -> SendError:
        """What `error` from a library means. `advice` names the settings of this way to sign in."""
        last, missing = self._last, "no access token"
        if isinstance(last, NetworkError):
            # Off its platform a metadata service is not there at all, which `advice` tells.
            return unreachable(missing, last, advice if last.passing else "")
        if isinstance(last, requests.RequestException):  # A body that cannot be unpacked, for one.
            reason = f"{missing}: no reply from {self._host}"
            return failure(reason, f"{KEEPS_TRYING}; {advice}", describe(root_cause(last)), passing=True)
        if not isinstance(last, requests.Response):
            return failure(f"{missing}: {describe(error)}", advice)
        if last.status_code == 200:  # The library may quote a broken reply, with a part of a token in it.
            cause = describe(error) if isinstance(error, OSError) else "its reply holds none"
            return failure(f"{missing} from {self._host}: {cause}", advice)
        passing = is_passing(last.status_code)
        reason = f"{missing}: HTTP {last.status_code} from {self._host}"
        return failure(reason, KEEPS_TRYING if passing else advice, last.text, passing=passing)


class _Adapter(HTTPAdapter):
    def __init__(self, settings: WebSettings) -> None:
        super().__init__()
        self._settings = settings

    def send(self, request: requests.PreparedRequest, *_: Any, **options: Any) -> requests.Response:
        url, settings = request.url or "", self._settings
        # From a metadata service, a proxy would see the token or get its own machine's. Google's has TLS too.
        for_metadata = not url.startswith("https:") or "Metadata-Flavor" in request.headers
        proxy = None if for_metadata else proxy_for(URL(url), settings.proxy)
        try:
            reply = blocking.request(request, settings.tls.context, proxy, options["timeout"])
        except NetworkError as error:
            raise requests.ConnectionError(error.reason) from error
        return self.build_response(request, reply)


def _remember_sent(request: requests.PreparedRequest) -> None:
    body = request.body.decode(errors="replace") if isinstance(request.body, bytes) else request.body
    found = [value for key, value in parse_qsl(str(body or "")) if key in _SECRET_FIELDS]
    found += [str(request.headers.get(name, "")).rpartition(" ")[2] for name in _SECRET_HEADERS]
    for secret in found:
        secrets.remember(secret, temporary=True)
        secrets.remember(quote_plus(secret), temporary=True)
