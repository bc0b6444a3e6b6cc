"""Works out from Loki's reply which entries it refused for their time. It has stored the others."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from relay.destinations.base import Record
from relay.destinations.quoted_text import unquoted_matches
from relay.destinations.replies import Reply
from relay.events.times import now_ms, parse_ms

_CUTOFF = r".{0,80}?oldest acceptable timestamp is: (?P<cutoff>[-+:.0-9TZ]*[0-9Z])"
_ABOUT_TIME = re.compile("timestamp too (old|new)|too far behind|out of order")
_WITH_CUTOFF = re.compile(f"(timestamp too old|too far behind){_CUTOFF}")
_TOO_OLD = re.compile(f"timestamp too old{_CUTOFF}")
_TOO_NEW = re.compile("timestamp too new")
_BEHIND = re.compile(f"too far behind{_CUTOFF}")
_SUMMARY = re.compile(r"total ignored: (\d{1,9}) out of (\d{1,9})(?: for stream: (\{[^}]*\}))?")
_LABEL = re.compile(r'\b(relay_source|relay_hour)="([^"]*)"')


class LokiEntry(NamedTuple):
    nanoseconds: int
    record: Record


Streams = dict[tuple[str, str], list[LokiEntry]]
"""By the labels `relay_source` and `relay_hour`, which may be empty. The oldest entry is first."""


def refuses_times(reply: Reply, records: Sequence[Record]) -> bool:
    return reply.status == 400 and any(
        unquoted_matches(reply.text, each, records) for each in (_WITH_CUTOFF, _ABOUT_TIME)
    )


def take_refused(text: str, streams: Streams, records: Sequence[Record]) -> list[Record]:
    """Remove the refused entries from `streams`. Of a single stream, some are always taken."""
    taken: list[Record] = []

    def take(entries: list[LokiEntry], part: slice) -> None:
        taken.extend(entry.record for entry in entries[part])
        del entries[part]

    # A cutoff for being behind is one stream's. Its complaints end in a summary that names the stream.
    start = 0
    for summary in unquoted_matches(text, _SUMMARY, records):
        complaints, start = text[start : summary.start()], summary.end()
        if entries := _named(summary[3], streams):
            count = _count_older(entries, unquoted_matches(complaints, _BEHIND, records))
            if int(summary[2]) == len(entries):
                count = min(count or len(entries), int(summary[1]))
            take(entries, slice(count))
    if not taken and (entries := _named(None, streams)):
        take(entries, slice(_count_older(entries, unquoted_matches(text, _BEHIND, records))))

    # The limits on age hold for the whole tenant.
    too_old, too_new, now = (
        unquoted_matches(text, _TOO_OLD, records),
        unquoted_matches(text, _TOO_NEW, records),
        now_ms(),
    )
    for entries in streams.values():
        take(entries, slice(_count_older(entries, too_old)))
        if too_new:
            take(entries, slice(sum(entry.nanoseconds // 1_000_000 <= now for entry in entries), None))

    if not taken and (entries := _named(None, streams)):
        take(entries, slice(None))
    return taken


def _named(labels: str | None, streams: Streams) -> list[LokiEntry] | None:
    """The entries of the stream with these labels. A lone stream needs no name."""
    if len(streams) == 1:
        return next(iter(streams.values()))
    values = dict(_LABEL.findall(labels or ""))
    return streams.get((values.get("relay_source", ""), values.get("relay_hour", "")))


def _count_older(entries: list[LokiEntry], hints: list[re.Match[str]]) -> int:
    cutoffs = [time for hint in hints if (time := parse_ms(hint["cutoff"]))]
    if not cutoffs:
        return 0
    oldest = (max(cutoffs) + 1000) * 1_000_000  # Loki cuts it to whole seconds.
    return sum(entry.nanoseconds < oldest for entry in entries)
