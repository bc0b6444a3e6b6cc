"""A Kafka topic: one record for each event. The client library is imported on first use."""

import hashlib
import threading
from collections.abc import Sequence
from typing import TYPE_CHECKING

from relay import import_lock
from relay.destinations.base import Destination, Record, as_text
from relay.destinations.kafka.settings import KafkaSettings
from relay.destinations.outcomes import Probe, Result
from relay.destinations.threads import in_own_thread
from relay.events import Event, Json, as_streamed
from relay.events.shortening import clip

if TYPE_CHECKING:
    from relay.destinations.kafka.producer import KafkaWriter

_LONGEST_BYTES = 255
"""Of a key, and of the type in a header."""


class KafkaDestination(Destination[KafkaSettings]):
    """Each send has a thread and a producer to itself. Producers that did well are used again."""

    Settings = KafkaSettings

    def __init__(self, name: str, settings: KafkaSettings) -> None:
        super().__init__(name, settings)
        self._idle: list[KafkaWriter] = []
        self._lock, self._closed = threading.Lock(), False

    def encode(self, event: Event) -> bytes:
        return self.formatter.render(event, self.settings.max_event_bytes)

    async def send(self, records: Sequence[Record]) -> list[Result]:
        abandoned = threading.Event()
        try:
            return await in_own_thread(lambda: self._write(records, abandoned))
        finally:
            abandoned.set()

    async def probe(self) -> Probe:
        return await in_own_thread(self._probe)

    async def close(self) -> None:
        with self._lock:
            idle, self._idle, self._closed = self._idle, [], True
        for writer in idle:
            await in_own_thread(writer.close)

    def _probe(self) -> Probe:
        with import_lock.ONE_AT_A_TIME:
            from relay.destinations.kafka.probe import probe

        return probe(self.name, self.settings)

    def _write(self, records: Sequence[Record], abandoned: threading.Event) -> list[Result]:
        with import_lock.ONE_AT_A_TIME:
            from relay.destinations.kafka.producer import KafkaMessage, KafkaWriter

        messages = [KafkaMessage(each.data, self._key(each.event), _headers(each.event)) for each in records]
        with self._lock:
            writer = self._idle.pop() if self._idle else None
        writer = writer or KafkaWriter(self.name, self.settings)
        try:
            return writer.write(messages, abandoned)
        finally:
            with self._lock:
                if kept := not (writer.spent or self._closed):
                    self._idle.append(writer)
            if not kept:
                # Closing waits for any look-up of a name, which the result need not.
                threading.Thread(target=writer.close, daemon=True).start()

    def _key(self, event: Event) -> bytes | None:
        if self.settings.key is None:
            return None
        path = self.settings.key
        value = event.type if path == "event_type" else _find(as_streamed(event.fields()), path)
        if value is None or value == "":
            return None
        key = as_text(value).encode(errors="replace")
        return key if len(key) <= _LONGEST_BYTES else hashlib.sha256(key).hexdigest().encode()


def _headers(event: Event) -> dict[str, str | bytes | None]:
    return {"event_type": clip(event.type, _LONGEST_BYTES), "source": event.source}


def _find(value: Json, path: str) -> Json:
    """A key may itself hold dots."""
    while type(value) is dict and path not in value and "." in path:
        head, _, path = path.partition(".")
        value = value.get(head)
    return value.get(path) if type(value) is dict else None
