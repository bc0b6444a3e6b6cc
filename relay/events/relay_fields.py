"""The top-level fields in which the relay speaks for itself. No sender can set them.

The router renames them in every event that it receives, so all later code can believe them.
"""

import re

import msgspec

from relay.events.event import Event
from relay.events.jsontext import JsonObject, top_level

SUMMARY = "relay_summary"
DETECTION = "relay_detection"
"""Also the type of a finding."""
AUTHOR = "relay_author"
AFFECTED_USER = "relay_affected_user"
PLACE = "relay_place"

LOOK_UPS = {key: f',"{key}":'.encode() for key in (AUTHOR, AFFECTED_USER, PLACE)}
"""How each field of `enrich` begins, in the order in which they stand at the end of a line."""
RESERVED = (SUMMARY, DETECTION, *LOOK_UPS)
SENT_PREFIX = "sent_"
"""What a sender's field or type of a reserved name gets in front."""

_ESCAPED_LETTER = re.compile(rb"\\u00[5-7]")
"""It could spell a reserved name. GitLab escapes only `<`, `>` and `&`."""


class SummaryFields(msgspec.Struct, omit_defaults=True):
    """`relay_summary`. Times are RFC 3339."""

    count: int
    """The events held back. The one that went first is not among them."""
    first_at: str
    last_at: str
    addresses: list[str]
    first_id: str | int | None = None
    """The `id` of the event that went first."""
    written_bytes: int | None = None
    received_bytes: int | None = None


class DetectionFields(msgspec.Struct, omit_defaults=True):
    """`relay_detection`. Times are RFC 3339."""

    name: str
    severity: str
    group: JsonObject
    """The group's values, by the paths in `by`."""
    count: int
    first_at: str
    last_at: str
    event_ids: list[str | int]
    """Some of them."""
    distinct: str | None = None
    """The path whose different values were counted."""
    values: list[str] | None = None
    """Some of those."""


class UserFields(msgspec.Struct, omit_defaults=True):
    """`relay_author` and `relay_affected_user`: facts of the time of the look-up, not of the event."""

    username: str
    looked_up_at: str
    state: str | None = None
    bot: bool | None = None
    email: str | None = None


class PlaceFields(msgspec.Struct, omit_defaults=True):
    """`relay_place`: what the user's databases say of the event's address."""

    country_code: str | None = None
    country: str | None = None
    region: str | None = None
    city: str | None = None
    continent_code: str | None = None
    latitude: float | None = None
    longitude: float | None = None
    as_number: int | None = None
    as_name: str | None = None


class EnrichedEvent(Event, gc=False):
    """An event on its way to one destination, whose line has users or a place. It is never stored."""

    received: Event | None = None
    """Without them, and not redacted. What must be the same at each try is made from this."""


def is_own(event: Event, kinds: tuple[str, ...] = (SUMMARY, DETECTION)) -> bool:
    """Whether it is a summary or a finding, which the relay made and no route chose."""
    return b'"relay_' in event.line and not event.fields().keys().isdisjoint(kinds)


def rename_reserved(event: Event) -> None:
    """Change a received event so that it cannot pass for the relay's own. Any other keeps its bytes."""
    if event.type == DETECTION:
        event.type = SENT_PREFIX + DETECTION
    if b"relay_" not in event.line and not (b"\\u00" in event.line and _ESCAPED_LETTER.search(event.line)):
        return
    parsed = event.fields()
    typed = [key for key in ("event_type", "event_name") if parsed.get(key) == DETECTION]
    if not typed and parsed.keys().isdisjoint(RESERVED):
        return
    try:
        fields: JsonObject = top_level(event.line)
    except ValueError:
        fields = parsed
    for key in fields.keys() & RESERVED:
        free = SENT_PREFIX + key
        while free in fields:
            free = SENT_PREFIX + free
        fields[free] = fields.pop(key)
    event.line = msgspec.json.encode(fields | dict.fromkeys(typed, SENT_PREFIX + DETECTION))
