"""A status as text: the verdict and the problems first, the figures below."""

import shlex
import sys
from collections.abc import Iterable, Iterator

from rich.console import Console, RenderableType
from rich.table import Table
from rich.text import Text

from relay.events.times import parse_ms
from relay.logs import inert
from relay.status.balance import TERMS
from relay.status.gitlab_health import GitlabStatus
from relay.status.read import DestinationStatus, SealStatus, Status
from relay.status.wording import action_line, count, duration, finding_line, size

_COLORS = {
    "note": "cyan",
    "ok": "green",
    "healthy": "green",
    "warning": "yellow",
    "retrying": "yellow",
    "paused": "yellow",
}
_VERDICTS = {"ok": "All is well.", "warning": "Something needs a look.", "failing": "Something is failing."}
_UNWRAPPED = 1000
_ROUTES = 10
_ACTIONS = 3
_FINDINGS = 2
"""Of each detection."""

_Value = str | int | Text
_Row = Iterable[_Value]


def render(found: Status | str) -> str:
    """`found` is a status, or the reason why there is none."""
    console = Console(width=None if sys.stdout.isatty() else _UNWRAPPED, highlight=False)
    with console.capture() as capture:
        for part in [_text(found, "red")] if isinstance(found, str) else _parts(found):
            # The terminal wraps sentences itself, which keeps a command in one piece for copying.
            console.print(part, soft_wrap=isinstance(part, Text))
    return "".join(f"{line.rstrip()}\n" for line in capture.get().splitlines())


def _text(text: str, style: str = "") -> Text:
    """`Text` reads no markup."""
    return Text(inert(text), style)


def _colored(word: str) -> Text:
    return _text(word, _COLORS.get(word, "red"))


def _cell(value: _Value) -> Text:
    return value if isinstance(value, Text) else _text(value if isinstance(value, str) else f"{value:,}")


def _table(titles: str, rows: Iterable[_Row]) -> Iterator[RenderableType]:
    """With a blank line before it. A title that starts with `>` heads a column of figures."""
    table = Table(box=None, pad_edge=False, header_style="bold")
    for title in titles.split(","):
        table.add_column(title.lstrip(">"), justify="right" if title[0] == ">" else "left", overflow="fold")
    for row in rows:
        table.add_row(*map(_cell, row))
    yield from ("", table)


def _fact(title: str, text: str) -> Text:
    return Text.assemble(_text(f"{title:<9}", "bold"), _text(text))


def _seal(archive: DestinationStatus, seal: SealStatus, when: str) -> str:
    parts = [f"digest {seal.number}, {when}, head {seal.head}" if seal.head else "no digest yet"]
    if seal.waiting:
        parts.append(f"{count(seal.waiting, 'object')} for the next")
    if seal.counted_from:
        sealed = f"{count(seal.events)} in {count(seal.objects, 'object')}"
        parts.append(f"{sealed} sealed from digest {seal.counted_from} on")
    if archive.state != "healthy":
        parts.append(f"{archive.state}, with {count(archive.backlog)} not in the archive yet")
    return "; ".join(parts)


def _gitlab(health: GitlabStatus, when: str) -> str:
    parts = [health.state, f"checked {when}" if health.checked_at else "not fully checked yet"]
    if health.fetched:
        parts.append(f"{count(health.fetched)} fetched")
    if health.canary_seconds is not None:
        parts.append(f"the canary took {health.canary_seconds:.2f}s")
    return ", ".join(parts)


def _routes(status: Status) -> Iterator[RenderableType]:
    """Removed routes, and those past the first few, are left to --json."""
    routes = [route for route in status.routes if route.configured]
    if not routes:
        return
    yield from _table("ROUTE,TO,>MATCHED", ((r.name, ", ".join(r.to), r.matched) for r in routes[:_ROUTES]))
    if len(routes) > _ROUTES:
        yield _text(f"`relay status --json` has {count(len(routes) - _ROUTES, 'more route')}.")
    if status.routes_uncounted:
        yield _text(
            f"These counts leave out {count(status.routes_uncounted)} that an earlier release routed."
        )


def _detections(status: Status) -> Iterator[RenderableType]:
    if status.detections:
        rows = ((one.name, ", ".join(one.to), one.matched, one.findings) for one in status.detections)
        yield from _table("DETECTION,TO,>MATCHED,>FINDINGS", rows)
    latest = [finding for one in status.detections for finding in one.latest[:_FINDINGS]]
    for finding in sorted(latest, key=lambda finding: finding.last_at):
        yield _text(finding_line(finding))
        yield _text("    " + shlex.join(["relay", "search", "--since", finding.since, finding.query]))


