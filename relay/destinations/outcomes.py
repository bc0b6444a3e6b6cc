"""What a destination tells the engine. Outcomes are named for what happens next."""

from enum import StrEnum
from typing import Literal

import msgspec

from relay.secrets import scrub

MAX_REPLY_CHARACTERS = 500


class Outcome(StrEnum):
    DELIVERED = "delivered"
    """Acknowledge."""
    RETRY = "retry"
    """Send again after a backoff."""
    MISCONFIGURED = "misconfigured"
    """Keep the events, send again after a backoff, and tell the operator what to fix."""
    SPLIT = "split"
    """Something in the request was refused, and the reply does not say what: send each half at once."""
    REJECTED = "rejected"
    """The reply names this event and a cause in it: move it to the dead letters, unless all get that."""


class FailureKind(StrEnum):
    """What is known of a failure beyond its outcome. Without one, the events may be its cause."""

    NONE = ""
    UNSEEN = "unseen"
    """Nothing read the events, as with a refused connection, a TLS failure, no token or a full disk."""
    BUSY = "busy"
    """The destination says that the trouble is its own, as with 429. No event is ever blamed for it."""
    TIMEOUT = "timeout"
    """The request went out and its time ran out, so the batch may be too large."""
    PARTLY_KEPT = "partly_kept"
    """With REJECTED: it kept some of the batch and does not say which, so none may be sent again."""


class Result(msgspec.Struct, frozen=True):
    outcome: Outcome
    reason: str = ""
    """A few words, such as `HTTP 401`."""
    advice: str = ""
    """What the operator should do, naming the setting."""
    reply: str = ""
    """What the destination said, uncut: `cause` removes the secrets first and shortens it then."""
    retry_after: float | None = None
    """Seconds for which nothing should be sent. It is honoured with any outcome."""
    sign: FailureKind = FailureKind.NONE
    already_there: bool = False
    """With DELIVERED: the destination had the event from before, and stored nothing. That is no caveat."""

    @property
    def excerpt(self) -> str:
        text = " ".join(scrub(self.reply).split())
        return text if len(text) <= MAX_REPLY_CHARACTERS else text[: MAX_REPLY_CHARACTERS - 1] + "…"

    @property
    def cause(self) -> str:
        """The reason and the start of the reply, free of secrets."""
        reason = scrub(self.reason)[:MAX_REPLY_CHARACTERS]
        return f"{reason}: {self.excerpt}" if self.reply.strip() else reason


DELIVERED = Result(Outcome.DELIVERED)


class SendError(Exception):
    """Ends a send or a probe early, with `result` for the whole batch."""

    def __init__(self, result: Result) -> None:
        super().__init__(result.cause)
        self.result = result


class Probe(msgspec.Struct, frozen=True):
    verdict: Literal["ok", "warning", "failed", "unknown"]
    """`unknown` when the destination offers no way to tell without writing an event."""
    detail: str

    @classmethod
    def of(cls, result: Result, detail: str) -> "Probe":
        """`ok` with `detail` if the request that stood for a batch was delivered, else failed."""
        return cls("ok", detail) if result.outcome is Outcome.DELIVERED else cls.failed(result)

    @classmethod
    def of_empty_request(cls, result: Result) -> "Probe":
        """For a destination that does not document how it answers a request without events."""
        if result.outcome in (Outcome.SPLIT, Outcome.REJECTED):
            return cls("unknown", f"reachable, but cannot tell more from an empty request: {result.cause}")
        return cls.of(result, "an empty request is accepted")

    @classmethod
    def failed(cls, result: Result) -> "Probe":
        return cls("failed", f"{result.cause}; {result.advice}" if result.advice else result.cause)
