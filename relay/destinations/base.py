"""The contract between the delivery engine and a destination."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar, Generic, TypeVar

import msgspec

from relay import metrics
from relay.config import DestinationSettings
from relay.destinations.outcomes import Probe, Result
from relay.events import Event
from relay.formats import Formatter, Redactor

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
    long after `record`. It calls `close` last. It sets no timeout: a send must end by itself.
    """

    Settings: ClassVar[type[DestinationSettings]]

    def __init__(self, name: str, settings: S) -> None:
        self.name = name
        self.settings = settings
        self.formatter = Formatter(settings.format, settings.add, on_shortened=lambda: self.warn("shortened"))
        self.max_events = settings.batch.max_events
        self.max_bytes = settings.batch.max_bytes
        """A batch's `data`, plus one byte an event, stays within this, unless it is a single event.
        A subclass lowers both limits to those of its vendor."""
        self._redactor = Redactor(settings.redact)

    def warn(self, reason: str, events: int = 1) -> None:
        """Count events that pass with a caveat. `reason` is a metric label, so it is a constant."""
        metrics.DESTINATION_WARNINGS.labels(self.name, reason).inc(events)

    def redact(self, event: Event) -> Event:
        return self._redactor.apply(event) if self._redactor.active else event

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

    @abstractmethod
    async def send(self, records: Sequence[Record]) -> Result | list[Result]:
        """Return one result for the batch, or one for each record in order.

        SendError gives its result to the batch; any other exception counts as misconfigured.
        """

    @abstractmethod
    async def probe(self) -> Probe:
        """Check address and credentials without writing an event. SendError counts as failed."""

    async def close(self) -> None:
        """Release connections and files."""


def ndjson(records: Sequence[Record]) -> bytes:
    return b"\n".join([*[record.data for record in records], b""])


def json_array(records: Sequence[Record]) -> bytes:
    return b"[%b]" % b",".join([record.data for record in records])
