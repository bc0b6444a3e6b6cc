"""The contract between the delivery engine and a destination."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import ClassVar, Generic, TypeVar

import msgspec

from relay import metrics
from relay.config import DestinationSettings
from relay.destinations.outcomes import Outcome, Probe, Result
from relay.destinations.reply_timer import ReplyTimer
from relay.events import Event, Json
from relay.events.relay_fields import EnrichedEvent
from relay.formats import Formatter, Redactor
from relay.store import Store

S = TypeVar("S", bound=DestinationSettings)


class Record(msgspec.Struct, gc=False):
    event: Event
    """Already redacted."""
    data: bytes
    """What `encode` made of it."""


class Destination(ABC, Generic[S]):
    """Encodes, sends and classifies. Batching, retries and dead letters are the engine's.

    The constructor does no I/O and needs no event loop; connect on first use. The engine calls
    `record` for each event and `send` for each batch, up to `concurrency` sends at once and possibly
    long after `record`. It calls `close` last. A send must end by itself, and be safe to cancel:
    after a timeout, the engine gives up early on one that takes far longer than the others.
    """

    Settings: ClassVar[type[DestinationSettings]]
    KEEPS_BATCHES: ClassVar[bool] = False
    """Whether a failed batch must be retried as it was, rather than regrouped with later events."""

    def __init__(self, name: str, settings: S) -> None:
        self.name = name
        self.settings = settings
        formatter = partial(
            Formatter,
            settings.format,
            settings.add,
            leef_delimiter=settings.leef_delimiter,
            original=settings.original,
            usernames=settings.enrich.users,
        )
        self.formatter = formatter(on_shortened=lambda: self.warn("shortened"))
        self.max_events = settings.batch.max_events
        self.max_bytes = settings.batch.max_bytes
        """A batch's `data`, plus one byte an event, stays within this, unless it is a single event.
        A subclass lowers both limits to those of its vendor."""
        self.reply_timer = ReplyTimer()
        self._redactor = Redactor(settings.redact, name)
        self._uncounted = formatter()

    def limit_batches(self, *, request_bytes: int, envelope: int = 0, per_event: int = 0) -> None:
        """Keep a request within the vendor's `request_bytes`, and within `batch.max_bytes`.

        `envelope` and `per_event` are the bytes that `send` adds around the batch and to each record.
        """
        room = min(self.max_bytes, request_bytes) - envelope
        if per_event:
            self.max_events = max(min(self.max_events, room // 4 // per_event), 1)
        self.max_bytes = max(room - self.max_events * per_event, 1)

    def warn(self, reason: str, events: int = 1) -> None:
        """Count events that pass with a caveat. `reason` is a metric label, so it is a constant."""
        metrics.DESTINATION_WARNINGS.labels(self.name, reason).inc(events)

    def redact(self, event: Event) -> Event:
        return self._redactor.apply(event) if self._redactor.active else event

    def without_look_ups(self, event: Event) -> Event:
        """A record's event as it would be without `enrich`, for an id that no look-up may change."""
        return self.redact(event.received) if isinstance(event, EnrichedEvent) and event.received else event

    def record(self, event: Event) -> Record:
        """Redact and encode. If this raises, the event is rejected."""
        event = self.redact(event)
        return Record(event, self.encode(event))

    def preview(self, event: Event) -> str:
        """What `relay route` shows. Override it where the encoded form is not readable."""
        return self.record(event).data.decode(errors="replace").rstrip("\n")

    def encode(self, event: Event) -> bytes:
        """This event's part of a request."""
        return self.formatter.render(event)

    def fit(self, event: Event, limit: int, wrap: Callable[[bytes], bytes]) -> bytes:
        """`wrap` of the formatted event, which is shortened until the result is within `limit` bytes."""
        line = self._uncounted.render(event)
        if len(line) <= limit and len(data := wrap(line)) <= limit:
            return data
        room = min(limit, len(line) - 1)
        while len(data := wrap(line := self._uncounted.render(event, room))) > limit:
            room = len(line) * limit // len(data) * 99 // 100
        self.warn("shortened")
        return data

    def is_distinct(self, event: Event) -> bool:
        """Whether another event of this source with the same line can only be a repeat of this one."""
        return not self._redactor.active and event.id() is not None

    async def timed_send(self, records: Sequence[Record]) -> Result | list[Result]:
        """`send`, as the engine calls it."""
        began = time.monotonic()
        with self.reply_timer.request():
            answer = await self.send(records)
        if isinstance(answer, list) or answer.outcome is Outcome.DELIVERED:
            self.reply_timer.delivered_in(time.monotonic() - began)
        return answer

    @abstractmethod
    async def send(self, records: Sequence[Record]) -> Result | list[Result]:
        """Return one result for the batch, or one for each record in order.

        DELIVERED with a `reason` is a caveat, which trace shows. With `advice`, so do status and the
        log. SendError gives its result to the batch; any other exception counts as misconfigured.
        """

    @abstractmethod
    async def probe(self) -> Probe:
        """Check address and credentials without writing an event. SendError counts as failed."""

    def start(self, store: Store) -> None:
        """Begin any work of its own. Only a worker calls this, before the first send."""

    def retire(self) -> None:
        """Withdraw what status says about these settings."""
        self._redactor.close()

    async def close(self) -> None:
        """Release connections and files."""


def as_text(value: Json) -> str:
    """A field whose type varies between events, for a destination that fixes one type."""
    return value if type(value) is str else msgspec.json.encode(value).decode()


def ndjson(records: Sequence[Record]) -> bytes:
    return b"\n".join([*[record.data for record in records], b""])


def json_array(records: Sequence[Record]) -> bytes:
    return b"[%b]" % b",".join([record.data for record in records])
