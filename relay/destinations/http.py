"""Any HTTP receiver, optionally with a Standard Webhooks signature."""

import base64
import contextlib
import hashlib
import hmac
import re
import time
from collections.abc import Sequence
from typing import Literal
from urllib.parse import quote

from relay.config import Secret, SettingError, Url
from relay.destinations.base import Record, json_array, ndjson
from relay.destinations.http_client import LoginSettings, Reply, WebDestination
from relay.destinations.outcomes import FailureKind, Outcome, Probe, Result, SendError

_LONGEST_TYPE_HEADER = 200
_ABOUT_THE_BODY = re.compile("content.?type|media.?type|unable to process records", re.IGNORECASE)


class HttpSettings(LoginSettings, kw_only=True, frozen=True):
    url: Url
    body: Literal["ndjson", "array", "single"] = "ndjson"
    signing_secret: tuple[Secret, ...] = ()
    """Several during a rotation."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.body == "array" and self.format in ("cef", "leef"):
            raise SettingError(
                "body", f"'{self.format}' is not JSON: use 'ndjson' for a line each, or 'single'"
            )
        for secret in self.signing_secret:
            _signing_key(secret)


class HttpDestination(WebDestination[HttpSettings]):
    Settings = HttpSettings

    def __init__(self, name: str, settings: HttpSettings) -> None:
        super().__init__(name, settings)
        self._keys = [_signing_key(secret) for secret in settings.signing_secret]
        if settings.body == "single":
            self.max_events = 1
        elif settings.body == "array":
            self.max_bytes -= 1

    async def send(self, records: Sequence[Record]) -> Result:
        headers = {"Content-Type": "application/json"}
        if self.settings.body == "single":
            body = records[0].data
            event_type = records[0].event.type[:_LONGEST_TYPE_HEADER]
            headers["X-Gitlab-Audit-Event-Type"] = quote(event_type, safe="")
        elif self.settings.body == "array":
            body = json_array(records)
        else:
            body = ndjson(records)
            headers["Content-Type"] = "application/x-ndjson"
        if not self.formatter.is_json:
            headers["Content-Type"] = "text/plain; charset=utf-8"
        if self._keys:
            headers |= self._signature(records, body)
        reply = await self.post(self.settings.url, body, headers)
        result = reply.classify()
        if reply.status == 415 or (result.outcome is Outcome.SPLIT and _ABOUT_THE_BODY.search(reply.text)):
            ndjson_refused = self.settings.body == "ndjson" and self.formatter.is_json
            change = "set 'body: array'" if ndjson_refused else "check 'body', 'format' and 'compression'"
            return reply.result(result.outcome, f"if it does not take this Content-Type, {change}")
        return result

    async def probe(self) -> Probe:
        method, reply = await self._ask()
        if reply.status >= 400 and reply.gateway_advice():
            return Probe.failed(reply.classify())
        if reply.status in (401, 407) or 300 <= reply.status < 400 or reply.status in (502, 503, 504):
            return Probe.failed(reply.classify())
        detail = f"reachable ({method} gives {reply.status}); cannot tell more without sending an event"
        return Probe("unknown", detail)

    async def _ask(self) -> tuple[str, Reply]:
        """OPTIONS follows where HEAD tells little: its 400 has no page, and Fluent Bit adds a body to it."""
        url = self.settings.url
        try:
            head = await self.request("HEAD", url, {})
        except SendError as error:
            if error.result.sign is not FailureKind.NONE:
                raise
            return "OPTIONS", await self.request("OPTIONS", url, {})
        if head.status == 400:
            await self.close()  # A stray body may still be on its way down that connection.
            with contextlib.suppress(SendError):
                return "OPTIONS", await self.request("OPTIONS", url, {})
        return "HEAD", head

    def _signature(self, records: Sequence[Record], body: bytes) -> dict[str, str]:
        """The id is the same for a retry of this batch, and differs for any other grouping."""
        refs = b"".join(record.event.ref.to_bytes(8) for record in records)
        message_id, timestamp = f"msg_{hashlib.sha256(refs).hexdigest()[:32]}", str(int(time.time()))
        signed = f"{message_id}.{timestamp}.".encode() + body
        digests = (base64.b64encode(hmac.digest(key, signed, "sha256")).decode() for key in self._keys)
        return {
            "webhook-id": message_id,
            "webhook-timestamp": timestamp,
            "webhook-signature": " ".join(f"v1,{digest}" for digest in digests),
        }


def _signing_key(secret: str) -> bytes:
    encoded = secret.removeprefix("whsec_")
    try:
        return base64.b64decode(encoded + "=" * (-len(encoded) % 4), validate=True)
    except ValueError:
        raise SettingError("signing_secret", "expected whsec_ followed by base64") from None
