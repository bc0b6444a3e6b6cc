"""Stored events as `--json` and the API give them."""

from typing import Any, Literal, Self

import msgspec

from relay.events import Event
from relay.events.times import rfc3339
from relay.search.filters import format_ref
from relay.store.queues.dead_letters import Letter
from relay.store.queues.history import Recorded

EventState = Literal["delivered", "waiting", "dead", "skipped", "purged", "moved", "summarized", "unknown"]


class EventView(msgspec.Struct, kw_only=True, gc=False):
    ref: str
    id: str | None
    source: str
    event_type: str
    received_at: str
    event: msgspec.Raw
    """As received: before any destination's redaction."""

    @classmethod
    def around(cls, event: Event, **more: Any) -> Self:
        return cls(
            ref=format_ref(event.ref),
            id=event.id(),
            source=event.source,
            event_type=event.type,
            received_at=rfc3339(event.received_ms),
            event=msgspec.Raw(event.line),
            **more,
        )


class HistoryView(EventView, kw_only=True, gc=False):
    routes: tuple[str, ...]
    to: tuple[str, ...]

    @classmethod
    def of(cls, recorded: Recorded) -> Self:
        return cls.around(recorded.event, routes=recorded.verdict.routes, to=recorded.verdict.to)


class StatesView(HistoryView, kw_only=True, gc=False):
    destinations: dict[str, EventState]


class Preview(msgspec.Struct):
    """An event as one destination gets it."""

    destination: str
    format: str | None
    """None if this process lacks the destination's settings."""
    text: str | None
    """None if it cannot be shown. The notes say why."""
    notes: list[str]


class LetterView(EventView, kw_only=True, gc=False):
    destination: str
    dead_at: str
    reason: str
    reply: str

    @classmethod
    def of(cls, letter: Letter) -> Self:
        content = letter.content
        about = {"dead_at": rfc3339(content.dead_ms), "reason": content.reason, "reply": content.reply}
        return cls.around(content.event, destination=letter.pile.destination, **about)
