"""The three things that one worker does for a source every `api.every`. Each runs apart from the others,
so that a long walk through a group delays no check of the stream.
"""

import asyncio
import time
from collections.abc import Callable

import msgspec

from relay.config.schema import GitlabApi, Source
from relay.events.times import now_ms, rfc3339
from relay.gitlab import access, canary, ingest, watch
from relay.gitlab.backfill import Backfill, Cursor, describe_unread, subject_of
from relay.gitlab.client import Client
from relay.gitlab.errors import GitlabError, RoleError
from relay.logs import describe, log
from relay.notices import Level, Problem
from relay.operations.throttle import Progress
from relay.store import Store, StoreError
from relay.store.gitlab import checks, identity
from relay.store.gitlab.checks import CheckResult as CheckResult
from relay.store.gitlab.checks import StoredProblem
from relay.store.gitlab.polling import Slot

_OVERLAP_MS = 600_000
"""GitLab dates an event before it saves it, so each round reads this much again."""
_LEAST_LAG_SECONDS, _MOST_LAG_SECONDS = 2.0, 120.0
"""Polling stays one round behind the present, within these limits, to let the stream be first."""
_APART_SECONDS = 1.0
_CANARY_APART_SECONDS = 15.0
"""GitLab allows five downloads a minute. One is left for `relay gitlab check`."""
_LEAST_CANARY_WAIT_SECONDS = 10.0
_SAME_CLOCK_MS = 5000
_PASSING_FAILURES = 3
_AFTER_REDIS_SECONDS = 15.0
"""A Redis that only refuses writes must not make the rounds hammer GitLab."""
_SOONER_SECONDS = 60.0
_GRACE_SECONDS = 120.0
"""How late a round may be, as when another worker takes over, before the last one proves nothing."""


class Watermark(msgspec.Struct):
    first_ms: int
    """Nothing earlier is polled."""
    read_ms: int
    place: Cursor | None = None
    """Of the latest round, finished or not."""
    by_own_clock: bool = False
    """GitLab has not answered yet, so the times are not yet by its clock."""


def jobs_of(source: Source) -> list[str]:
    has_canary = source.streams and source.api is not None and source.api.canary is not None
    return ["fetch", "watch"] + (["canary"] if has_canary else [])


def watermark_slot(store: Store, source: str) -> Slot[Watermark]:
    return Slot(store, source, checks.WATERMARK, Watermark)


