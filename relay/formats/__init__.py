"""What a destination gets for an event: redaction, then one of the formats. Nothing here does I/O."""

from relay.formats.formatter import Formatter
from relay.formats.redaction import Redactor, redaction_warnings

__all__ = ["Formatter", "Redactor", "redaction_warnings"]
