"""OpenTelemetry logs over HTTP."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Literal

import msgspec

from relay import __version__
from relay.config import Batch, PositiveDuration, Text, Url
from relay.destinations.base import Record
from relay.destinations.http_client import LoginSettings, Reply, endpoint
from relay.destinations.otlp import protobuf
from relay.destinations.outcomes import FailureKind, Outcome, Probe, Result
from relay.destinations.replies import probe_of_empty_request
from relay.destinations.settings import EventSize
from relay.destinations.time_window import TimedDestination, stamped_array
from relay.events import Event, Json, JsonObject
from relay.events.shortening import clip
from relay.events.times import rfc3339
from relay.formats import Severity, classify

_REQUEST_BYTES = 20_000_000  # The Collector's default.
_HEAD = b'{"timeUnixNano":"%d000000",'
_STAMP_BYTES = 37
_NAME_BYTES = 256
_SEVERITIES = {
    Severity.INFORMATIONAL: (9, "INFO"),
    Severity.LOW: (10, "INFO2"),
    Severity.MEDIUM: (13, "WARN"),
    Severity.HIGH: (14, "WARN2"),
    Severity.CRITICAL: (15, "WARN3"),
}


class OtlpSettings(LoginSettings, kw_only=True, frozen=True):
    url: Url
    encoding: Literal["json", "protobuf"] = "json"
    resource: dict[Text, Text] = msgspec.field(default_factory=dict)
    on_partial_success: Literal["dead_letter", "split"] = "dead_letter"
    max_age: PositiveDuration | None = None
    max_event_bytes: EventSize = 990_000
    batch: Batch = Batch(max_events=100)
    """Small, since a partial success does not say which of a batch's events it left out."""


class OtlpDestination(TimedDestination[OtlpSettings]):
    Settings = OtlpSettings
    future_ms = math.inf

    def __init__(self, name: str, settings: OtlpSettings) -> None:
        super().__init__(name, settings)
        self.past_ms = (settings.max_age or math.inf) * 1000 * 0.99
        self._url = endpoint(settings.url, "v1/logs")
        self._json = settings.encoding == "json"
        self._write = msgspec.json.encode if self._json else protobuf.write
        self._headers = {"Content-Type": "application/json" if self._json else "application/x-protobuf"}
        envelope = len(self._request([])) + 16  # Protobuf's lengths grow with the batch.
        self.limit_batches(request_bytes=_REQUEST_BYTES, envelope=envelope, per_event=_STAMP_BYTES)

    def encode(self, event: Event) -> bytes:
        number, text = _SEVERITIES[classify(event.type, event.fields()).severity]
        event_type = clip(event.type, _NAME_BYTES)
        attributes = {
            "gitlab.event.id": clip(event.id() or "", _NAME_BYTES),
            "gitlab.event.type": event_type,
            "gitlab.event.time": rfc3339(event.created_ms()),
            "gitlab.source": event.source,
        }
        record = {
            "observedTimeUnixNano": str(event.received_ms * 1_000_000),
            "severityNumber": number,
            "severityText": text,
            "eventName": f"gitlab.audit.{event_type}",
            "attributes": _attributes(attributes),
        }

        def wrap(line: bytes) -> bytes:
            return self._write({**record, "body": {"stringValue": line.decode()}})

        return self.fit(event, self.settings.max_event_bytes, wrap)

    def preview(self, event: Event) -> str:
        return self.formatter.render(self.redact(event), self.settings.max_event_bytes).decode()

    async def send_at(self, records: Sequence[Record], times: list[int]) -> Result:
        logs: Json
        if self._json:
            logs = msgspec.Raw(stamped_array(_HEAD, times, records))
        else:
            stamps = (protobuf.write({"timeUnixNano": time * 1_000_000}) for time in times)
            logs = [stamp + record.data for stamp, record in zip(stamps, records, strict=True)]
        return self._classify(await self.post(self._url, self._request(logs), self._headers), len(records))

    async def probe(self) -> Probe:
        return probe_of_empty_request(await self.send_at([], []))

    def _request(self, logs: Json) -> bytes:
        resource = {"attributes": _attributes({"service.name": "gitlab", **self.settings.resource})}
        scope = {"scope": {"name": "gitlab-audit-relay", "version": __version__}, "logRecords": logs}
        return self._write({"resourceLogs": [{"resource": resource, "scopeLogs": [scope]}]})

    def _classify(self, reply: Reply, count: int) -> Result:
        if reply.status >= 400 and "protobuf" in reply.headers.get("Content-Type", ""):
            reply = dataclasses.replace(reply, body=protobuf.status_message(reply.body))
        result = reply.classify()
        if reply.status in (415, 500) or (reply.status == 400 and not result.advice):
            other = "protobuf" if self._json else "json"
            advice = f"if it takes no event at all, try 'encoding: {other}', or no 'compression'"
            return reply.result(result.outcome, advice)
        if result.outcome is not Outcome.DELIVERED:
            return result
        try:
            rejected, message = _partial_success(reply)
        except (ValueError, TypeError, AttributeError):
            return reply.classify_from("an OTLP receiver", genuine=False)
        if rejected <= 0:
            if not message:
                return result
            self.warn("receiver_warning", count)
            return Result(Outcome.DELIVERED, "taken with a warning", "check the receiver's log", message)
        reason = f"the receiver rejected {rejected} of a batch of {count}"
        if self.settings.on_partial_success == "split":
            return Result(Outcome.SPLIT, reason, reply=message)
        if rejected >= count:
            return Result(Outcome.REJECTED, reason, reply=message)
        reason += f" without saying which; it kept the other {count - rejected}, which a redrive repeats"
        advice = "mend the cause at the receiver, then redrive the dead letters"
        return Result(Outcome.REJECTED, reason, advice, message, sign=FailureKind.PARTLY_KEPT)


def _attributes(values: Mapping[str, str]) -> list[JsonObject]:
    return [{"key": key, "value": {"stringValue": value}} for key, value in values.items() if value]


def _partial_success(reply: Reply) -> tuple[int, str]:
    """Raises if the body is not an export response in either encoding."""
    if not reply.body.lstrip().startswith(b"{") or "protobuf" in reply.headers.get("Content-Type", ""):
        return protobuf.read_response(reply.body)
    if reply.classify_from("OTLP").outcome is not Outcome.DELIVERED:
        raise ValueError("not an export response")
    fields = reply.fields()
    partial = fields.get("partialSuccess") or fields.get("partial_success") or {}
    rejected = partial.get("rejectedLogRecords") or partial.get("rejected_log_records") or 0
    return int(rejected), str(partial.get("errorMessage") or partial.get("error_message") or "")
