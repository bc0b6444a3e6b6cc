"""Tells sources apart by their tokens."""

import hashlib
import hmac
from collections.abc import Mapping

from relay.config.schema import Source


class Tokens:
    def __init__(self, sources: Mapping[str, Source]) -> None:
        self._known = [(_digest(token), name) for name, source in sources.items() for token in source.tokens]

    def source_of(self, token: str) -> str | None:
        """Digests of equal length are compared, and all of them, so the time taken tells nothing."""
        offered, found = _digest(token), None
        for digest, name in self._known:
            if hmac.compare_digest(digest, offered):
                found = name
        return found


def _digest(token: str) -> bytes:
    # GitLab keeps a token's trailing white space, and HTTP parsers may strip it.
    return hashlib.blake2s(token.strip().encode(errors="surrogateescape")).digest()
