"""GitLab's saved events: reading a page of them, and giving them the stream's shape."""

from typing import Any, NamedTuple

import msgspec

from relay.delivery.token_scrubbing import without_tokens
from relay.events import Event, JsonObject, as_streamed
from relay.events.shapes import GENERIC_TYPE, REPEATED, named_type
from relay.events.times import parse_ms, rfc3339
from relay.gitlab.access import Scope
from relay.gitlab.client import Client, Position
from relay.gitlab.errors import GitlabError
from relay.store.gitlab import seen_events

_LONGEST_ID = 20
_KEYSET = {"pagination": "keyset", "order_by": "id", "sort": "desc", "per_page": "100"}


class Saved(NamedTuple):
    name: bytes
    """In the record."""
    created_ms: int
    event: Event
    is_streamed: bool
    """Whether GitLab streams an event of its kind."""


def name_of(event: Event) -> bytes | None:
    """None for an event that GitLab has not saved: those have a UUID, or are tests."""
    event_id = event.real_id()
    return seen_events.name_of(event_id, event.created_ms()) if event_id and _is_saved(event_id) else None


async def read_page(
    client: Client, scope: Scope, since_ms: int, before_ms: int, position: Position, *, retry: bool = True
) -> tuple[list[Saved], Position | None]:
    """The events from `since_ms` to just before `before_ms`, and the position of the next page."""
    span = {"created_after": rfc3339(since_ms), "created_before": rfc3339(before_ms)}
    reply = await client.get(scope.endpoint, _KEYSET | span | position, retry=retry)
    events = []
    for row in reply.read(list[dict[str, Any]]):
        event_id, created_ms = str(row.get("id")), parse_ms(row.get("created_at"))
        if created_ms is None or not _is_saved(event_id):
            text = f"The reply to {reply.what} holds an event without a numeric id or a time."
            raise GitlabError(text, "Check api.url, and any proxy before it.")
        if since_ms <= created_ms < before_ms:
            fields = in_stream_shape(row, scope)
            name = seen_events.name_of(event_id, created_ms)
            # Whatever the type: an event about a destination may have been saved without its name.
            line = without_tokens(msgspec.json.encode(fields))
            event = Event(0, client.source, fields["event_type"], 0, line)
            events.append(Saved(name, created_ms, event, _is_streamed(fields)))
    return events, reply.next_page(position)


def in_stream_shape(row: JsonObject, scope: Scope) -> JsonObject:
    """`details.from` and `details.to` stay Ruby's text, since their types cannot be told from it."""
    event_type = named_type(row) or row.get("event_type")
    fields = {key: value for key, value in as_streamed(row).items() if key != "event_name"}
    if type(details := fields.get("details")) is dict:
        # The API adds the address that the author has today. No redaction for the stream would expect it.
        fields["details"] = {key: value for key, value in details.items() if key != "author_email"}
    for key in REPEATED:
        fields.setdefault(key, None)
    fields["ip_address"] = fields["ip_address"] or ""
    fields["entity_path"] = fields["entity_path"] or scope.path or None
    fields["event_type"] = event_type if event_type and type(event_type) is str else GENERIC_TYPE
    return fields


def _is_streamed(fields: JsonObject) -> bool:
    """GitLab's older code names no event, and streams only those of groups and projects. Sign-ins use it."""
    return fields["event_type"] != GENERIC_TYPE or fields.get("entity_type") in ("Group", "Project")


def _is_saved(event_id: str) -> bool:
    return event_id.isdigit() and event_id.isascii() and len(event_id) <= _LONGEST_ID
