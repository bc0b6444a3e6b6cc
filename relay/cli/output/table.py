"""Prints events as they come, as rows of a table or lines of JSON. A stranger's text stays text in both."""

import re
import sys
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from typing import Any, NamedTuple

import click
import msgspec

from relay.cli.output.column_widths import ESSENTIAL, GAP, Need, share_out
from relay.cli.output.text_width import CUT, clip, pad, terminal_width, width
from relay.events import JsonObject, parse_object
from relay.events.jsontext import value_at
from relay.events.relay_fields import SUMMARY
from relay.logs import inert
from relay.search.views import EventView

_TABLE_ROWS = 50
_WIDEST_COLUMN = 100
_LONGEST_TEXT = 500
_LEAST_WIDTH = 8
_UUID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}", re.IGNORECASE)
_EASY_TO_PASTE = re.compile(r"\w[\w.:@/+-]*", re.ASCII)
_SHORT_UUID = 11
_REF_WIDTH = len("--ref ") + 16


class Column(NamedTuple):
    title: str
    width: int
    """What it usually needs."""
    value: Callable[[Any, JsonObject], object]
    """From the view and its event's fields."""
    fixed: bool = False
    """It is for copying, so it is never cut: it takes one of its `forms`, or is left out."""
    forms: Callable[[Any, str], Sequence[str]] | None = None
    """From the view and the whole text, the ways in which a terminal may show it, longest first."""
    expendable: int = ESSENTIAL + 1
    """As in `layout.Need`."""


def _time_forms(_: object, time: str) -> Sequence[str]:
    return time, time[5:], time[5:16] + "Z"


def _id_forms(view: EventView, text: str) -> Sequence[str]:
    """`relay trace` takes each of them. Only a UUID is cut, since the start of a number fits many events."""
    if _UUID.fullmatch(text):
        return text, text[:_SHORT_UUID] + CUT
    by_ref = f"--ref {view.ref}"
    if not _EASY_TO_PASTE.fullmatch(view.id or ""):
        return (by_ref,)
    return (text,) if len(text) <= _REF_WIDTH else (text, by_ref)


def _type(view: EventView, fields: JsonObject) -> str:
    """A summary has the type of its events, and must not pass for one of them."""
    count = value_at(fields, [SUMMARY, "count"])
    return f"{count} more: {view.event_type}" if type(count) is int else view.event_type


def time_column(title: str, attribute: str) -> Column:
    return Column(title, 20, lambda view, _: getattr(view, attribute)[:19] + "Z", True, _time_forms, 0)


# An event without an id is traced by its ref.
ID = Column("ID", 12, lambda view, _: view.id or f"--ref {view.ref}", True, _id_forms, -1)
TYPE = Column("TYPE", 30, _type, expendable=ESSENTIAL)

_Cell = Sequence[str]
"""Its forms, longest first."""


def json_lines(items: Sequence[object]) -> str:
    # An event is passed on as it came, and may have these between its tokens, where no escape is valid.
    text = msgspec.json.Encoder().encode_lines(items).replace(b"\t", b" ").replace(b"\r", b" ").decode()
    return text if text.isascii() and "\x7f" not in text else "\n".join(map(inert, text.split("\n")))


class Rows:
    """Columns take their widths from the first rows. A terminal gets no row that is wider than itself.

    There, text is cut short and columns are left out as needed. A pipe or a file gets everything whole.
    """

    def __init__(self, columns: Sequence[Column], *, as_json: bool) -> None:
        self._columns, self._as_json = columns, as_json
        self._widths: list[int] = []
        self._on_terminal = sys.stdout.isatty()
        self._room: int | None = None
        self.printed = 0

    def print(self, views: Sequence[EventView], *, more_to_come: bool = False) -> None:
        self.printed += len(views)
        if self._as_json:
            click.echo(json_lines(views), nl=False)
        elif views:
            rows = [self._cells(view) for view in views]
            room = terminal_width() if self._on_terminal else None
            if not self._widths or room != self._room:
                needs = [
                    _need(c, [row[n] for row in rows], more_to_come) for n, c in enumerate(self._columns)
                ]
                self._widths = [need.whole for need in needs] if room is None else share_out(needs, room)
                self._room = room
                click.secho(self._line([(column.title,) for column in self._columns]), bold=True)
            click.echo("\n".join(map(self._line, rows)))

    async def list_out(
        self,
        limit: int | None,
        newest: Callable[[int], Awaitable[tuple[Sequence[EventView], bool]]],
        everything: Callable[[], AsyncIterator[Sequence[EventView]]],
    ) -> None:
        """Print what `--limit` asks for, with the newest last."""
        if self._as_json and limit is None:
            async for group in everything():
                self.print(group)
            return
        views, more = await newest(limit or _TABLE_ROWS)
        self.print(views[::-1])
        if more:
            click.echo(f"The newest {len(views)}. --limit shows more.", err=True)

    def _cells(self, view: EventView) -> list[_Cell]:
        fields = parse_object(bytes(view.event))
        cells: list[_Cell] = []
        for column in self._columns:
            value = column.value(view, fields)
            text = "-" if value in (None, "") else str(value)
            if self._on_terminal and column.forms:
                cells.append([inert(form) for form in column.forms(view, text)])
            elif self._on_terminal and len(text) > _LONGEST_TEXT:
                cells.append([inert(text[:_LONGEST_TEXT]) + CUT])
            else:
                cells.append([inert(text)])
        return cells

    def _line(self, cells: Sequence[_Cell]) -> str:
        """A fixed cell that outgrows its column, as can happen in `tail`, takes room from the next ones."""
        line, end = "", -len(GAP)
        for forms, cells_wide, column in zip(cells, self._widths, self._columns, strict=True):
            if not cells_wide:
                continue
            start = width(line) + len(GAP) if line else 0
            end += len(GAP) + cells_wide
            if self._room is None:
                text = pad(forms[0], cells_wide)
            elif column.fixed:
                text = next((form for form in forms if width(form) <= end - start), forms[-1])
            elif end > start:
                text = clip(forms[0], end - start)
            else:
                continue
            line += (GAP if line else "") + pad(text, end - start)
        return line.rstrip() if self._room is None else clip(line.rstrip(), self._room)


def _need(column: Column, cells: Sequence[_Cell], more_to_come: bool) -> Need:
    """While more is to come, a column keeps room for its usual width."""
    title = len(column.title)
    longest = max(width(forms[0]) for forms in cells)
    whole = min(max(title, column.width * more_to_come, longest), _WIDEST_COLUMN)
    if not column.fixed:
        usual = min(whole, column.width)
        least = min(whole, max(title, _LEAST_WIDTH, min(column.width // 2, 2 * _LEAST_WIDTH)))
        return Need(least, usual, whole, True, column.expendable)
    reserved = max(title, (column.width if more_to_come and column is ID else 0))
    least = max(reserved, *(width(forms[-1]) for forms in cells))
    usual = max(least, *(width(forms[min(1, len(forms) - 1)]) for forms in cells))
    return Need(least, usual, max(whole, usual), False, column.expendable)
