"""What a destination gets for an event: redaction, then one of the formats.

Nothing here does I/O, apart from reading `mapping.tsv` once.
"""

from relay.formats.formatter import Formatter as Formatter
from relay.formats.redaction import Redactor as Redactor
from relay.formats.redaction import redaction_warnings as redaction_warnings
from relay.meaning.classification import MEANINGS as MEANINGS
from relay.meaning.classification import Classification as Classification
from relay.meaning.classification import Severity as Severity
from relay.meaning.mapping import classify as classify
from relay.meaning.mapping import meaning_of as meaning_of
