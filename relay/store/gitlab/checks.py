"""What the workers' checks of GitLab have found. These are stored formats: documents of `polling.py`."""

from collections.abc import Mapping
from typing import Literal, NamedTuple, Self, TypeVar, cast

import msgspec

from relay.notices import Problem
from relay.secrets import scrub
from relay.store import Store
from relay.store.gitlab import polling

JOBS = ("fetch", "watch", "canary")
"""Each has an Outcome under its name."""
WATERMARK = "watermark"
STORED_AS = "stored_as"
MISSED_EARLIER = "missed_earlier"

Level = Literal["ok", "note", "warning", "failing"]
Reason = Literal["api", "token", "destination", "filters", "canary", "unread", "behind", "missed"]
"""A metric label. 0.2.0 cannot read a result with any other."""

T = TypeVar("T")


class StoredProblem(msgspec.Struct, frozen=True):
    reason: Reason
    level: Level
    text: str
    advice: str = ""

    @classmethod
    def of(cls, one: Problem) -> Self:
        """Whoever reads it may not know the source's secrets, and so could not hide them."""
        return cls(cast(Reason, one.reason), one.level, scrub(one.text), scrub(one.advice))

    def problem(self) -> Problem:
        return Problem(f"gitlab_{self.reason}", self.level, self.text, self.advice)


class Round(msgspec.Struct, frozen=True, kw_only=True):
    """When a job ran, and under which settings. `relay status` reads none of a source's `api` itself."""

    ended_ms: int
    overdue_ms: int
    """The next round should have ended by then."""
    every_seconds: float
    jobs: tuple[str, ...]
    """All that the source had."""


class CheckResult(msgspec.Struct):
    """What one job found in its latest round."""

    findings: list[StoredProblem] = []
    trouble: StoredProblem | None = None
    """Why the latest round failed. `findings` are then those of the last that did not."""
    failures: int = 0
    seconds: float | None = None
    """That the canary took."""
    round: Round | None = None
    """None if an earlier release wrote it."""


class Reach(msgspec.Struct):
    """The times of polling's watermark."""

    first_ms: int
    read_ms: int


class Checks(NamedTuple):
    outcomes: dict[str, CheckResult]
    """By job, also of one that the source has no more."""
    reach: Reach | None
    missed_earlier: int
    """Of the events that the stream has missed, those that are old news."""


async def read(store: Store, source: str) -> Checks:
    """A document that cannot be read counts as missing, so that status still answers."""
    stored = await polling.documents(store, source)
    stored_as = _decode(stored, STORED_AS, str) or source
    polled = stored if stored_as == source else await polling.documents(store, stored_as)
    return Checks(
        {job: outcome for job in JOBS if (outcome := _decode(stored, job, CheckResult))},
        _decode(polled, WATERMARK, Reach),
        _decode(stored, MISSED_EARLIER, int) or 0,
    )


def _decode(stored: Mapping[str, bytes], name: str, kind: type[T]) -> T | None:
    try:
        return msgspec.json.decode(stored[name], type=kind)
    except (KeyError, ValueError):
        return None