class Rounds:
    def __init__(
        self, store: Store, name: str, source: Source, api: GitlabApi, known_read_ms: Callable[[], int]
    ) -> None:
        """Polling starts from now. After Redis has lost its watermark, it starts at `known_read_ms`."""
        self._born_ms, self._known_read_ms = now_ms(), known_read_ms
        self._store, self._name, self._source, self._api = store, name, source, api
        self._jobs = {"fetch": self._fetch, "watch": self._watch, "canary": self._canary}

    async def repeat(self, job: str) -> None:
        """Until it is cancelled, which is safe at any point."""
        every = max(self._api.every, _CANARY_APART_SECONDS if job == "canary" else _APART_SECONDS)
        async with Client(self._name, self._api, patient=job == "fetch") as client:
            while True:
                began = time.monotonic()
                try:
                    well = await self.once(job, client)
                except StoreError:
                    await asyncio.sleep(min(every, _AFTER_REDIS_SECONDS))
                    continue
                pause = every if well else min(every, _SOONER_SECONDS)
                await asyncio.sleep(max(began + pause - time.monotonic(), 0))

    async def once(self, job: str, client: Client) -> bool:
        """Do one round of a job, and store what it found. Returns whether all is well. Raises StoreError."""
        slot = Slot(self._store, self._name, job, CheckResult)
        before, began = await slot.read() or CheckResult(), time.monotonic()
        try:
            outcome = await self._jobs[job](client)
        except StoreError:
            raise
        except Exception as error:
            if not isinstance(error, GitlabError):
                log.exception("gitlab_round_crashed", source=self._name, job=job)
                text = f"The relay did not expect this: {describe(error)}."
                error = GitlabError(text, "See the worker's log.")
            failures = before.failures + 1
            level: Level = "warning" if error.passing and failures < _PASSING_FAILURES else "failing"
            trouble = StoredProblem.of(Problem("gitlab_api", level, error.text, error.advice))
            outcome = CheckResult(before.findings, trouble, failures)
        outcome.round = self._round(time.monotonic() - began)
        await slot.write(outcome)
        for finding in filter(None, (*outcome.findings, outcome.trouble)):
            if finding.level in ("warning", "failing") and finding not in (*before.findings, before.trouble):
                say = log.error if finding.level == "failing" else log.warning
                say("gitlab_problem", source=self._name, cause=finding.text, advice=finding.advice)
        return outcome.trouble is None and all(one.level != "failing" for one in outcome.findings)

    def _round(self, took_seconds: float) -> checks.Round:
        """A walk through a large group may take longer than `api.every`, and so may the next."""
        ended_ms, every = now_ms(), self._api.every
        overdue_ms = ended_ms + int((every + 2 * took_seconds + _GRACE_SECONDS) * 1000)
        jobs = tuple(jobs_of(self._source))
        return checks.Round(ended_ms=ended_ms, overdue_ms=overdue_ms, every_seconds=every, jobs=jobs)

    async def _watch(self, client: Client) -> CheckResult:
        found = await watch.check_token(client)
        if self._source.streams:
            found += await watch.check_stream(client, self._source.tokens)
        return CheckResult([StoredProblem.of(one) for one in found])

    async def _canary(self, client: Client) -> CheckResult:
        assert self._api.canary is not None
        wait = min(max(self._api.every, _LEAST_CANARY_WAIT_SECONDS), canary.WAIT_SECONDS)
        finding, seconds = await canary.fly(self._store, client, self._api.canary, wait)
        return CheckResult([StoredProblem.of(finding)], seconds=seconds)

    async def _fetch(self, client: Client) -> CheckResult:
        names = await identity.names_of(self._store, self._name, self._api)
        slot = watermark_slot(self._store, names.stored_as)
        if (mark := await slot.read()) is None:
            # Before GitLab is asked, so that a token that is wrong from the start loses nothing.
            known_ms = self._known_read_ms()
            await ingest.recorded_since(self._store, self._name, start_ms=None if known_ms else self._born_ms)
            first_ms = known_ms or self._born_ms
            await slot.write(mark := Watermark(first_ms, first_ms, by_own_clock=not known_ms))
        try:
            allowed = await access.check_role(client)
        except RoleError:
            if mark.place:  # The pages before an interruption may have been read with this role.
                mark.place.restart_stretch()
                await slot.write(mark)
            raise
        if mark.by_own_clock:
            if abs(skew_ms := client.now_ms() - now_ms()) > _SAME_CLOCK_MS:
                mark.first_ms = mark.read_ms = mark.first_ms + skew_ms
            mark.by_own_clock = False
            await slot.write(mark)
        earlier = mark.place
        if earlier and earlier.stretch_end_ms and identity.is_same(earlier.subject, subject_of(client)):
            await self._read(client, allowed, slot, mark, earlier)
        lag_ms = int(min(max(self._api.every, _LEAST_LAG_SECONDS), _MOST_LAG_SECONDS) * 1000)
        since_ms = max(mark.read_ms - _OVERLAP_MS, mark.first_ms)
        place = Cursor(
            subject=subject_of(client),
            since_ms=since_ms,
            # One wrong clock must not carry the watermark past events that are yet to happen.
            before_ms=min(client.now_ms(), now_ms()) - lag_ms,
            at_ms=since_ms,
            unread=earlier.unread if earlier else {},
            lists=earlier.lists if earlier else 0,
        )
        if place.before_ms > mark.read_ms:
            await self._read(client, allowed, slot, mark, place)
        return CheckResult([StoredProblem.of(one) for one in describe_unread(place)])

    async def _read(
        self, client: Client, allowed: access.Access, marks: Slot[Watermark], mark: Watermark, place: Cursor
    ) -> None:
        slot = Slot(self._store, self._name, "fetch", CheckResult)
        shown = await slot.read()

        async def keep() -> None:
            mark.place, mark.read_ms = place, max(mark.read_ms, place.at_ms)
            await marks.write(mark)
            if shown and shown.trouble:  # Pages come again, and catching up may take long.
                shown.trouble = None
                await slot.write(shown)

        progress, added = Progress(), place.added
        await Backfill(self._store, client, place, keep, progress).run(allowed)
        if place.added > added:
            span = {"since": rfc3339(place.since_ms), "until": rfc3339(place.before_ms)}
            log.info("gitlab_fetched", source=self._name, events=place.added - added, **span)
            for warning in progress.warnings:
                log.warning("gitlab_fetched_in_doubt", source=self._name, cause=warning)
