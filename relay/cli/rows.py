"""Prints events as they come, as rows of a table or lines of JSON. A stranger's text stays text in both."""

import shutil
import sys
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from typing import Any, NamedTuple

import click
import msgspec

from relay.admin.views import EventView
from relay.events import JsonObject, parse_object
from relay.logs import inert

_TABLE_ROWS = 50
_GAP = "  "
_LEAST_WIDTH = 8


class Column(NamedTuple):
    title: str
    width: int
    value: Callable[[Any, JsonObject], object]
    """From the view and its event's fields."""
    fixed: bool = False
    """It is for copying, so it is never cut."""


def time_column(title: str, attribute: str) -> Column:
    return Column(title, 20, lambda view, _: getattr(view, attribute)[:19] + "Z", fixed=True)


# An event without an id is traced by its ref.
ID = Column("ID", 10, lambda view, _: view.id or f"--ref {view.ref}", fixed=True)
TYPE = Column("TYPE", 30, lambda view, _: view.event_type)


def json_lines(items: Sequence[object]) -> str:
    # An event is passed on as it came, and may have these between its tokens, where no escape is valid.
    text = msgspec.json.Encoder().encode_lines(items).replace(b"\t", b" ").replace(b"\r", b" ").decode()
    return text if text.isascii() and "\x7f" not in text else "\n".join(map(inert, text.split("\n")))


class Rows:
    """Columns take their widths from the first rows. Only a terminal has its cells cut short."""

    def __init__(self, columns: Sequence[Column], *, as_json: bool) -> None:
        self._columns, self._as_json = columns, as_json
        self._widths: list[int] = []
        self._cut = sys.stdout.isatty()
        self.printed = 0

    def print(self, views: Sequence[EventView], *, more_to_come: bool = False) -> None:
        self.printed += len(views)
        if self._as_json:
            click.echo(json_lines(views), nl=False)
        elif views:
            rows = [self._cells(view) for view in views]
            if not self._widths:
                self._widths = self._fit(rows, more_to_come)
                click.secho(self._line([column.title for column in self._columns]), bold=True)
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
            click.echo(f"These are the newest {len(views)}. --limit shows more.", err=True)

    def _cells(self, view: EventView) -> list[str]:
        fields = parse_object(bytes(view.event))
        values = (column.value(view, fields) for column in self._columns)
        return ["-" if value in (None, "") else inert(str(value)[:500]) for value in values]

    def _fit(self, rows: list[list[str]], more_to_come: bool) -> list[int]:
        widths = [
            min(max(len(column.title), column.width * more_to_come, *(len(row[n]) for row in rows)), 100)
            for n, column in enumerate(self._columns)
        ]
        flexible = [n for n, column in enumerate(self._columns) if not column.fixed]
        room = shutil.get_terminal_size().columns - len(_GAP) * (len(widths) - 1)
        while (
            self._cut and sum(widths) > room and (wide := [n for n in flexible if widths[n] > _LEAST_WIDTH])
        ):
            widths[max(wide, key=lambda n: widths[n] / self._columns[n].width)] -= 1
        return widths

    def _line(self, cells: list[str]) -> str:
        from rich.cells import cell_len, set_cell_size

        parts = []
        for cell, width, column in zip(cells, self._widths, self._columns, strict=True):
            if cell_len(cell) <= width:
                parts.append(set_cell_size(cell, width))
            else:
                parts.append(set_cell_size(cell, width - 1) + "…" if self._cut and not column.fixed else cell)
        return _GAP.join(parts).rstrip()
