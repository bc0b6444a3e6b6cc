"""Tells a repeat from a look-alike. Stored marks hold these values, so the recipe is a stored format."""

import msgspec
from xxhash import xxh3_128_digest

from relay.events.jsontext import JsonObject

FINGERPRINT_BYTES = 16

_canonical = msgspec.json.Encoder(order="sorted").encode
_REPLACEMENT = "\ufffd".encode()


def fingerprint(source: str, event_type: str, line: bytes, fields: JsonObject) -> bytes | None:
    """None for an event without an `id`, which is never a repeat.

    Ids count as text, since GitLab may repeat `123` as `"123"`. The top-level `author_name` is
    left out, since GitLab looks it up again for each send.
    """
    get = fields.get
    event_id = get("id")
    if event_id is None or event_id == "":
        return None
    text = _canonical(
        (
            source,
            str(event_id),
            event_type,
            get("created_at"),
            str(get("author_id")),
            str(get("entity_id")),
            str(get("target_id")),
            get("details"),
        )
    )
    # Different lone surrogates all read as U+FFFD. In doubt, only the same bytes are a repeat.
    if not text.isascii() and _REPLACEMENT in text:
        text += line
    return xxh3_128_digest(text)
