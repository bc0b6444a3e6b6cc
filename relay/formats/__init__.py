"""What a destination gets for an event: redaction, then one of the formats.

Nothing here does I/O, apart from reading `mapping.tsv` once.
"""

from relay.formats.formatter import Formatter
from relay.formats.redaction import Redactor, redaction_warnings
from relay.meaning.classification import MEANINGS, Classification, Severity
from relay.meaning.mapping import classify, meaning_of

__all__ = [
    "MEANINGS",
    "Classification",
    "Formatter",
    "Redactor",
    "Severity",
    "classify",
    "meaning_of",
    "redaction_warnings",
]
