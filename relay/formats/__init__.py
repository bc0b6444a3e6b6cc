"""What a destination gets for an event: redaction, then one of the formats.

Nothing here does I/O, apart from reading `mapping.tsv` once.
"""

from relay.formats.classification import Classification, Severity
from relay.formats.formatter import Formatter
from relay.formats.mapping import classify
from relay.formats.redaction import Redactor, redaction_warnings

__all__ = ["Classification", "Formatter", "Redactor", "Severity", "classify", "redaction_warnings"]
