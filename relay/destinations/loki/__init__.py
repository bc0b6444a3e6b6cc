"""Grafana Loki's push API."""

import re
from collections.abc import Sequence

import msgspec

from relay.config import PositiveDuration, Secret, SettingError, Text, Url
from relay.destinations.base import Record
from relay.destinations.http_client import LoginSettings, Reply, endpoint
from relay.destinations.loki.times import LokiEntry, Streams, refuses_times, take_refused
from relay.destinations.outcomes import DELIVERED, Outcome, Probe, Result
from relay.destinations.quoted_text import unquoted_matches
from relay.destinations.replies import probe_of_empty_request
from relay.destinations.settings import EventSize
from relay.destinations.time_window import MINUTE_MS, TimedDestination
from relay.events import Event, JsonObject
from relay.events.times import now_ms, rfc3339

_REQUEST_BYTES = 4_000_000  # A request above the tenant's burst, 6 MB by default, never passes.
_STAMP_BYTES = 24
_STREAMS_BYTES = 4000
_BLOCKED = 260
_MOST_LABELS = 12  # Of Loki's 15, two are the relay's and one is its own `service_name`.
_LATE_MS = 45 * MINUTE_MS
_ABOUT_A_BLOCK = re.compile("^ingestion blocked for user")
_ABOUT_LABELS = re.compile("label (name|value)|parsing labels|one label|missing (required|enforced) labels")

_encode = msgspec.json.encode


class LokiSettings(LoginSettings, kw_only=True, frozen=True):
    url: Url
    tenant: Text | None = None
    token: Secret | None = None
    labels: dict[str, Text] = msgspec.field(default_factory=lambda: {"job": "gitlab-audit"})
    max_age: PositiveDuration = 7 * 86400.0
    """The server's `reject_old_samples_max_age`."""
    max_event_bytes: EventSize = 256_000

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.token and self.username:
            raise SettingError("token", "give either this or 'username', not both")
        if len(self.labels) > _MOST_LABELS:
            raise SettingError("labels", f"can be at most {_MOST_LABELS}")
        for name in self.labels:
            if not re.fullmatch("(?!__|relay_)[A-Za-z_][A-Za-z0-9_]*", name):
                cause = "use letters, digits and '_', and start with neither '__' nor 'relay_'"
                raise SettingError(f"labels.{name}", f"is not a label name: {cause}")


class LokiDestination(TimedDestination[LokiSettings]):
    Settings = LokiSettings
    future_ms = 5 * MINUTE_MS

    def __init__(self, name: str, settings: LokiSettings) -> None:
        super().__init__(name, settings)
        self.past_ms = settings.max_age * 1000 * 0.99
        self.limit_batches(request_bytes=_REQUEST_BYTES, envelope=_STREAMS_BYTES, per_event=_STAMP_BYTES)
        self._url = endpoint(settings.url, "loki/api/v1/push")
        self._headers = {"Content-Type": "application/json"}
        if settings.tenant:
            self._headers["X-Scope-OrgID"] = settings.tenant
        if settings.token:
            self._headers["Authorization"] = f"Bearer {settings.token}"

    def encode(self, event: Event) -> bytes:
        return _encode(self.formatter.render(event, self.settings.max_event_bytes).decode())

    def preview(self, event: Event) -> str:
        return msgspec.json.decode(self.record(event).data, type=str)

    async def send_at(self, records: Sequence[Record], times: list[int]) -> Result:
        """A server with tighter limits than the usual ones gets what it refused again, stamped now.

        Those entries go last, since they would move a stream's cutoff past entries that it has stored.
        """
        refused: list[Record] = []
        result = await self._store(self._streams(records, times), refused)
        if refused and result.outcome is Outcome.DELIVERED:
            reply = await self._push(self._streams(refused, [now_ms()] * len(refused)))
            if (result := _classify(reply, refused)).outcome is Outcome.DELIVERED:
                self.warn("restamped", len(refused))
        return result

    async def probe(self) -> Probe:
        reply = await self._push({})
        if reply.status in (400, 422) and "at least one valid stream" in reply.text:
            return Probe("ok", "an empty push reaches Loki")
        return probe_of_empty_request(_classify(reply, []))

    async def _store(self, streams: Streams, refused: list[Record]) -> Result:
        """Push until all is stored but the entries with a refused time, which move to `refused`.

        A reply tells of one fault and hides the others, so the rest goes again. Loki folds exact repeats.
        """
        while streams := {key: entries for key, entries in streams.items() if entries}:
            records = [entry.record for entries in streams.values() for entry in entries]
            reply = await self._push(streams)
            if not refuses_times(reply, records):
                return _classify(reply, records)
            if taken := take_refused(reply.text, streams, records):
                refused += taken
                continue
            for key, entries in streams.items():  # The reply names no stream, so each is asked alone.
                if (result := await self._store({key: entries}, refused)).outcome is not Outcome.DELIVERED:
                    return result
            break
        return DELIVERED

    def _streams(self, records: Sequence[Record], times: list[int]) -> Streams:
        late = now_ms() - _LATE_MS
        streams: Streams = {}
        for record, time in zip(records, times, strict=True):
            event = record.event
            # Loki folds entries that agree in time and line, so the nanoseconds tell equal events apart.
            nanoseconds = time * 1_000_000 + (0 if self.is_distinct(event) else event.ref % 1_000_000)
            # It refuses what is an hour behind its stream, which cannot happen in a stream of one hour.
            hour = rfc3339(time)[:13] if time < late else ""
            streams.setdefault((event.source, hour), []).append(LokiEntry(nanoseconds, record))
        for entries in streams.values():
            entries.sort(key=lambda entry: (entry.nanoseconds, entry.record.data))
        return streams

    async def _push(self, streams: Streams) -> Reply:
        body = _encode({"streams": [self._stream(*key, entries) for key, entries in streams.items()]})
        return await self.post(self._url, body, self._headers)

    def _stream(self, source: str, hour: str, entries: list[LokiEntry]) -> JsonObject:
        return {
            "stream": {
                **self.settings.labels,
                "relay_source": source,
                **({"relay_hour": hour} if hour else {}),
            },
            "values": [(str(time), msgspec.Raw(record.data)) for time, record in entries],
        }


def _classify(reply: Reply, records: Sequence[Record]) -> Result:
    if reply.status == _BLOCKED or unquoted_matches(reply.text, _ABOUT_A_BLOCK, records):
        return reply.own_trouble("Loki blocks ingestion for this tenant: ask its operator")
    if refuses_times(reply, records):
        return reply.own_trouble("Loki refuses the current time: check both clocks")
    if reply.status == 400 and unquoted_matches(reply.text, _ABOUT_LABELS, records):
        return reply.own_trouble("check 'labels'")
    if reply.status == 400 and "max entry size" in reply.text.lower():
        return reply.result(Outcome.SPLIT, "set 'max_event_bytes' to the server's max_line_size")
    if reply.status == 401:
        return reply.result(Outcome.MISCONFIGURED, "check 'tenant' and the credential")
    return reply.classify_from("Loki")
