"""Events as CSV in which a stranger's text cannot become a formula."""

import csv
import io
import re
from codecs import BOM_UTF8
from collections.abc import Iterable

import msgspec

from relay.events import Json, as_streamed, parse_object
from relay.events.times import rfc3339
from relay.logs import inert

_FIELDS = (
    *("id", "event_type", "author_id", "author_name", "ip_address"),
    *("entity_type", "entity_path", "target_type", "target_id", "target_details", "details"),
)
HEADER = BOM_UTF8 + ",".join(("time", *_FIELDS)).encode() + b"\r\n"
"""Without the mark, Excel does not read UTF-8."""

# Where `;` separates the columns, a spreadsheet also begins a cell behind one.
_FORMULA = re.compile(r'(?:^|(?<=;))(?=[\s"]*[-=+@\uff0d\uff1d\uff0b\uff20])')
_LONGEST_CELL = 32_000
"""Excel holds 32,767 characters."""


def rows(events: Iterable[tuple[int, bytes]]) -> bytes:
    """From each event's time and line."""
    text = io.StringIO()
    writer = csv.writer(text, quoting=csv.QUOTE_ALL)
    for time_ms, line in events:
        fields = as_streamed(parse_object(line))
        writer.writerow([rfc3339(time_ms), *(_cell(fields.get(name)) for name in _FIELDS)])
    return text.getvalue().encode()


def _cell(value: Json) -> str:
    if value is None or type(value) is int:
        return "" if value is None else str(value)
    text = _FORMULA.sub("'", inert(value if type(value) is str else msgspec.json.encode(value).decode()))
    return text if len(text) <= _LONGEST_CELL else text[:_LONGEST_CELL] + "…"
