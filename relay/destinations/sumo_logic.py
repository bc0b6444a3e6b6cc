"""A Sumo Logic HTTP source."""

from collections.abc import Sequence
from typing import Literal

from yarl import URL

from relay.config import Secret, SecretUrl, Text
from relay.destinations.base import Record
from relay.destinations.http_client import WebSettings, endpoint
from relay.destinations.outcomes import Outcome, Probe, Result
from relay.destinations.replies import probe_of_empty_request
from relay.destinations.time_window import DAY_MS, TimedDestination
from relay.events import Event
from relay.events.times import rfc3339

_REQUEST_BYTES = 1_000_000
_MESSAGE_BYTES = 64_000
_STAMP_BYTES = 27


class SumoSettings(WebSettings, kw_only=True, frozen=True):
    url: SecretUrl
    token: Secret | None = None
    """For a source whose address holds no secret."""
    category: Text | None = None
    compression: Literal["none", "gzip"] = "gzip"


class SumoDestination(TimedDestination[SumoSettings]):
    Settings = SumoSettings
    past_ms, future_ms = 364 * DAY_MS, DAY_MS  # Sumo Logic allows 365 days and 2.

    def __init__(self, name: str, settings: SumoSettings) -> None:
        super().__init__(name, settings)
        self.limit_batches(request_bytes=_REQUEST_BYTES, per_event=_STAMP_BYTES)
        bare = URL(settings.url).path == "/"
        self._url = endpoint(settings.url, "receiver/v1/http") if bare else settings.url
        optional = {"X-Sumo-Token": settings.token, "X-Sumo-Category": settings.category}
        self._headers = {key: value for key, value in optional.items() if value}
        self._headers["Content-Type"] = "text/plain; charset=utf-8"

    def encode(self, event: Event) -> bytes:
        return self.formatter.render(event, _MESSAGE_BYTES - _STAMP_BYTES)

    def preview(self, event: Event) -> str:
        record = self.record(event)
        return self._line(record.data, record.event.created_ms()).decode().rstrip("\n")

    async def send_at(self, records: Sequence[Record], times: list[int]) -> Result:
        body = b"".join([self._line(record.data, time) for record, time in zip(records, times, strict=True)])
        reply = await self.post(self._url, body, self._headers)
        if reply.status in (401, 403, 404):
            return reply.result(Outcome.MISCONFIGURED, "copy the source's current address to 'url'")
        fields = reply.fields()
        # A plain success has no body. A warning repeats the status, and may list `errors`.
        result = reply.classify_from("Sumo Logic", genuine=True if fields.get("status") == 200 else None)
        if result.outcome is Outcome.DELIVERED and any(map(fields.get, ("code", "message", "errors"))):
            self.warn("receiver_warning", len(records))
            advice = (
                "if it names dropped fields, check X-Sumo-Fields in 'headers' against the account's fields"
            )
            return reply.result(Outcome.DELIVERED, advice, "taken with a warning")
        return result

    async def probe(self) -> Probe:
        return probe_of_empty_request(await self.send_at([], []))

    def _line(self, data: bytes, time: int) -> bytes:
        """Sumo Logic takes the leftmost time in a line, which could else be a token's expiry date."""
        if not self.formatter.is_json:
            return b"%b %b\n" % (rfc3339(time).encode(), data)
        return b'{"timestamp":%d%b%b\n' % (time, b"," if b'"' in data else b"", data[1:])
