"""What an event is, and how a request body becomes events. Nothing here does I/O."""

from relay.events.event import Event
from relay.events.jsontext import Json, JsonObject, parse_object

__all__ = ["Event", "Json", "JsonObject", "parse_object"]
