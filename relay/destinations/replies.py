"""An HTTP reply: how much of it is read, and what it means unless a vendor says otherwise."""

import contextlib
import re
import time
import zlib
from dataclasses import dataclass
from email.utils import parsedate_to_datetime

import aiohttp
import msgspec
from multidict import MultiMapping

from relay.destinations.outcomes import DELIVERED, FailureKind, Outcome, Probe, Result
from relay.events import JsonObject
from relay.network.errors import is_passing
from relay.network.proxies import blame_proxy

MAX_REPLY_BYTES = 4 * 1024 * 1024
_ENDLESS_BYTES = 256 * 1024 * 1024
_ABOUT_THE_REQUEST = (400, 413, 422)
_GZIP_OR_ZLIB = zlib.MAX_WBITS | 32

_ADVICE = {
    401: "the credential was refused: renew it in the configuration",
    403: "the credential lacks a permission, or has expired",
    404: "check the address in the configuration",
    405: "check the address in the configuration",
    407: "check the credentials in 'proxy'",
    501: "the destination does not support this request: check the address and 'headers'",
}
_GATEWAY_PAGES = (
    (
        re.compile(
            "plain HTTP request was sent to HTTPS port|HTTP request to an HTTPS server|speaking plain HTTP"
        ),
        "this port speaks TLS: start the address with https://",
    ),
    (
        re.compile("No required SSL certificate was sent"),
        "the server wants a client certificate: set 'tls.cert' and 'tls.key'",
    ),
    (
        re.compile("The SSL certificate error"),
        "the server refuses the client certificate: check 'tls.cert', its expiry and its CA",
    ),
    (
        re.compile("Request Header Or Cookie Too Large"),
        "the server refuses headers this long: check 'headers'",
    ),
)


@dataclass(frozen=True)
class Reply:
    status: int
    headers: MultiMapping[str]
    body: bytes
    whole: bool = True
    """False if the body broke off, ran past the timeout, or seems endless."""
    proxy: str | None = None
    """The proxy that may have answered in the server's place."""

    @property
    def text(self) -> str:
        return self.body.decode(errors="replace")

    def fields(self) -> JsonObject:
        """The body's fields; none unless it is a JSON object."""
        return self._object() or {}

    def _object(self) -> JsonObject | None:
        try:
            return msgspec.json.decode(self.body, type=dict)
        except (ValueError, RecursionError):
            return None

    def result(
        self, outcome: Outcome, advice: str = "", reason: str = "", sign: FailureKind = FailureKind.NONE
    ) -> Result:
        """A result that quotes this reply and carries its `Retry-After`."""
        wait = self.headers.get("Retry-After")
        if not sign and (self.status == 429 or (wait is not None and self.status not in _ABOUT_THE_REQUEST)):
            sign = FailureKind.BUSY
        source, advice = blame_proxy(self.proxy, self.status, self.headers, advice)
        reason = (reason or f"HTTP {self.status}") + source
        return Result(outcome, reason, advice, self.text, _retry_after(wait), sign)

    def own_trouble(self, advice: str, reason: str = "") -> Result:
        """For a reply that names a setting or a state of the destination, so that no event is to blame."""
        return self.result(Outcome.MISCONFIGURED, advice, reason, FailureKind.BUSY)

    def classify_from(self, vendor: str, *, genuine: bool | None = None) -> Result:
        """Like `classify`, but a 2xx counts only if its body is `genuine`: a login page says 200 too.

        By default that is an empty body, or a JSON object that names no error.
        """
        result = self.classify()
        if result.outcome is not Outcome.DELIVERED:
            return result
        if genuine is None:
            fields = self._object() if self.body.strip() else {}
            genuine = fields is not None and not (fields.get("error") or fields.get("errors"))
        if genuine:
            return result
        advice = "check the address, and any proxy or login page in front of it"
        # No sign, as for a redirect: a web firewall may answer so to a single event.
        return self.result(Outcome.MISCONFIGURED, advice, f"HTTP {self.status}, but not as {vendor} answers")

    def classify(self) -> Result:
        """The outcome that the status alone implies."""
        if 200 <= self.status < 300:
            if self.whole:
                return DELIVERED
            advice = "check what answers at this address"
            return self.result(Outcome.RETRY, advice, "the reply did not end", FailureKind.BUSY)
        if self.status in _ABOUT_THE_REQUEST:
            return self.result(Outcome.SPLIT, self.gateway_advice())
        if is_passing(self.status):
            advice = "the destination is busy or failing; the relay keeps trying"
            return self.result(
                Outcome.RETRY, advice, sign=FailureKind.TIMEOUT if self.status == 408 else FailureKind.NONE
            )
        if 300 <= self.status < 400:
            advice = "redirects are not followed: configure the final address"
            return self.result(Outcome.MISCONFIGURED, advice)
        advice = self.gateway_advice() or _ADVICE.get(self.status, "check the destination's settings")
        return self.result(
            Outcome.MISCONFIGURED, advice, sign=FailureKind.UNSEEN if self.status == 407 else FailureKind.NONE
        )

    def gateway_advice(self) -> str:
        """For the pages of a web server in front. Since an event can quote them, they give advice only."""
        start = self.body[:2000].decode(errors="replace")
        return next((advice for pattern, advice in _GATEWAY_PAGES if pattern.search(start)), "")


def probe_of_empty_request(result: Result) -> Probe:
    """Like `Probe.of_empty_request`, but without events in it a gateway's page can be believed."""
    if any(result.advice == advice for _, advice in _GATEWAY_PAGES):
        return Probe.failed(result)
    probe = Probe.of_empty_request(result)
    if probe.verdict == "unknown" and result.advice:
        return Probe("unknown", f"{probe.detail}; {result.advice}")
    return probe


async def read_reply(response: aiohttp.ClientResponse, proxy: str | None = None) -> Reply:
    """Keeps little more than MAX_REPLY_BYTES. The rest of a 2xx is read only to see that it ends."""
    body, size, whole = bytearray(), 0, False
    most = _ENDLESS_BYTES if 200 <= response.status < 300 else MAX_REPLY_BYTES
    with contextlib.suppress(aiohttp.ClientError, OSError):
        while size <= most and not whole:
            chunk = await response.content.read(64 * 1024)
            if size <= MAX_REPLY_BYTES:
                body += chunk
            size, whole = size + len(chunk), not chunk
    if not whole:
        response.close()
    data = bytes(body)
    if "Content-Encoding" in response.headers:
        # Unpacked here, since aiohttp would lose the status over a body that it cannot unpack.
        with contextlib.suppress(zlib.error):
            data = zlib.decompressobj(_GZIP_OR_ZLIB).decompress(data, MAX_REPLY_BYTES + 1) or data
    return Reply(response.status, response.headers, data, whole, proxy)


def _retry_after(value: str | None) -> float | None:
    if value is None:
        return None
    try:
        seconds = float(value)
    except ValueError:
        try:
            seconds = parsedate_to_datetime(value).timestamp() - time.time()
        except (ValueError, OverflowError):
            return None
    return seconds if seconds > 0 else None
