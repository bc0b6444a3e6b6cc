"""GitLab's health for a source with `api`, from what the workers' checks have stored. It calls no GitLab."""

from collections.abc import Iterable, Mapping
from typing import Literal

import msgspec

from relay.config.schema import Source
from relay.events.times import now_ms, rfc3339
from relay.notices import Problem
from relay.status.wording import count
from relay.store import Store
from relay.store.core.counters import Counters
from relay.store.gitlab import checks, seen_events
from relay.store.gitlab.checks import CheckResult, Checks, Level
from relay.store.gitlab.seen_events import Tally

_MISS_NEWS_MS = 3_600_000
_LEAST_BEHIND_SECONDS = 3600
_ROUNDS_BEHIND = 3
_CLOCK_SLACK_MS = 60_000
_WORST_FIRST: tuple[Level, ...] = ("failing", "warning", "note", "ok")
_JOBS_OF_EVERY_SOURCE = ("fetch", "watch")
_SUBJECTS = {"fetch": "polling", "watch": "the token and the stream", "canary": "the canary"}

GitlabState = Literal["ok", "warning", "failing", "unknown"]
"""`unknown`: nothing is known to be wrong, but a check is overdue or has not ended yet."""


class GitlabStatus(msgspec.Struct, kw_only=True):
    state: GitlabState
    streams: bool
    """False for a source that only polls."""
    checked_at: str | None
    """Each of the checks has run at this time or later. None until all have run."""
    read_until: str | None
    """None until polling has read anything."""
    fetched: int
    missed: int
    canary_seconds: float | None
    findings: list[Problem]
    """The worst first."""


async def read_health(store: Store, name: str, source: Source, state: Counters) -> GitlabStatus:
    stored, tally = await checks.read(store, name), seen_events.tally(state, name)
    rounds = [outcome.round for outcome in stored.outcomes.values() if outcome.round]
    newest = max(rounds, key=lambda one: one.ended_ms, default=None)
    jobs = newest.jobs if newest else _JOBS_OF_EVERY_SOURCE
    outcomes = {job: stored.outcomes.get(job, CheckResult()) for job in jobs}
    unproven = [job for job, outcome in outcomes.items() if not _has_just_run(outcome)]
    for job in unproven:  # What was wrong stands until a check clears it. What was well may not be so now.
        wrong = [finding for finding in outcomes[job].findings if finding.level != "ok"]
        outcomes[job] = msgspec.structs.replace(outcomes[job], findings=wrong, seconds=None)
    every = newest.every_seconds if newest else None
    found = findings(stored, outcomes, tally, streams=source.streams, every_seconds=every)
    found += _of_unproven([job for job in unproven if not outcomes[job].trouble])
    ended = [outcome.round.ended_ms if outcome.round else 0 for outcome in outcomes.values()]
    reach = stored.reach
    return GitlabStatus(
        state=_state({one.level for one in found}, proven=not unproven),
        streams=source.streams,
        checked_at=rfc3339(min(ended)) if all(ended) else None,
        read_until=rfc3339(reach.read_ms) if reach and reach.read_ms > reach.first_ms else None,
        fetched=tally.fetched,
        missed=tally.missed,
        canary_seconds=outcomes["canary"].seconds if "canary" in outcomes else None,
        findings=sorted(found, key=lambda one: _WORST_FIRST.index(one.level)),
    )


def findings(
    stored: Checks,
    outcomes: Mapping[str, CheckResult],
    tally: Tally,
    *,
    streams: bool,
    every_seconds: float | None,
) -> list[Problem]:
    """For status and for the workers' notices alike. `outcomes` are those of the jobs that the source has."""
    found = [finding.problem() for outcome in outcomes.values() for finding in outcome.findings]
    found += _worst_of_each(outcome.trouble.problem() for outcome in outcomes.values() if outcome.trouble)
    if tally.missed and streams:
        found.append(_of_misses(tally, missed_earlier(stored, tally)))
    if stored.reach and every_seconds is not None:
        limit = max(_LEAST_BEHIND_SECONDS, every_seconds * _ROUNDS_BEHIND)
        if now_ms() - stored.reach.read_ms > limit * 1000:
            text = f"GitLab's saved events have been read only until {rfc3339(stored.reach.read_ms)}."
            advice = "Polling catches up by itself, unless another problem holds it up."
            found.append(Problem("gitlab_behind", "warning", text, advice))
    return found


def missed_earlier(stored: Checks, tally: Tally) -> int:
    """The misses that are old news: all of them, once none has been found for an hour."""
    is_news = now_ms() - tally.missed_ms < _MISS_NEWS_MS
    return min(stored.missed_earlier, tally.missed) if is_news else tally.missed


def _has_just_run(outcome: CheckResult) -> bool:
    """Whether its latest round is recent and went through. A time in the future proves nothing."""
    last = outcome.round
    if last is None or outcome.failures:
        return False
    return last.ended_ms - _CLOCK_SLACK_MS <= now_ms() <= last.overdue_ms


def _state(levels: set[Level], *, proven: bool) -> GitlabState:
    if "failing" in levels:
        return "failing"
    if "warning" in levels:
        return "warning"
    return "ok" if proven else "unknown"


def _of_unproven(jobs: list[str]) -> list[Problem]:
    if not jobs:
        return []
    text = f"There is no recent result for: {'; '.join(_SUBJECTS.get(job, job) for job in jobs)}."
    advice = (
        "A worker checks GitLab when it starts, and then every api.every. "
        "If this lasts, see that a worker runs with this source's api, or run `relay gitlab check`."
    )
    return [Problem("gitlab_api", "note", text, advice)]


def _of_misses(tally: Tally, earlier: int) -> Problem:
    latest = f"The latest happened at {rfc3339(tally.missed_created_ms)}."
    if tally.missed == earlier:
        text = f"The stream has missed {count(earlier, 'saved event')} in all, and the relay fetched them."
        return Problem("gitlab_missed", "note", f"{text} {latest}")
    text = f"The stream missed {count(tally.missed - earlier, 'saved event')}, which the relay fetched."
    advice = (
        "Events of that time that GitLab does not save, such as Git operations, may be lost. "
        "Unless the relay was down, run `relay gitlab check`."
    )
    return Problem("gitlab_missed", "warning", f"{text} {latest}", advice)


def _worst_of_each(troubles: Iterable[Problem]) -> list[Problem]:
    """The jobs often fail for one cause, at different addresses. Its cure stands once."""
    by_cure: dict[str, Problem] = {}
    for one in sorted(troubles, key=lambda one: one.level != "failing"):
        by_cure.setdefault(one.advice, one)
    return list(by_cure.values())
