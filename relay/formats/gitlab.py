"""The event as GitLab sent it."""

from collections.abc import Mapping

import msgspec

from relay.events import Event, Json
from relay.events.shortening import ESSENTIAL, fill, shorten
from relay.formats.additions import Additions, top_level
from relay.meaning.own_fields import essentials, with_essentials

_encode = msgspec.json.encode


class Gitlab:
    def __init__(self, add: Mapping[str, Json]) -> None:
        self._additions = Additions(add)
        added = self._additions.set_in({})
        self._keys = [_encode(key) for key in added]
        self._tail = b"," + _encode(added)[1:]

    def whole(self, event: Event) -> bytes:
        line = event.line
        if not self._keys:
            return line
        # An escape can spell one of the added keys in another way, and `{}` takes no comma.
        if b"\\u" not in line and b'"' in line and not any(key in line for key in self._keys):
            return line[:-1] + self._tail
        try:
            fields = top_level(line)
        except ValueError:
            fields = event.fields()
        return _encode(self._additions.set_in(fields))

    def shortened(self, event: Event, limit: int, size: int) -> bytes | None:
        fields = event.fields()
        marker = {"relay_truncated": {"original_bytes": size}}
        counts = essentials(fields)

        def write(room: int) -> bytes:
            kept = shorten(fields, room)
            if any(key in fields and key not in kept for key in ESSENTIAL):
                raise _TooSmallError
            return _encode(self._additions.set_in(with_essentials(kept, counts)) | marker)

        try:
            return fill(write, limit, limit - len(_encode(counts | marker)) - len(self._tail))
        except _TooSmallError:
            return None


class _TooSmallError(Exception):
    pass
