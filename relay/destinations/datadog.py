"""Datadog's log intake, version 2."""

from collections.abc import Sequence
from typing import Literal

import msgspec

from relay.config import Secret, Text, Url
from relay.destinations.base import Record, as_text
from relay.destinations.http_client import Reply, WebSettings, endpoint
from relay.destinations.outcomes import Outcome, Probe, Result
from relay.destinations.settings import JSON_FORMATS
from relay.destinations.time_window import HOUR_MS, TimedDestination, stamped_array
from relay.events import Event, as_streamed
from relay.events.shortening import clip
from relay.events.times import rfc3339

_INTAKE = "api/v2/logs"
_REQUEST_BYTES = 5_000_000
_MOST_EVENTS = 1000
_LOG_BYTES = 999_000
_HEAD = b'{"timestamp":%d,'
_STAMP_BYTES = 26
_NAME_BYTES = 256

Site = Literal[
    "datadoghq.com",
    "us3.datadoghq.com",
    "us5.datadoghq.com",
    "ap1.datadoghq.com",
    "ap2.datadoghq.com",
    "uk1.datadoghq.com",
    "datadoghq.eu",
    "ddog-gov.com",
    "us2.ddog-gov.com",
]


class DatadogSettings(WebSettings, kw_only=True, frozen=True):
    FORMATS = JSON_FORMATS

    api_key: Secret
    site: Site = "datadoghq.com"
    url: Url | None = None
    api_url: Url | None = None
    """Where the probe asks. With `url` alone it asks there, so that the key goes nowhere else."""
    source: Text = "gitlab-audit"
    service: Text = "gitlab"
    host: Text | None = None
    tags: tuple[Text, ...] = ()
    compression: Literal["none", "gzip"] = "gzip"


class DatadogDestination(TimedDestination[DatadogSettings]):
    Settings = DatadogSettings
    past_ms, future_ms = 17 * HOUR_MS, HOUR_MS  # Datadog allows 18 hours and 2.

    def __init__(self, name: str, settings: DatadogSettings) -> None:
        super().__init__(name, settings)
        self.max_events = min(self.max_events, _MOST_EVENTS)
        self.limit_batches(request_bytes=_REQUEST_BYTES, envelope=1, per_event=_STAMP_BYTES)
        self._url = endpoint(settings.url or f"https://http-intake.logs.{settings.site}", _INTAKE)
        api = self._url.partition(_INTAKE)[0] if settings.url else f"https://api.{settings.site}"
        self._probe_url = endpoint(settings.api_url or api, "api/v1/validate")
        self._headers = {"DD-API-KEY": settings.api_key, "Content-Type": "application/json"}

    def encode(self, event: Event) -> bytes:
        settings = self.settings
        log = {
            "ddsource": settings.source,
            "service": settings.service,
            **({"hostname": settings.host} if settings.host else {}),
            "ddtags": ",".join((*settings.tags, f"gitlab_source:{event.source}")),
            "message": _message(event),
            "event_time": rfc3339(event.created_ms()),
        }
        # Nested, since Datadog would take a top-level `@timestamp`, `date`, `status` or `host` for its own.
        return self.fit(
            event, _LOG_BYTES, lambda line: msgspec.json.encode({**log, "audit": msgspec.Raw(line)})
        )

    async def send_at(self, records: Sequence[Record], times: list[int]) -> Result:
        return _classify(await self.post(self._url, stamped_array(_HEAD, times, records), self._headers))

    async def probe(self) -> Probe:
        reply = await self.request("GET", self._probe_url, self._headers)
        if reply.status in (404, 405) and self.settings.url and not self.settings.api_url:
            return Probe("unknown", "reachable; cannot tell whether the key is valid without 'api_url'")
        return Probe.of(_classify(reply, genuine=reply.fields().get("valid") is True), "the API key is valid")


def _classify(reply: Reply, *, genuine: bool | None = None) -> Result:
    if reply.status in (401, 403):
        return reply.result(Outcome.MISCONFIGURED, "check 'api_key', and that it belongs to 'site'")
    return reply.classify_from("Datadog", genuine=genuine)


def _message(event: Event) -> str:
    """It starts with fixed words, since Datadog lifts the fields out of a message that is JSON."""
    fields = as_streamed(event.fields())
    parts = (("GitLab", event.type), ("by", fields.get("author_name")), ("in", fields.get("entity_path")))
    return " ".join(f"{word} {clip(as_text(value), _NAME_BYTES)}" for word, value in parts if value)
