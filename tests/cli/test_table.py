import contextlib
import fcntl
import json
import os
import pty
import re
import select
import struct
import subprocess
import sys
import termios
import unicodedata

import pytest

from relay.cli import dead, history
from relay.cli.output.table import Rows
from relay.search.views import HistoryView, LetterView
from tests.harness.commands import lines, run
from tests.harness.events import event
from tests.harness.relay import COMMAND, environment
from tests.harness.stage import stored
from tests.harness.waiting import until

UUID = "3f2a9c1b-77d0-4c55-9e1a-0b6d5a4c3e21"
ITEMS = [
    event(7),
    event(UUID, author_name="山田太郎" * 9, entity_path="グループ/" * 20),
    event(2**63 - 1, event_type="👩\u200d👩\u200d👧" * 20, author_name="a\u200db" * 40),
    event("x" * 200, entity_path="e\u0301" * 900),
    event("識別 子\x1b", author_name="\x1b[2J\n" * 9),
    event(""),
]


def cells(line):
    visible = [one for one in line if unicodedata.category(one) not in ("Mn", "Cf")]
    return sum(1 + (unicodedata.east_asian_width(one) in "WF") for one in visible)


class Terminal:
    def __init__(self):
        self._ours, self.theirs = pty.openpty()
        self._read = b""

    def resize(self, columns):
        fcntl.ioctl(self.theirs, termios.TIOCSWINSZ, struct.pack("HHHH", 24, columns, 0, 0))

    def lines(self):
        """All the whole lines so far."""
        while select.select([self._ours], [], [], 0)[0]:
            self._read += os.read(self._ours, 65536)
        return re.sub(r"\x1b\[\d+m", "", self._read.decode(errors="ignore")).split("\r\n")[:-1]

    def close(self):
        os.close(self._ours)
        os.close(self.theirs)


@pytest.fixture
def terminal():
    with contextlib.closing(Terminal()) as made:
        yield made


def views(kind, items):
    if kind is LetterView:
        more = {"destination": "splunk-prod", "dead_at": "2026-03-04T05:06:07.089Z", "reason": "HTTP 400"}
        return [LetterView.around(one, **more, reply="フィールドが長すぎます" * 9) for one in stored(items)]
    return [HistoryView.around(one, routes=(), to=("splunk", "archive")) for one in stored(items)]


def shown_id(row):
    return re.match(r"\S+ +(?:splunk-prod +)?(--ref \S+|\S+)", row)[1]


@pytest.mark.parametrize(
    ("columns", "kind", "one_by_one"),
    [
        (history._COLUMNS, HistoryView, False),
        (history._COLUMNS, HistoryView, True),
        (dead._COLUMNS, LetterView, False),
    ],
    ids=["search", "tail", "dead list"],
)
def test_no_row_is_wider_than_the_terminal_and_each_names_its_event(
    capsys, monkeypatch, columns, kind, one_by_one
):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    shown = views(kind, ITEMS)
    for width in (*range(40, 141), 200, 500):
        monkeypatch.setattr("relay.cli.output.table.terminal_width", lambda width=width: width)
        table = Rows(columns, as_json=False)
        for group in [[view] for view in shown] if one_by_one else [shown]:
            table.print(group, more_to_come=one_by_one)
        header, *rows = re.sub(r"\x1b\[\d+m", "", capsys.readouterr().out).splitlines()
        assert max(map(cells, [header, *rows])) <= width
        for view, row in zip(shown, rows, strict=True):
            usable = [view.id, UUID[:11] + "…"] if view.id == UUID else [view.id, f"--ref {view.ref}"]
            assert shown_id(row) in usable, (width, row)
        assert shown_id(rows[0]) == "7"


def test_a_pipe_gets_every_cell_whole(stage):
    stage.kill([event(UUID, author_name="名" * 600)], reason="why " * 200)
    assert all(text in run(stage, "search").stdout for text in (UUID, "名" * 600, "acme/app", "siem"))
    assert "why " * 200 in run(stage, "dead", "list").stdout


def test_on_a_real_terminal_tail_follows_the_window_and_trace_takes_what_it_shows(stage, terminal):
    terminal.resize(120)
    command, streams = (
        [*COMMAND, "tail", "-c", stage.path],
        dict.fromkeys(("stdout", "stderr"), terminal.theirs),
    )
    with subprocess.Popen(command, **streams, env=environment({"COLUMNS": "300"})) as process:
        try:
            until(terminal.lines)
            for width, items, count in ((120, ITEMS[:1], 3), (120, ITEMS[1:], 8), (40, ITEMS, 15)):
                terminal.resize(width)
                before = len(terminal.lines())
                stage.route(items, to=["siem"])
                until(lambda count=count: len(terminal.lines()) == count, terminal.lines)
                assert max(map(cells, terminal.lines()[before:])) <= width
        finally:
            process.kill()
    for item, row in zip(ITEMS, terminal.lines()[-6:], strict=True):
        traced = lines(stage, "trace", *shown_id(row).split())[0]["events"]
        assert {json.dumps(one["event"]) for one in traced} == {json.dumps(item)}


@pytest.mark.long
@pytest.mark.parametrize("words", [["search"], ["dead", "list"]])
def test_on_a_real_terminal_a_list_fits(stage, terminal, words):
    stage.kill(ITEMS, reason="フィールドが長すぎます" * 9)
    for width in (40, 80):
        terminal.resize(width)
        before, command = len(terminal.lines()), [*COMMAND, *words, "-c", stage.path]
        subprocess.run(command, stdout=terminal.theirs, env=environment(), check=True, timeout=60)
        until(lambda before=before: len(terminal.lines()) == before + 1 + len(ITEMS), terminal.lines)
        assert max(map(cells, terminal.lines()[before:])) <= width
