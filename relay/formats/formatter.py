"""Writes events in one destination's format."""

from collections.abc import Mapping

from relay.config.schema import Format
from relay.events import Event, Json


class Formatter:
    def __init__(self, name: Format, add: Mapping[str, Json]) -> None:
        self.is_json = name not in ("cef", "leef")
        """Whether a line is a JSON object rather than text."""

    def render(self, event: Event) -> bytes:
        """One line of UTF-8, without the line break."""
        return event.line
