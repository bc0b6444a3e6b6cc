"""Tells a repeat from a look-alike. Stored marks hold these values, so the recipe is a stored format."""

from collections.abc import Sequence

import msgspec
from msgspec import UNSET
from xxhash import xxh3_64_digest, xxh3_128_digest

from relay.events.decode import Decoded
from relay.events.jsontext import Json, JsonObject
from relay.events.shapes import TEST_FIELD

_canonical = msgspec.json.Encoder(order="sorted").encode
_REPLACEMENT = "\ufffd".encode()


class Gist(msgspec.Struct, gc=False):
    """The fields that the fingerprint reads. `author_name` is not one: GitLab looks it up for each send."""

    id: Json = None
    event_type: Json = None
    created_at: Json = None
    author_id: Json = None
    entity_id: Json = None
    target_id: Json = None
    details: Json = None
    ip_address: Json = None
    entity_type: Json = None
    test: Json = msgspec.field(default=UNSET, name=TEST_FIELD)


_GITLABS_OWN = Gist.__struct_fields__[:-1]


def _gist_of(fields: JsonObject) -> Gist:
    gist = Gist(*map(fields.get, _GITLABS_OWN))
    if TEST_FIELD in fields:
        gist.test = fields[TEST_FIELD]
    if not gist.details and "time" in fields:
        gist.details = fields  # A line of GitLab's log has its details at the top.
    return gist


def fingerprint(source: str, event_type: str, line: bytes, gist: Gist) -> bytes | None:
    """None for an event without an `id`, which is never a repeat.

    It is a stem of 16 bytes, which is all that 0.1.0 knew, and then 8 bytes for the variant,
    if the event has an `ip_address` or an `entity_type`. Ids count as text, since GitLab may repeat `123`
    as `"123"`.

    An event with the test field has a stem of its own, so that it never stands in for the real event. Any
    value counts, since routes and SIEMs differ in what they take for true.
    """
    if gist.id is None or gist.id == "":
        return None
    stem = _canonical(
        (
            source,
            f"{gist.id}",
            event_type,
            gist.created_at,
            f"{gist.author_id}",
            f"{gist.entity_id}",
            f"{gist.target_id}",
            gist.details,
        )
    )
    if gist.test is not UNSET:
        stem += b"test"
    variant = _canonical((gist.ip_address, gist.entity_type))
    if not (stem.isascii() and variant.isascii()):
        # Different lone surrogates all read as U+FFFD. In doubt, only the same bytes are a repeat.
        stem, variant = (text + line if _REPLACEMENT in text else text for text in (stem, variant))
    return xxh3_128_digest(stem) + (b"" if variant == b"[null,null]" else xxh3_64_digest(variant))


def fingerprints(sources: Sequence[str], events: Sequence[Decoded]) -> list[bytes | None]:
    return [
        fingerprint(source, event_type, line, _gist_of(fields))
        for source, (event_type, line, fields, _) in zip(sources, events, strict=True)
    ]
