"""The settings of `type: kafka`, and what they become in librdkafka's terms."""

import re
import ssl
from typing import Annotated, Any, Literal

from relay import secrets
from relay.config import DestinationSettings, Secret, Section, SettingError, Text
from relay.config.field_names import warning_about
from relay.config.schema import ClientTls, FieldPath
from relay.config.values import Scalar
from relay.destinations.settings import EventSize, require_extra

ENVELOPE_BYTES = 1000
"""The most that a key, the headers and Kafka's own framing add to an event."""
_BATCH_BYTES = 1_000_000  # Within the defaults of Kafka and of Event Hubs.
_LARGEST_EVENT_BYTES = 100_000_000  # A broker's default for a whole request.
_LONGEST_TIMEOUT_SECONDS = 300  # librdkafka's, for a request.
_BROKER = re.compile(r"(?:[\w.-]+|\[[0-9A-Fa-f:.]+\]):([0-9]{1,5})", re.ASCII)


def _brokers(text: str) -> str:
    """Consoles give their brokers as one text with commas."""
    addresses = [part.strip() for part in text.split(",")]
    for address in addresses:
        if "://" in address:
            raise ValueError("expected host:port without a scheme; 'tls' and 'sasl' choose the protocol")
        if not (found := _BROKER.fullmatch(address)) or not 0 < int(found[1]) < 65536:
            raise ValueError("is not an address such as kafka-1.example.com:9093")
    return ",".join(addresses)


class KafkaTls(ClientTls, kw_only=True, frozen=True):
    enabled: bool = True


class Sasl(Section, kw_only=True, frozen=True):
    mechanism: Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"]
    username: Text
    password: Secret

    def __post_init__(self) -> None:
        for key in re.findall("SharedAccessKey=([^;]+)", self.password):
            secrets.remember(key)


class KafkaSettings(DestinationSettings, kw_only=True, frozen=True):
    brokers: tuple[Annotated[str, Scalar(_brokers)], ...]
    topic: Text
    key: FieldPath | None = None
    tls: KafkaTls = KafkaTls()
    sasl: Sasl | None = None
    compression: Literal["none", "gzip", "snappy", "lz4", "zstd"] = "none"
    idempotent: bool = True
    max_event_bytes: EventSize = 990_000

    def __post_init__(self) -> None:
        super().__post_init__()
        require_extra("kafka", "confluent_kafka")
        if not self.brokers:
            raise SettingError("brokers", "needs at least one address")
        if not re.fullmatch(r"[\w.-]{1,249}", self.topic, re.ASCII) or self.topic in (".", ".."):
            raise SettingError(
                "topic", "is not a topic's name: use up to 249 letters, digits, '_', '-' and '.'"
            )
        if not self.tls.enabled and self.tls != KafkaTls(enabled=False):
            raise SettingError("tls", "its other keys have no effect with 'enabled: false'")
        if self.tls.server_name:
            cause = "Kafka's client checks each broker against the name that it advertises, and no other"
            raise SettingError("tls", f"'server_name' cannot be used here: {cause}")
        if self.max_event_bytes > _LARGEST_EVENT_BYTES:
            raise SettingError("max_event_bytes", "can be at most 100MB")
        if self.timeout > _LONGEST_TIMEOUT_SECONDS:
            raise SettingError("timeout", "can be at most 5m")
        if self.key and self.key.startswith("relay."):
            raise SettingError("key", "must be a field of the event, such as entity_path")

    def warnings(self) -> dict[str, str]:
        found = {}
        if self.sasl and self.sasl.mechanism == "PLAIN" and not self.tls.enabled:
            found["sasl"] = "PLAIN without TLS sends the password in clear; delete 'tls.enabled: false'"
        if self.key and (warning := warning_about(self.key)):
            found["key"] = f"'{self.key}' {warning}"
        return found

    def for_client(self) -> dict[str, Any]:
        """How to reach the cluster."""
        tls, sasl = self.tls, self.sasl
        options: dict[str, Any] = {
            "bootstrap.servers": ",".join(self.brokers),
            "client.id": "gitlab-audit-relay",
            "security.protocol": ("sasl_" if sasl else "") + ("ssl" if tls.enabled else "plaintext"),
            # A misspelt topic would be made with the broker's defaults, and read by nobody.
            "allow.auto.create.topics": False,
            "enable.metrics.push": False,
            # Azure drops a connection without a word after 240 idle seconds.
            "socket.keepalive.enable": True,
            "connections.max.idle.ms": 180_000,
            "topic.metadata.refresh.interval.ms": 60_000,
            "metadata.max.age.ms": 180_000,
            "socket.timeout.ms": max(self._timeout_ms, 1000),
            # Leaves time to try another broker.
            "socket.connection.setup.timeout.ms": max(self._timeout_ms // 3, 1000),
        }
        if tls.enabled:
            system = ssl.get_default_verify_paths()  # librdkafka's own search ignores SSL_CERT_FILE.
            files = {
                "ca": tls.ca or system.cafile or system.capath,
                "certificate": tls.cert,
                "key": tls.key or tls.cert,
            }
            options |= {f"ssl.{name}.location": str(path) for name, path in files.items() if path}
            options["enable.ssl.certificate.verification"] = tls.verify
            options["ssl.endpoint.identification.algorithm"] = "https" if tls.verify else "none"
        if sasl:
            options["sasl.mechanism"] = sasl.mechanism
            options["sasl.username"], options["sasl.password"] = sasl.username, sasl.password
        return options

    def for_producer(self) -> dict[str, Any]:
        return self.for_client() | {
            "acks": "all",
            "enable.idempotence": self.idempotent,
            # With endless retries, every cause would come back as a timeout.
            "retries": 3,
            "request.timeout.ms": max(self._timeout_ms, 1),
            "message.timeout.ms": 0,  # The relay keeps the time, so that it can say what it waited for.
            "compression.type": self.compression,
            "partitioner": "murmur2_random",  # As in Java's client.
            "batch.size": min(self.batch.max_bytes, _BATCH_BYTES),
            "message.max.bytes": max(self.max_event_bytes + ENVELOPE_BYTES, _BATCH_BYTES),
            # A producer holds one batch, which the engine has bounded.
            "queue.buffering.max.messages": 0,
            "queue.buffering.max.kbytes": 2**31 - 1,
        }

    @property
    def _timeout_ms(self) -> int:
        return int(self.timeout * 1000)