def _parts(status: Status) -> Iterator[RenderableType]:
    def age(time: str | None) -> str:
        return duration(((parse_ms(status.at) or 0) - (parse_ms(time) or 0)) / 1000)

    def ago(time: str | None) -> str:
        return f"{age(time)} ago" if time else "never"

    summarizing = any(one.summarized for one in status.balance.destinations.values())
    terms = [term for term in TERMS if summarizing or term != "summarized"]

    def destinations() -> Iterator[_Row]:
        for name, d in status.destinations.items():
            oldest = duration(d.oldest_seconds) if d.backlog else "-"
            yield name, _colored(d.state), d.backlog, oldest, d.delivered, d.dead

    def sources() -> Iterator[_Row]:
        for name, s in status.sources.items():
            label = name if s.configured else f"{name} (removed)"
            yield label, ago(s.last_event_at), s.received, s.routed, s.unrouted, s.repeated, s.unparsed

    def balances() -> Iterator[_Row]:
        for name, one in status.balance.destinations.items():
            yield name, *(getattr(one, term) for term in terms)

    def processes() -> Iterator[_Row]:
        for p in status.processes:
            absent = f"{'silent' if p.silent else 'gone'}, seen {ago(p.seen_at)}"
            state = f"up {age(p.started_at)}" if p.alive else _text(absent, "red")
            spool = size(p.spool.bytes) if p.spool.bytes else "unknown" if p.silent else "empty"
            yield p.name, "+".join(p.roles), p.version, state, spool

    yield _text(_VERDICTS[status.state], f"bold {_COLORS.get(status.state, 'red')}")
    for problem in (*status.problems, *status.notes):
        gap = " " * (9 - len(problem.level))
        yield Text.assemble("  ", _colored(problem.level), gap, _text(problem.text))
        if problem.advice:
            yield _text(f"           {problem.advice}")
    yield from _table("DESTINATION,STATE,>BACKLOG,>OLDEST,>DELIVERED,>DEAD", destinations())
    yield from _table("SOURCE,LAST EVENT,>RECEIVED,>ROUTED,>UNROUTED,>REPEATED,>UNPARSED", sources())
    yield from _routes(status)
    yield from _detections(status)
    yield from _table(",>".join(("BALANCE", *map(str.upper, terms))), balances())
    if status.processes:
        yield from _table("PROCESS,ROLES,VERSION,STATE,>SPOOL", processes())
    inbox, memory, history = status.inbox, status.memory, status.history
    refusals = [f"{r.requests:,} {reason} (last {ago(r.last_at)})" for reason, r in status.refused.items()]
    spooled = f", and {inbox.spooled:,} in spools" if inbox.spooled else ""
    reach = history.since and f"{count(history.events)}, back to {history.since} ({age(history.since)})"
    used = f"{size(memory.queued)} queued, {size(memory.history)} history"
    yield ""
    yield _fact("Inbox", count(inbox.requests, "request") + spooled)
    yield _fact("Refused", ", ".join(refusals) or "none")
    yield _fact("Memory", f"{used}, of {size(memory.limit)}")
    yield _fact("History", reach or "empty")
    if status.write_offs:
        yield _fact("Losses", f"{len(status.write_offs):,} written off; `relay write-off` lists them")
    for name, source in status.sources.items():
        if source.gitlab:
            yield _fact("GitLab", f"{name}: {_gitlab(source.gitlab, ago(source.gitlab.checked_at))}")
    for name, destination in status.destinations.items():
        if destination.unenriched:
            yield _fact("Enrich", f"{name}: {count(destination.unenriched)} went without a user or a place")
        if saved := destination.summarized:
            saving = f"{count(saved.saved_events)} and {size(max(saved.saved_bytes, 0))}"
            made = f"summaries queued: {saved.summaries:,}; events in open ones: {saved.open:,}"
            yield _fact("Saved", f"{name}: {saving}; {made}")
        if there := destination.already_there:
            stored = destination.delivered - there
            yield _fact("Stored", f"{name}: {stored:,} of the delivered; {there:,} were already there")
        if destination.seal:
            yield _fact("Seal", f"{name}: {_seal(destination, destination.seal, ago(destination.seal.at))}")
            if check := destination.seal.verification:
                when = f", {ago(check.at)}" if check.at else ""
                yield _fact("Verify", f"{name}: {check.state}{when}: {check.text}")
    done = [action_line(action) for action in reversed(status.actions[:_ACTIONS])]
    if len(status.actions) > _ACTIONS:
        done.insert(0, "`relay actions` lists the earlier ones")
    for n, line in enumerate(done):
        yield _fact("" if n else "Actions", line)
