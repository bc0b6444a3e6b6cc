"""Tells a repeat from a look-alike. Stored marks hold these values, so the recipe is a stored format."""

from collections.abc import Sequence

import msgspec
from xxhash import xxh3_128_digest

from relay.events.decode import Decoded

_canonical_lines = msgspec.json.Encoder(order="sorted").encode_lines
_REPLACEMENT = "\ufffd".encode()


def fingerprints(sources: Sequence[str], events: Sequence[Decoded]) -> list[bytes | None]:
    """One for each event, or None for an event without an `id`, which is never a repeat.

    Ids count as text, since GitLab may repeat `123` as `"123"`. The top-level `author_name` is
    left out, since GitLab looks it up again for each send.
    """
    ids = [fields.get("id") for _, _, fields, _ in events]
    canonical = _canonical_lines(
        [
            (
                source,
                f"{event_id}",
                event_type,
                fields.get("created_at"),
                f"{fields.get('author_id')}",
                f"{fields.get('entity_id')}",
                f"{fields.get('target_id')}",
                fields.get("details"),
            )
            for source, event_id, (event_type, _, fields, _) in zip(sources, ids, events, strict=True)
        ]
    )
    texts = canonical.split(b"\n")[:-1]
    # Different lone surrogates all read as U+FFFD. In doubt, only the same bytes are a repeat.
    if not canonical.isascii() and _REPLACEMENT in canonical:
        texts = [text + e[1] if _REPLACEMENT in text else text for text, e in zip(texts, events, strict=True)]
    if None in ids or "" in ids:
        return [
            None if i in (None, "") else xxh3_128_digest(text) for i, text in zip(ids, texts, strict=True)
        ]
    return list(map(xxh3_128_digest, texts))
