"""Classifies an event."""

from relay.events import JsonObject
from relay.formats.classification import Classification, Severity


def classify(event_type: str, fields: JsonObject) -> Classification:
    """The class, activity, outcome and severity of an event. Any `fields` will do, even none."""
    return Classification("entity_management", "unknown", "unknown", Severity.INFORMATIONAL)
