"""Shows in status and in the metrics what the rounds have stored. Every worker does, whoever ran them."""

import contextlib
import math
from typing import get_args

from relay import metrics, notices
from relay.config.schema import GitlabApi, Source
from relay.gitlab import jobs
from relay.status import gitlab_health
from relay.store import Store, read_counters
from relay.store.core.counters import Counters
from relay.store.gitlab import checks, seen_events
from relay.store.gitlab.checks import CheckResult, Reason
from relay.store.gitlab.polling import Slot

_REASONS: tuple[Reason, ...] = get_args(Reason)
_FIGURES = (metrics.GITLAB_FETCHED, metrics.GITLAB_MISSED, metrics.GITLAB_READ_UNTIL, metrics.GITLAB_CANARY)
_LEVELS = {"failing": metrics.GITLAB_FAILING, "warning": metrics.GITLAB_WARNING}


class CheckReporter:
    def __init__(self, store: Store, name: str) -> None:
        self._store, self._name = store, name
        self.read_ms = 0
        """The watermark as it was last seen."""
        self._posted: list[tuple[str, str]] = []
        for outcome in ("answered", "limited", "failed"):
            metrics.GITLAB_REQUESTS.labels(name, outcome)

    async def refresh(self, source: Source, api: GitlabApi, state: Counters | None = None) -> None:
        store, name = self._store, self._name
        stored = await checks.read(store, name)
        outcomes = {job: stored.outcomes.get(job, CheckResult()) for job in jobs.jobs_of(source)}
        self.read_ms = stored.reach.read_ms if stored.reach else self.read_ms
        tally = seen_events.tally(state or await read_counters(store), name)
        earlier = gitlab_health.missed_earlier(stored, tally)
        if tally.missed and source.streams and earlier != stored.missed_earlier:
            await Slot(store, name, checks.MISSED_EARLIER, int).write(earlier)
        self._post(
            gitlab_health.findings(stored, outcomes, tally, streams=source.streams, every_seconds=api.every)
        )
        metrics.GITLAB_FETCHED.labels(name).set(tally.fetched)
        metrics.GITLAB_MISSED.labels(name).set(tally.missed)
        metrics.GITLAB_READ_UNTIL.labels(name).set(self.read_ms / 1000)
        seconds = outcomes["canary"].seconds if "canary" in outcomes else None
        metrics.GITLAB_CANARY.labels(name).set(math.nan if seconds is None else seconds)

    def withdraw(self) -> None:
        self._post([])
        labelled = [(gauge, [reason]) for gauge in _LEVELS.values() for reason in _REASONS]
        for gauge, more in [*labelled, *((gauge, []) for gauge in _FIGURES)]:
            with contextlib.suppress(KeyError):
                gauge.remove(self._name, *more)

    def _post(self, found: list[notices.Problem]) -> None:
        for key in self._posted:
            notices.withdraw(*key)
        self._posted = []
        for n, one in enumerate(found):
            if one.level != "ok":
                text, about = f"Source {self._name}: {one.text}", f"{self._name} {n}"
                notices.post(one.code, one.level, text, one.advice, about=about)
                self._posted.append((one.code, about))
        for level, gauge in _LEVELS.items():
            reasons = {one.reason for one in found if one.level == level}
            for reason in _REASONS:
                gauge.labels(self._name, reason).set(reason in reasons)
