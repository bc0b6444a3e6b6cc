"""Writes events in one destination's format."""

from collections.abc import Callable, Mapping

from relay.config.schema import Format
from relay.events import Event, Json
from relay.formats.audit_log import AuditLog
from relay.formats.cef import Cef
from relay.formats.ecs import Ecs
from relay.formats.gitlab import Gitlab
from relay.formats.leef import Leef
from relay.formats.ocsf import Ocsf
from relay.formats.translation import Translation

_WRITERS: dict[str, Callable[[Mapping[str, Json]], Gitlab | AuditLog | Translation]] = {
    "gitlab": Gitlab,
    "audit_log": AuditLog,
    "ocsf": Ocsf,
    "ecs": Ecs,
    "cef": Cef,
}


class Formatter:
    def __init__(
        self,
        name: Format,
        add: Mapping[str, Json],
        *,
        leef_delimiter: str | None = None,
        original: bool = True,
        usernames: bool = False,
        on_shortened: Callable[[], None] | None = None,
    ) -> None:
        self.name = name
        self.is_json = name not in ("cef", "leef")
        """Whether a line is a JSON object rather than text."""
        self._writer = Leef(add, leef_delimiter) if name == "leef" else _WRITERS[name](add)
        if isinstance(self._writer, Translation):
            self._writer.keeps_original, self._writer.usernames = original, usernames
        self._adds = bool(add)
        self._on_shortened = on_shortened

    def render(self, event: Event, limit: int | None = None) -> bytes:
        """One line of UTF-8, without the line break, of at most `limit` bytes.

        A longer one is shortened and says so. Raises ValueError if even who, what and when do not fit.
        """
        line = self._writer.whole(event)
        if limit is None or len(line) <= limit:
            return line
        short = self._writer.shortened(event, limit, len(line))
        if short is None:
            needs = "its id, time, type and author" + (", with the fields in 'add'," if self._adds else "")
            raise ValueError(
                f"an event of {len(line):,} bytes cannot be shortened to {limit:,}:"
                f" in the {self.name} format, {needs} take more than that"
            )
        if self._on_shortened:
            self._on_shortened()
        return short
