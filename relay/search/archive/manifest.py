"""What an export says of itself: `manifest.json` for programs, and `report.txt` for people."""

import shlex
from collections.abc import Iterator, Sequence

import msgspec

from relay.logs import inert
from relay.status.wording import count

_READ = (
    "Every object that is filed under a UTC day of the period, and is sealed by a digest up to the head, "
    "whenever it was written. An object is filed under the day on which its events happened."
)
_PAGE = """\
EXTRACT FROM A SEALED ARCHIVE OF GITLAB AUDIT EVENTS

Archive    {m.archive}
Period     {m.question.since} to {m.question.until}, both included
Search     {search}
Result     {events} in events.ndjson; repeats left out: {m.repeats:,}
Read       {objects} with {read}; written after the period: {late}
Chain      digests {m.first_digest} to {m.last_digest}, from {m.sealed_from} to {m.sealed_until}
Head       {m.head}
{keys}
{gaps}
SHA-256
{hashes}

WHAT THIS PROVES
Someone who held one of these keys sealed each line of events.ndjson, byte for
byte, in an unbroken chain that ends in this head. Every object that these
digests file under a day of the period was there and unchanged. No other line
in those objects answers the question, except repeats: copies that differ at
most in author_name and in the users and places that the relay looked up.

WHAT IT DOES NOT PROVE
- That GitLab sent every event, that each was routed here, or that one is true.
- That the head is the archive's own. Compare it with one that was kept
  elsewhere: only that shows a cut tail, or a chain written with a stolen key.
- That no event of the period was sealed after this head, or before the first
  of these digests, as one from a clock that is ahead can be.

This folder is not signed. To check it, repeat the export from the archive, with
keys that you got from their owner, and compare the files:

  {command}
"""


class Question(msgspec.Struct, kw_only=True):
    since: str
    until: str
    words: list[str]
    text: str | None
    match: list[str]
    unless: list[str]
    source: str | None
    """Of the objects that record none."""

    def arguments(self) -> list[str]:
        """All but the period."""
        given: dict[str, Sequence[str | None]]
        given = {"text": [self.text], "match": self.match, "unless": self.unless, "source": [self.source]}
        flags = [f"--{name}={value}" for name, values in given.items() for value in values if value]
        dashes = ["--"] if any(word.startswith("-") for word in self.words) else []
        return [*flags, *dashes, *self.words]


class Day(msgspec.Struct):
    date: str
    objects: int = 0
    events: int = 0
    written_after_the_period: int = 0
    """Of the objects."""


class Manifest(msgspec.Struct, kw_only=True):
    format: str = "gitlab-audit-relay export v1"
    question: Question
    archive: str
    keys: list[str]
    """Their fingerprints."""
    head: str
    first_digest: int
    last_digest: int
    sealed_from: str
    sealed_until: str
    period_is_closed: bool
    """Whether the head is from after the period."""
    read: str = _READ
    days: list[Day]
    events: int
    repeats: int
    sha256: dict[str, str]

    def gaps(self) -> Iterator[str]:
        """The parts of the period in which nothing was being sealed."""
        if self.sealed_from > self.question.since:
            yield f"the chain begins at {self.sealed_from}, after the period does"
        if not self.period_is_closed:
            yield f"the period is not over where the chain ends, at {self.sealed_until}"


def page(m: Manifest, manifest_sha256: str) -> str:
    question = m.question
    command = ["relay", "export", "--from", "ARCHIVE", *["--key", "KEY.pub"] * len(m.keys), "--head", m.head]
    command += ["--since", question.since, "--until", question.until, "-o", "FOLDER"]
    command += ["--csv"] if "events.csv" in m.sha256 else []
    hashes = m.sha256 | {"manifest.json": manifest_sha256}
    return _PAGE.format(
        m=m,
        search=inert(shlex.join(question.arguments())) or "every event",
        events=count(m.events),
        objects=count(sum(day.objects for day in m.days), "object"),
        read=count(sum(day.events for day in m.days)),
        late=count(sum(day.written_after_the_period for day in m.days), "object"),
        keys="\n".join(f"Key        {key}" for key in m.keys),
        gaps="".join(f"\nINCOMPLETE: {gap}.\n" for gap in m.gaps()),
        hashes="\n".join(f"{sha256}  {name}" for name, sha256 in hashes.items()),
        command=inert(shlex.join([*command, *question.arguments()])),
    )
