"""What Kafka's errors mean. They are told apart by name: `retriable()` is false even for a timeout.

A broker does not read a record, so nearly every failure is the cluster's or a setting's. One partition
can fail while the others pass, which looks just like bad events. So these results carry a sign that
clears the events, and a timeout is never `FailureKind.TIMEOUT`. Only INVALID_RECORD and its own size can
count against an event.
"""

import re
from collections import deque
from typing import TYPE_CHECKING

from msgspec.structs import replace

from relay.destinations.kafka.settings import KafkaSettings
from relay.destinations.outcomes import FailureKind, Outcome, Result
from relay.logs import log

if TYPE_CHECKING:
    from confluent_kafka import KafkaError

TOO_LARGE = ("MSG_SIZE_TOO_LARGE", "RECORD_LIST_TOO_LARGE")
INVALID = "INVALID_RECORD"
BESIDE_AN_INVALID_ONE = "_INVALID_DIFFERENT_RECORD"
CHECK_THE_BROKERS = (
    "check 'brokers', and that each broker is up and reachable at the address that it advertises;"
    " the relay keeps trying"
)
GRANT_WRITE = "allow this user to Write to the topic"

_CREATE = "create the topic, or correct 'topic'"
_SIGN_IN = "check 'sasl.mechanism', 'sasl.username' and 'sasl.password'"
_NO_IDEMPOTENCE = "set 'idempotent: false' if the cluster does not offer idempotence"
_NO_TLS = "for a port that does not speak TLS, set 'tls.enabled: false'"
_REPLICAS = "fewer replicas are in sync than the topic's min.insync.replicas; the relay keeps trying"
_TO_FIX = {
    **dict.fromkeys(("UNKNOWN_TOPIC_OR_PART", "_UNKNOWN_TOPIC", "TOPIC_EXCEPTION"), _CREATE),
    **dict.fromkeys(("SASL_AUTHENTICATION_FAILED", "_AUTHENTICATION"), _SIGN_IN),
    **dict.fromkeys(("_UNSUPPORTED_FEATURE", "UNSUPPORTED_VERSION"), _NO_IDEMPOTENCE),
    **dict.fromkeys(
        TOO_LARGE, "set 'max_event_bytes' 1KB below the topic's max.message.bytes, or raise that limit"
    ),
    "TOPIC_AUTHORIZATION_FAILED": f"check 'topic', and {GRANT_WRITE}",
    "CLUSTER_AUTHORIZATION_FAILED": f"{GRANT_WRITE}, and IdempotentWrite; or set 'idempotent: false'",
    "UNSUPPORTED_FOR_MESSAGE_FORMAT": f"set 'compression: none'; {_NO_IDEMPOTENCE}",
    "UNSUPPORTED_COMPRESSION_TYPE": "set 'compression: none'",
    "INVALID_TIMESTAMP": "check this machine's clock against the broker's",
    "INVALID_REQUIRED_ACKS": "the cluster must allow acks=all",
    "INVALID_MSG": "check that the topic's cleanup.policy is 'delete'",
    INVALID: "check that the topic's cleanup.policy is 'delete', its schema validation, and the clocks",
}
_TO_WAIT_FOR = {
    **dict.fromkeys(("NOT_ENOUGH_REPLICAS", "NOT_ENOUGH_REPLICAS_AFTER_APPEND"), _REPLICAS),
    # Event Hubs answers so when it would have to delay a request beyond its timeout.
    "POLICY_VIOLATION": "the cluster throttles this user: check its quotas; the relay keeps trying",
}
_CONNECTION_FAULTS = (
    (
        re.compile("^(?!.*Local: (Broker transport failure|Timed out)).*SASL.*(error|failed|not supported)"),
        "SASL failed",
        _SIGN_IN,
    ),
    (
        re.compile("certificate|alert (handshake|unknown ca|access denied)", re.I),
        "TLS failed",
        "check the broker's certificate, 'tls.ca' and the client certificate",
    ),
    (
        re.compile("wrong version number|SSL handshake failed: (?!Disconnected)"),
        "TLS failed",
        _NO_TLS,
    ),
)


def result_of(error: "KafkaError", sign: FailureKind = FailureKind.BUSY) -> Result:
    name = error.name()
    if advice := _TO_FIX.get(name):
        return Result(Outcome.MISCONFIGURED, name.lstrip("_"), advice, error.str(), sign=sign)
    advice = _TO_WAIT_FOR.get(name, "the cluster is busy or failing; the relay keeps trying")
    return Result(Outcome.RETRY, name.lstrip("_"), advice, error.str(), sign=sign)


def too_large_alone(error: "KafkaError", size: int) -> Result:
    """Status shows no advice for a suspect or a dead letter, so the reply has the setting too."""
    reply = f"an event of {size:,} bytes is over the topic's limit; a lower 'max_event_bytes' shortens it"
    return replace(result_of(error, FailureKind.NONE), reply=reply)


def cannot_start(error: "KafkaError") -> Result:
    advice = "check the files in 'tls'"
    return Result(
        Outcome.MISCONFIGURED, "the client cannot start", advice, error.str(), sign=FailureKind.UNSEEN
    )


class Complaints:
    """What one client has said of its connections. The callbacks run inside its `poll`.

    It is also the client's logger, since a broker that hangs up shows only in the log, and since
    librdkafka would else write to standard error by itself.
    """

    def __init__(self, destination: str, settings: KafkaSettings) -> None:
        self._destination, self._settings = destination, settings
        self._failures: deque[str] = deque(maxlen=20)
        self._all_down = False

    @property
    def all_have_failed(self) -> bool:
        """librdkafka does not call a broker down that takes each connection and then hangs up."""
        said = " ".join(self._failures)
        addresses = ",".join(self._settings.brokers).split(",")
        return bool(said) and (self._all_down or all(f"{address}/" in said for address in addresses))

    def callbacks(self) -> dict[str, object]:
        return {"error_cb": self._error, "logger": self}

    def log(self, _level: int, _template: str, facility: str, _client: str, text: str) -> None:
        log.debug("kafka_client", destination=self._destination, facility=facility, text=text)
        if facility == "FAIL":
            self._failures.append(re.sub(r"^\[thrd:.*?\]: ", "", text))

    def clear(self) -> None:
        self._failures.clear()
        self._all_down = False

    def result(self, sign: FailureKind) -> Result | None:
        """The failure that says most about what to fix, if there was any."""
        for pattern, reason, advice in _CONNECTION_FAULTS:
            for text in reversed(self._failures):
                if pattern.search(text.partition(": ")[2]):  # Past the broker's name and protocol.
                    return Result(Outcome.MISCONFIGURED, reason, advice, text, sign=sign)
        if not self._failures:
            return None
        text = self._failures[-1]
        advice = self._hint(text) + CHECK_THE_BROKERS
        return Result(Outcome.RETRY, "no connection to a broker", advice, text, sign=sign)

    def _hint(self, text: str) -> str:
        """Only a hint, since a broker that restarts hangs up in the same ways."""
        if "in state SSL_HANDSHAKE" in text:
            return f"{_NO_TLS}; else "
        if "in state APIVERSION_QUERY" in text and not self._settings.tls.enabled:
            return "for a port that speaks TLS, delete 'tls.enabled: false'; else "
        if "SASL " in text or "in state AUTH" in text:
            return "for a broker that hangs up on a wrong login, check 'sasl'; else "
        if "in state UP" in text and not self._settings.sasl:
            return "for a broker that wants a login, set 'sasl'; else "
        return ""

    def _error(self, error: "KafkaError") -> None:
        self._all_down |= error.name() == "_ALL_BROKERS_DOWN"
